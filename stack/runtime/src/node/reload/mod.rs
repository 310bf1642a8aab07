//! Applies the difference between two configurations to a running node.
//!
//! The steps that can fail come first, and are undone on failure. Only then does the node change.

mod devices;
mod differences;
mod room;

use std::{
    collections::{BTreeSet, HashMap},
    net::Ipv6Addr,
};

use sixhop_proto::config::InterfaceId;

use super::{Node, filter, interface_ids::map_interface_ids, manager::Manager};
use crate::{
    Role,
    base::Error,
    config::{Config, StaticNeighbor},
    handle::Handle,
    report::Reload,
};

impl Node {
    /// Changes the interfaces, addresses, routes, neighbors, advertisements, filter and role to those of
    /// `config`. Flows that the change does not touch lose no packet.
    ///
    /// Anything that only the previous configuration named is removed, and anything that other
    /// calls added stays. Settings that need a restart keep their values, and the report lists
    /// them. If a device cannot be opened or a table is too small, nothing changes.
    pub fn reload(&self, config: Config) -> Result<Reload, Error> {
        let (outcome, answer) = crossbeam_channel::bounded(1);
        _ = self.reload_requests.send((Box::new(config), outcome));
        self.state.lifecycle.wake_all();
        let result = answer.recv().map_err(|_| Error::stopped())?;
        sixhop_drivers::release_free_memory();
        result
    }

    /// [Reloads](Self::reload) the file that the node was started from.
    pub fn reload_file(&self) -> Result<Reload, Error> {
        // The lock prevents an older version of the file from being applied after a newer one.
        let file = self.file.lock();
        let no_file = || "the node was not started from a file, so there is nothing to reload";
        let file = file.as_ref().ok_or_else(|| Error::input(no_file().into()));
        let outcome = file.and_then(|file| self.reload(Config::from_file(file)?));
        match &outcome {
            Ok(report) => report.log(),
            Err(Error::Input(error)) => {
                error.errors().for_each(|error| tracing::error!("cannot reload: {error}"));
            }
            Err(error) => tracing::error!("cannot reload: {error}"),
        }
        outcome
    }
}

impl Reload {
    fn log(&self) {
        match self.changes.is_empty() {
            true => tracing::info!("reloaded: nothing has changed"),
            false => tracing::info!("reloaded: {}", self.changes.join("; ")),
        }
        if !self.needs_restart.is_empty() {
            tracing::warn!("restart sixhop to apply: {}", self.needs_restart.join(", "));
        }
    }
}

/// The configuration that is currently applied.
pub(super) struct Applied {
    /// It has no routes, and its static neighbors have the stack's interface ids.
    config: Config,
}

impl Applied {
    /// The routes and the filter rules have been taken out of `config`.
    pub fn new(config: Config) -> Self {
        Self { config }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }
}

impl Manager {
    pub fn reload(&mut self, mut config: Config) -> Result<Reload, Error> {
        let warnings = std::mem::take(&mut config.warnings);
        let mut report = Reload { warnings, ..Reload::default() };
        differences::keep_fixed(&self.applied.config, &mut config, &mut report.needs_restart);
        let ids = self.node.handle.stack.plan_ids(config.interface_names());
        config.neighbors.iter_mut().for_each(|it| it.interface = ids[it.interface.index()]);
        let mut routes = std::mem::take(&mut config.routes);
        map_interface_ids(&mut routes, &ids);
        let old_rules = self.node.handle.stack.rules();
        let rules = filter::compile(&mut config, old_rules.as_ref(), self.node.cores.len())?;
        let new = Applied::new(config);
        room::check(&self.node.handle, &self.applied.config, &new.config)?;
        self.node.handle.stack.check_configured_routes(&routes).map_err(Error::table)?;
        let kernel_interfaces = self.kernel_interfaces.prepare(&new.config, &ids)?;

        let node = self.node.clone();
        let mut devices = node.devices.lock();
        let device_plan = self.prepare_devices(&mut devices, &new.config, &ids, &mut report)?;
        let setups = device_plan.initial_setups(&devices);

        // From here on the node changes. Only the end of the workers can still cause an error.
        let old = std::mem::replace(&mut self.applied, new);
        let Handle { stack, clock, .. } = &node.handle;
        let (mut removed, names): (Vec<_>, Vec<_>) =
            stack.interfaces().filter(|(id, _)| !setups.contains_key(id)).unzip();
        let rule_change = filter::change(old_rules.as_ref(), rules.as_ref());
        if old_rules.is_some() && rule_change.is_some() {
            // The new rules were not written for these interfaces, so they must not carry traffic
            // under them. Otherwise they stay until the routes have moved elsewhere.
            stack.remove_interfaces(clock.now(), &std::mem::take(&mut removed));
        }
        report.changes.extend(rule_change.map(String::from));
        filter::apply(&node.handle.stack, rules, &self.applied.config, &ids);
        // Every worker must have the new rules before it can use a new interface or route.
        self.worker_pool.flush()?;

        self.set_interfaces(&old.config, &ids, |id| setups[&id], &mut report);
        self.set_neighbors(&old.config.neighbors, &mut report);
        let changes = node.handle.stack.set_configured_routes(node.handle.clock.now(), routes);
        report.tally("routes", changes.set, changes.removed);
        if let Err(error) = self.kernel_interfaces.apply(kernel_interfaces, &mut report.changes) {
            // Like a device that disappears, this does not undo the configuration.
            report.warnings.push(format!("{error}: reload again to start the kernel interfaces"));
        }
        stack.remove_interfaces(clock.now(), &removed);
        report.changes.extend(names.iter().map(|name| format!("interface {name}: removed")));
        self.apply_devices(&mut devices, device_plan)?;
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(report)
    }

    fn set_interfaces(
        &self,
        old: &Config,
        ids: &[InterfaceId],
        device_of: impl Fn(InterfaceId) -> sixhop_proto::DeviceSetup,
        report: &mut Reload,
    ) {
        let (Handle { stack, clock, .. }, new) = (&self.node.handle, &self.applied.config.stack);
        let mut set_role = |role, name| {
            if new.role == role && stack.role() != role {
                stack.set_role(clock.now(), role);
                report.changes.push(format!("role: {name}"));
            }
        };
        // With this order, an interface that has the host role before and after never forwards in
        // between.
        set_role(Role::Host, "host");
        stack.set_node_addresses(clock.now(), &new.addresses);
        let changes = (new.addresses != old.stack.addresses).then(|| "addresses".to_owned());
        let mut changes = Vec::from_iter(changes);
        let old: HashMap<_, _> = old.stack.interfaces.iter().map(|it| (&it.name, it)).collect();
        for (config, &id) in new.interfaces.iter().zip(ids) {
            let name = &config.name;
            if let Some(old) = old.get(name) {
                stack.reconfigure(clock.now(), id, config.clone());
                let keys = differences::of_interface(old, config).join(", ");
                changes.extend((!keys.is_empty()).then(|| format!("interface {name}: {keys}")));
            } else {
                stack.add_interface_as(clock.now(), id, config.clone(), device_of(id));
                changes.push(format!("interface {name}: added"));
            }
        }
        set_role(Role::Router, "router");
        stack.reconcile_interfaces(clock.now());
        report.changes.extend(changes);
    }

    fn set_neighbors(&self, old: &[StaticNeighbor], report: &mut Reload) {
        let (Handle { stack, clock, .. }, new) =
            (&self.node.handle, &self.applied.config.neighbors);
        let kept: BTreeSet<(InterfaceId, Ipv6Addr)> =
            new.iter().map(|it| (it.interface, it.address)).collect();
        let dropped = old.iter().filter(|it| !kept.contains(&(it.interface, it.address)));
        let removed =
            dropped.filter(|it| stack.remove_neighbor(clock.now(), it.interface, it.address));
        let removed = removed.count();
        let old: BTreeSet<_> = old.iter().collect();
        report.tally("neighbors", new.iter().filter(|it| !old.contains(it)).count(), removed);
        for it in new {
            stack.set_configured_neighbor(clock.now(), it.interface, it.address, it.mac);
        }
    }
}

impl Reload {
    fn tally(&mut self, what: &str, set: usize, removed: usize) {
        if set + removed > 0 {
            self.changes.push(format!("{what}: {set} added or changed, {removed} removed"));
        }
    }
}
