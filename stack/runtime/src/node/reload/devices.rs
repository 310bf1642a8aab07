//! The devices' part of a reload. An open device stays open if any interface still names it.

use sixhop_proto::{DeviceSetup, config::InterfaceId};

use crate::{
    base::Error,
    config::{Config, DeviceConfig},
    device::OpenDevice,
    node::manager::Manager,
    report::Reload,
    worker::Ports,
};

/// Where each interface of the new configuration gets its device from, in their order.
pub(super) struct DevicePlan(Vec<(InterfaceId, Source)>);

enum Source {
    /// The link at this place in the list, perhaps another interface's until now.
    Kept {
        place: usize,
        mac: Option<crate::Mac>,
    },
    Opened(Ports, Box<OpenDevice>),
}

impl DevicePlan {
    /// The device of a new interface, until it has its ports.
    pub fn setup_down(&self, links: &[OpenDevice], interface: InterfaceId) -> DeviceSetup {
        let (_, source) = self.0.iter().find(|(id, _)| *id == interface).expect("it is configured");
        match source {
            Source::Kept { place, mac } => {
                let mut setup = links[*place].setup_down();
                setup.link.mac = mac.unwrap_or(setup.link.mac);
                setup
            }
            Source::Opened(_, link) => link.setup_down(),
        }
    }
}

impl Manager {
    /// Opens the new devices and sets the MTUs. If that fails, all is as it was.
    pub(super) fn prepare_devices(
        &mut self,
        links: &mut [OpenDevice],
        config: &Config,
        ids: &[InterfaceId],
        report: &mut Reload,
    ) -> Result<DevicePlan, Error> {
        let mut earlier_mtus = Vec::new();
        let mut source_of = |((name, device), &id): ((&str, &DeviceConfig), &InterfaceId)| {
            let place = place_of(device, links, config);
            let is_new = self.applied.config.interface_names().all(|it| it != name);
            let mut changed = Vec::new();
            let source = if let Some(place) = place {
                let link = &mut links[place];
                let (mtu, mut fixed) = (link.config.mtu, fixed_keys(&link.config, device));
                if mtu != device.mtu {
                    let is_set = link.set_mtu(device.mtu)?;
                    earlier_mtus.extend(is_set.then_some((place, mtu)));
                    if is_set { &mut changed } else { &mut fixed }.push("mtu");
                }
                changed.extend((link.config.mac != device.mac).then_some("mac"));
                changed.extend((link.interface != id).then_some("device"));
                report
                    .needs_restart
                    .extend(fixed.iter().map(|it| format!("interface.{name}.{it}")));
                Source::Kept { place, mac: device.mac }
            } else {
                changed.push("device");
                let (ports, link) = self.open(id, device)?;
                Source::Opened(ports, Box::new(link))
            };
            if !(changed.is_empty() || is_new) {
                report.changes.push(format!("interface {name}: {}", changed.join(", ")));
            }
            Ok((id, source))
        };
        let wanted = config.interface_names().zip(&config.devices).zip(ids);
        let sources: Result<_, Error> = wanted.map(&mut source_of).collect();
        if sources.is_err() {
            for (place, mtu) in earlier_mtus {
                if let Err(error) = links[place].set_mtu(mtu) {
                    tracing::warn!("{error}");
                }
            }
        }
        sources.map(DevicePlan)
    }

    /// Moves the ports to their new interfaces, and closes the devices that none has any more.
    pub(super) fn apply_devices(
        &mut self,
        links: &mut Vec<OpenDevice>,
        plan: DevicePlan,
    ) -> Result<(), Error> {
        let (stack, clock) = (self.node.handle.stack.clone(), self.node.handle.clock);
        let mut old = Vec::new();
        for (place, link) in links.iter().enumerate() {
            let new_owner = plan.0.iter().find_map(|(id, source)| {
                matches!(source, Source::Kept { place: kept, .. } if *kept == place).then_some(*id)
            });
            let mut ports = None;
            if new_owner != Some(link.interface) {
                stack.set_device(clock.now(), link.interface, link.setup_down());
                ports = Some(self.worker_pool.detach(link.interface)?);
            }
            if let Some(ports) = ports.take_if(|_| new_owner.is_none()) {
                self.worker_pool.close(ports)?;
            }
            old.push(ports);
        }
        let mut old: Vec<_> = old.into_iter().zip(links.drain(..)).map(Some).collect();
        let mut arrivals = Vec::new();
        for (id, source) in plan.0 {
            let (ports, mut link) = match source {
                Source::Opened(ports, link) => (Some(ports), *link),
                Source::Kept { place, mac } => {
                    let (ports, mut link) = old[place].take().expect("a device has one interface");
                    link.config.mac = mac;
                    (ports, link)
                }
            };
            link.interface = id;
            arrivals.extend(ports.map(|ports| (id, ports)));
            links.push(link);
        }
        arrivals.into_iter().try_for_each(|(id, ports)| self.worker_pool.attach(id, ports))?;
        for link in links {
            link.read_state();
            stack.set_device(clock.now(), link.interface, link.setup());
            // A TAP that was deleted is made anew.
            if link.device().is_none() {
                self.reopen(link)?;
            }
        }
        Ok(())
    }
}

/// The link that has `device` open. Both ends of one memif have the same name.
fn place_of(device: &DeviceConfig, links: &[OpenDevice], config: &Config) -> Option<usize> {
    let side = |it: &DeviceConfig| it.memif.as_ref().map(|memif| memif.side);
    let is_same = |a: &DeviceConfig, b: &DeviceConfig| a.device == b.device && side(a) == side(b);
    let is_unclaimed =
        |link: &OpenDevice| !config.devices.iter().any(|it| is_same(it, &link.config));
    let has_its_name =
        |link: &OpenDevice| link.config.device == device.device && is_unclaimed(link);
    let same = links.iter().position(|link| is_same(&link.config, device));
    same.or_else(|| links.iter().position(has_its_name))
}

/// The keys that differ, of those that are settled when a device is opened.
fn fixed_keys(old: &DeviceConfig, new: &DeviceConfig) -> Vec<&'static str> {
    let DeviceConfig {
        driver,
        offloads,
        xdp_mode,
        memif,
        device: _,
        mac: _,
        mtu: _,
        kernel_interface: _,
    } = new;
    if old.driver != *driver {
        return vec!["driver"];
    }
    let mut keys =
        vec![("offloads", old.offloads != *offloads), ("xdp_mode", old.xdp_mode != *xdp_mode)];
    if let (Some(old), Some(new)) = (&old.memif, memif) {
        keys.push(("side", old.side != new.side));
        keys.push(("queues", old.queues != new.queues));
        keys.push(("secret_file", old.secret != new.secret));
    }
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
}
