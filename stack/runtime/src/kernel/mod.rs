//! Kernel interfaces, through which routing daemons on the host use the node's interfaces.
//!
//! Each kernel interface is a TUN device. While there is at least one, one thread relays their
//! packets and another copies the kernel's routes to the RIB. Workers never wait for these threads.

mod relay;
mod relay_thread;
mod route_sync;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use relay_thread::RelayThread;
use route_sync::{Registry, RouteSync};
use sixhop_drivers::kernel::{RouteMonitor, Tun, TunControl};
use sixhop_proto::{Stack, config::InterfaceId};

use crate::{
    base::{Clock, Error, Lifecycle, Task},
    config::Config,
    handle::Handle,
};

/// What the two threads share.
struct Shared {
    stack: Arc<Stack>,
    lifecycle: Arc<Lifecycle>,
    clock: Clock,
    registry: Registry,
}

/// A node's kernel interfaces. Dropping this deletes them.
pub(crate) struct KernelInterfaces {
    shared: Arc<Shared>,
    /// The name of each interface's kernel interface.
    names: BTreeMap<InterfaceId, String>,
    relay_thread: Option<RelayThread>,
    /// The number of the kernel's table that is copied, and the thread that copies it.
    route_sync: Option<(u32, Task)>,
}

/// The devices and sockets that a configuration needs in addition to those that are in use.
/// Dropping the plan changes nothing.
pub(crate) struct Plan {
    /// The name of each kernel interface, and its device unless one of that name exists already.
    devices: BTreeMap<InterfaceId, (String, Option<Tun>)>,
    /// `None` if the configuration has no kernel interface.
    control: Option<TunControl>,
    table: u32,
    route_sync: Option<RouteSync>,
}

impl Plan {
    /// Returns the plan for a node that is starting.
    pub fn first(config: &Config, ids: &[InterfaceId]) -> Result<Self, Error> {
        Self::new(config, ids, None)
    }

    fn new(
        config: &Config,
        ids: &[InterfaceId],
        running: Option<&KernelInterfaces>,
    ) -> Result<Self, Error> {
        let existing: BTreeSet<_> = running.iter().flat_map(|it| it.names.values()).collect();
        let (mut devices, mut control) = (BTreeMap::new(), None);
        for (device, &id) in config.devices.iter().zip(ids) {
            let Some(name) = &device.kernel_interface else { continue };
            let control = match &control {
                Some(control) => control,
                None => control
                    .insert(TunControl::new().map_err(Error::failed("open a netlink socket"))?),
            };
            let tun = (!existing.contains(name)).then(|| Tun::create(name, control));
            devices.insert(id, (name.clone(), tun.transpose().map_err(Error::device)?));
        }
        let table = config.kernel_table.unwrap_or(RouteMonitor::MAIN_TABLE);
        let copied = running.and_then(|it| it.route_sync.as_ref()).map(|(table, _)| *table);
        let needs_route_sync = !devices.is_empty() && copied != Some(table);
        let route_sync = needs_route_sync.then(|| RouteSync::open(table)).transpose()?;
        Ok(Self { devices, control, table, route_sync })
    }
}

impl KernelInterfaces {
    /// Returns an empty set.
    pub fn new(handle: &Handle, lifecycle: Arc<Lifecycle>) -> Self {
        let (stack, clock) = (handle.stack.clone(), handle.clock);
        let shared = Arc::new(Shared { stack, lifecycle, clock, registry: Registry::default() });
        Self { shared, names: BTreeMap::new(), relay_thread: None, route_sync: None }
    }

    /// Creates the new devices of `config`, whose interfaces have or will get `ids`.
    pub fn prepare(&self, config: &Config, ids: &[InterfaceId]) -> Result<Plan, Error> {
        Plan::new(config, ids, Some(self))
    }

    /// Deletes the kernel interfaces that `plan` lacks and starts its new ones, whose interfaces
    /// must exist. A description of each change is added to `changes`.
    pub fn apply(&mut self, plan: Plan, changes: &mut Vec<String>) -> Result<(), Error> {
        let Plan { devices, control, table, route_sync } = plan;
        let is_unwanted =
            |id: &_, name: &mut String| devices.get(id).is_none_or(|it| it.0 != *name);
        let removed: Vec<_> = self.names.extract_if(.., is_unwanted).collect();
        self.relay_thread.iter().for_each(|thread| thread.remove(removed.iter().map(|it| it.0)));
        changes.extend(removed.iter().map(|(_, name)| format!("kernel interface {name}: removed")));
        let Some(control) = control else {
            (self.relay_thread, self.route_sync) = (None, None);
            return Ok(());
        };
        if let Some(route_sync) = route_sync {
            changes.extend(self.route_sync.take().map(|_| "kernel_table".into()));
            self.route_sync = Some((table, route_sync.start(&self.shared)?));
        }
        let thread = match &self.relay_thread {
            Some(thread) => thread,
            None => self.relay_thread.insert(RelayThread::start(&self.shared, control.clone())?),
        };
        for (id, (name, tun)) in devices {
            if self.names.contains_key(&id) {
                continue;
            }
            // A name that has moved to another interface has only now become free.
            let tun =
                tun.map_or_else(|| Tun::create(&name, &control), Ok).map_err(Error::device)?;
            changes.push(format!("kernel interface {name}: added"));
            self.names.insert(id, name.clone());
            thread.add(id, name, tun)?;
        }
        Ok(())
    }

    /// Synchronizes the kernel interfaces of the `changed` interfaces.
    pub fn refresh(&self, changed: &[InterfaceId]) {
        let Some(thread) = &self.relay_thread else { return };
        changed.iter().filter(|id| self.names.contains_key(id)).for_each(|id| thread.refresh(*id));
    }
}
