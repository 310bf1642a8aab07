//! The management side of a device. It passes the device's link state to the interfaces on the
//! device, and their receive filters to the device.

mod attachment;
mod filter;
mod opener;

use std::time::Instant;

use attachment::DeviceMtu;
pub(crate) use attachment::{Attachment, DeviceSpec};
use filter::FilterUnion;
pub(crate) use opener::Opener;
use sixhop_drivers::Device;
use sixhop_proto::{DeviceSetup, LinkState, Stack, config::InterfaceId, wire::Mac};

use crate::{
    base::Error,
    config::DeviceConfig,
    handle::Handle,
    worker::{PortId, PortMap},
};

/// A device that the node uses, with the interfaces on it.
pub(crate) struct OpenDevice {
    pub port: PortId,
    /// `None` from the time that the device is deleted until it has been opened again.
    device: Option<Box<dyn Device>>,
    /// The settings that the device was opened with.
    pub config: DeviceConfig,
    attachments: Vec<Attachment>,
    /// The MAC address for interfaces that set none, if the device has none for them.
    fallback_mac: Mac,
    mtu: DeviceMtu,
    state: sixhop_drivers::LinkState,
    filter: FilterUnion,
    /// Why the device could not be opened again, and when to try next.
    pub failure: Option<(String, Instant)>,
}

/// Returns the mapping that the workers need for `devices`.
pub(crate) fn port_map(devices: &[OpenDevice]) -> PortMap {
    PortMap::new(devices.iter().flat_map(|device| {
        device.attachments.iter().map(|it| (it.interface, device.port, it.vlan))
    }))
}

impl OpenDevice {
    pub fn device(&mut self) -> Option<&mut (dyn Device + 'static)> {
        self.device.as_deref_mut()
    }

    pub fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    /// Returns what is needed to open the device again.
    pub fn spec(&self) -> DeviceSpec {
        DeviceSpec { config: self.config.clone(), attachments: self.attachments.clone() }
    }

    /// Returns whether the device is still open although it has been deleted.
    pub fn is_deleted(&self) -> bool {
        self.device.is_some() && !self.state.present
    }

    /// Closes the device. Its ports must have been closed.
    pub fn close(&mut self) {
        self.device = None;
    }

    /// Returns the largest MTU that the ports carry now.
    pub fn carried_mtu(&self) -> u16 {
        saturate(self.state.mtu)
    }

    /// Returns the link state of an interface that is or will be on this device.
    pub fn setup(&self, attachment: &Attachment) -> DeviceSetup {
        let link = LinkState {
            up: self.state.up,
            mtu: self.mtu.of(attachment, self.attachments.len() == 1, self.carried_mtu()),
            mac: attachment.mac.or(self.state.mac.map(Mac)).unwrap_or(self.fallback_mac),
        };
        let offloaded_checksums = self.device.as_ref().is_some_and(|it| it.unfinished_checksums());
        DeviceSetup { link, offloaded_checksums }
    }

    /// Like [`Self::setup`] with the link down, for an interface that workers cannot reach.
    pub fn setup_down(&self, attachment: &Attachment) -> DeviceSetup {
        let mut setup = self.setup(attachment);
        setup.link.up = false;
        setup
    }

    /// Reads the device's link state, and returns whether it has changed.
    pub fn read_state(&mut self) -> bool {
        let Some(device) = &mut self.device else { return false };
        let new = device.link();
        if self.mtu.setting.is_none() {
            self.mtu.original = saturate(new.device_mtu);
        }
        std::mem::replace(&mut self.state, new) != new
    }

    /// Passes the link state to all interfaces on the device.
    pub fn update_interfaces(&self, Handle { stack, clock, .. }: &Handle) {
        for attachment in &self.attachments {
            stack.set_device(clock.now(), attachment.interface, self.setup(attachment));
        }
    }

    /// Gives the device the MTU that `attachments` need. Returns false if the driver cannot change
    /// the MTU while the device is open.
    pub fn fit_mtu_to(&mut self, attachments: &[Attachment]) -> Result<bool, Error> {
        let setting = self.mtu.needed_by(attachments);
        if setting == self.mtu.setting {
            return Ok(true);
        }
        let set = self.device().map_or(Ok(true), |device| device.set_mtu(setting.map(u32::from)));
        let is_set = set.map_err(Error::device)?;
        if is_set {
            self.mtu.setting = setting;
        }
        Ok(is_set)
    }

    /// Replaces the interfaces on the device. Call [`Self::reset_filter`] afterwards.
    pub fn set_attachments(&mut self, attachments: Vec<Attachment>) {
        self.attachments = attachments;
    }

    /// Builds the receive filter anew from all interfaces on the device.
    pub fn reset_filter(&mut self, stack: &Stack) {
        self.filter = FilterUnion::default();
        for it in &self.attachments {
            self.filter.set(it.interface, it.vlan, stack.receive_filter(it.interface));
        }
        self.apply_filter();
    }

    /// Updates the receive filter for those of the `changed` interfaces that are on this device.
    pub fn update_filter(&mut self, stack: &Stack, changed: &[InterfaceId]) {
        for &interface in changed {
            if let Some(vlan) = self.filter.vlan_of(interface) {
                self.filter.set(interface, vlan, stack.receive_filter(interface));
            }
        }
        self.apply_filter();
    }

    fn apply_filter(&mut self) {
        if let Some(device) = &mut self.device
            && let Some(filter) = self.filter.take_change()
            && let Err(error) = device.set_filter(&filter)
        {
            tracing::warn!("{error}");
        }
    }
}

fn saturate(mtu: u32) -> u16 {
    mtu.try_into().unwrap_or(u16::MAX)
}
