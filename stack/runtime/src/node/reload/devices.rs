//! The devices' part of a reload. A device stays open as long as any interface names it.

use std::collections::{BTreeSet, HashMap};

use sixhop_proto::{DeviceSetup, config::InterfaceId};

use crate::{
    base::Error,
    config::{Config, DeviceConfig},
    device::{self, Attachment, DeviceSpec, OpenDevice},
    node::manager::Manager,
    report::Reload,
    worker::{PortId, Ports},
};

/// The devices of the new configuration. Dropping the plan closes those that were opened for it.
pub(super) struct DevicePlan(Vec<Planned>);

enum Planned {
    /// The open device with this index stays, with these interfaces.
    Kept(usize, Vec<Attachment>),
    Opened(Ports, Box<OpenDevice>),
}

impl DevicePlan {
    /// Returns each interface of the new configuration with its device. `open` are the node's
    /// devices.
    fn attachments<'a>(
        &'a self,
        open: &'a [OpenDevice],
    ) -> impl Iterator<Item = (&'a OpenDevice, &'a Attachment)> {
        self.0.iter().flat_map(|planned| {
            let (device, attachments) = match planned {
                Planned::Kept(index, attachments) => (&open[*index], &attachments[..]),
                Planned::Opened(_, device) => (&**device, device.attachments()),
            };
            attachments.iter().map(move |attachment| (device, attachment))
        })
    }

    /// Returns the link states for new interfaces, which are down until the plan is applied.
    pub fn initial_setups(&self, open: &[OpenDevice]) -> HashMap<InterfaceId, DeviceSetup> {
        self.attachments(open).map(|(device, it)| (it.interface, device.setup_down(it))).collect()
    }

    /// Adds the changed device keys of the interfaces that stay to `report`.
    fn report_changes(&self, open: &[OpenDevice], config: &Config, report: &mut Reload) {
        let before: HashMap<_, _> = attachments(open).map(|it| (it.1.interface, it)).collect();
        let mut after: Vec<_> = self.attachments(open).collect();
        after.sort_by_key(|(_, attachment)| attachment.position);
        for (device, new) in after {
            let Some((old_device, old)) = before.get(&new.interface) else { continue };
            let keys = [
                ("mtu", old.mtu != new.mtu),
                ("mac", old.mac != new.mac),
                ("device", old_device.port != device.port),
            ];
            let keys: Vec<_> = keys.iter().filter(|(_, differs)| *differs).map(|it| it.0).collect();
            if !keys.is_empty() {
                let name = &config.stack.interfaces[new.position].name;
                report.changes.push(format!("interface {name}: {}", keys.join(", ")));
            }
        }
    }
}

fn attachments(devices: &[OpenDevice]) -> impl Iterator<Item = (&OpenDevice, &Attachment)> {
    devices.iter().flat_map(|device| device.attachments().iter().map(move |it| (device, it)))
}

impl Manager {
    /// Opens the new devices and sets the MTUs. If that fails, everything is restored.
    pub(super) fn prepare_devices(
        &mut self,
        open: &mut [OpenDevice],
        config: &Config,
        ids: &[InterfaceId],
        report: &mut Reload,
    ) -> Result<DevicePlan, Error> {
        let specs = DeviceSpec::all(config, ids);
        let indexes = match_devices(&specs, open);
        let used_ports: BTreeSet<_> = open.iter().map(|device| device.port).collect();
        let mut free_ports = PortId::all().filter(|port| !used_ports.contains(port));
        let plan_device = |(spec, index): (DeviceSpec, Option<usize>)| match index {
            Some(index) => Ok(Planned::Kept(index, keep(&mut open[index], spec, config, report)?)),
            None => {
                let port = free_ports.next().expect("there are more port ids than interfaces");
                self.open(port, spec).map(|(ports, device)| Planned::Opened(ports, device.into()))
            }
        };
        let plan = specs.into_iter().zip(indexes).map(plan_device).collect::<Result<_, _>>();
        let plan = plan.map(DevicePlan).inspect_err(|_| open.iter_mut().for_each(restore_mtu))?;
        plan.report_changes(open, config, report);
        Ok(plan)
    }

    /// Moves the interfaces to their new devices and VLANs, and closes the unused devices.
    pub(super) fn apply_devices(
        &mut self,
        open: &mut Vec<OpenDevice>,
        plan: DevicePlan,
    ) -> Result<(), Error> {
        let handle = self.node.handle.clone();
        let places: HashMap<_, _> = plan
            .attachments(open)
            .map(|(device, it)| (it.interface, (device.port, it.vlan)))
            .collect();
        for (device, it) in attachments(open) {
            // An interface that moves is on another link. Going down makes it forget its dynamic
            // neighbors, and repeat Duplicate Address Detection.
            if places.get(&it.interface).is_some_and(|place| *place != (device.port, it.vlan)) {
                handle.stack.set_device(handle.clock.now(), it.interface, device.setup_down(it));
            }
        }
        // The final Router Advertisements of removed interfaces need the old mapping.
        self.worker_pool.flush()?;
        let kept: BTreeSet<_> = places.values().map(|(port, _)| *port).collect();
        for device in open.iter().filter(|device| !kept.contains(&device.port)) {
            self.worker_pool.close(device.port)?;
        }
        let mut old: Vec<_> = open.drain(..).map(Some).collect();
        let mut new_ports = Vec::new();
        for planned in plan.0 {
            open.push(match planned {
                Planned::Kept(index, attachments) => {
                    let mut device = old[index].take().expect("a device is kept only once");
                    device.set_attachments(attachments);
                    device
                }
                Planned::Opened(ports, device) => {
                    new_ports.push((device.port, ports));
                    *device
                }
            });
        }
        // Workers must have a port before the mapping refers to it.
        new_ports.into_iter().try_for_each(|(id, ports)| self.worker_pool.attach(id, ports))?;
        self.worker_pool.set_map(device::port_map(open))?;
        for device in open {
            device.reset_filter(&handle.stack);
            device.read_state();
            device.update_interfaces(&handle);
            // This creates a TAP device again if it was deleted.
            if device.device().is_none() {
                self.reopen(device)?;
            }
        }
        Ok(())
    }
}

/// Returns the index of the open device for each of `specs`, if there is one. A memif device whose
/// `side` has changed is matched by its name.
fn match_devices(specs: &[DeviceSpec], open: &[OpenDevice]) -> Vec<Option<usize>> {
    let mut unmatched: HashMap<_, _> =
        open.iter().map(|it| it.config.identity()).zip(0..).collect();
    let mut indexes: Vec<_> =
        specs.iter().map(|it| unmatched.remove(&it.config.identity())).collect();
    for (spec, index) in specs.iter().zip(&mut indexes) {
        let (name, is_client) = spec.config.identity();
        *index = index.or_else(|| unmatched.remove(&(name, !is_client)));
    }
    indexes
}

/// Prepares an open device for the interfaces of `spec`, and returns them. Keys that cannot change
/// while the device is open keep their values, and are added to `report`.
fn keep(
    device: &mut OpenDevice,
    spec: DeviceSpec,
    config: &Config,
    report: &mut Reload,
) -> Result<Vec<Attachment>, Error> {
    let DeviceSpec { config: new, mut attachments } = spec;
    let mut needs_restart = |attachment: &Attachment, key: &str| {
        let name = &config.stack.interfaces[attachment.position].name;
        report.needs_restart.push(format!("interface.{name}.{key}"));
    };
    let mut old = device.config.clone();
    for key in DeviceConfig::DEVICE_KEYS.into_iter().filter(|key| old.copy_key(key, &new)) {
        needs_restart(&attachments[0], key);
        // The other keys have different meanings and defaults for another driver.
        if key == "driver" {
            break;
        }
    }
    if !device.fit_mtu_to(&attachments)? {
        let old_mtus: HashMap<_, _> =
            device.attachments().iter().map(|it| (it.vlan, it.mtu)).collect();
        for it in &mut attachments {
            let old_mtu = old_mtus.get(&it.vlan).copied().flatten();
            if it.mtu != old_mtu && (it.vlan.is_none() || it.mtu > Some(device.carried_mtu())) {
                needs_restart(it, "mtu");
                it.mtu = old_mtu;
            }
        }
    }
    Ok(attachments)
}

fn restore_mtu(device: &mut OpenDevice) {
    if let Err(error) = device.fit_mtu_to(&device.spec().attachments) {
        tracing::warn!("{error}");
    }
}
