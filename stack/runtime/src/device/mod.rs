//! The control side of one device: keeps it and its interface in step with each other.

mod opener;

pub(crate) use opener::Opener;
use sixhop_drivers::{Device, ReceiveFilter};
use sixhop_proto::{DeviceSetup, LinkState, Stack, config::InterfaceId, wire::Mac};

use crate::{base::Error, config::DeviceConfig};

/// One interface's device.
pub(crate) struct OpenDevice {
    pub interface: InterfaceId,
    /// `None` from when it is deleted until it has been opened again.
    device: Option<Box<dyn Device>>,
    pub config: DeviceConfig,
    /// The MAC for a device that has none for us.
    fallback_mac: Mac,
    state: sixhop_drivers::LinkState,
    filter: ReceiveFilter,
}

impl OpenDevice {
    pub fn new(
        interface: InterfaceId,
        mut device: Box<dyn Device>,
        config: DeviceConfig,
        fallback_mac: Mac,
    ) -> Self {
        let (state, filter) = (device.link(), ReceiveFilter::default());
        Self { interface, device: Some(device), config, fallback_mac, state, filter }
    }

    pub fn device(&mut self) -> Option<&mut (dyn Device + 'static)> {
        self.device.as_deref_mut()
    }

    /// Whether its device is open, although that has been deleted.
    pub fn has_lost_its_device(&self) -> bool {
        self.device.is_some() && !self.state.present
    }

    /// Closes the device, whose ports must have been closed.
    pub fn close(&mut self) {
        self.device = None;
    }

    pub fn setup(&self) -> DeviceSetup {
        let link = LinkState {
            up: self.state.up,
            mtu: self.state.mtu.try_into().unwrap_or(u16::MAX),
            mac: self.config.mac.or(self.state.mac.map(Mac)).unwrap_or(self.fallback_mac),
        };
        let offloaded_checksums = self.device.as_ref().is_some_and(|it| it.unfinished_checksums());
        DeviceSetup { link, offloaded_checksums }
    }

    /// The same with the link down, for an interface that has no ports.
    pub fn setup_down(&self) -> DeviceSetup {
        let mut setup = self.setup();
        setup.link.up = false;
        setup
    }

    /// Reads the device's state, and says whether it has changed.
    pub fn read_state(&mut self) -> bool {
        let Some(device) = &mut self.device else { return false };
        let new = device.link();
        std::mem::replace(&mut self.state, new) != new
    }

    /// Gives the device `mtu`, or with `None` the one that it had before it was opened. Says
    /// whether that can be done while it is open.
    pub fn set_mtu(&mut self, mtu: Option<u16>) -> Result<bool, Error> {
        let set = self.device().map_or(Ok(true), |device| device.set_mtu(mtu.map(u32::from)));
        let done = set.map_err(Error::device)?;
        if done {
            self.config.mtu = mtu;
        }
        Ok(done)
    }

    /// Has the device let through what its interface needs.
    pub fn set_filter(&mut self, stack: &Stack) {
        let Some(device) = &mut self.device else { return };
        let wanted = stack.receive_filter(self.interface);
        let bytes = |macs: Vec<Mac>| macs.into_iter().map(|mac| mac.0).collect();
        let filter = ReceiveFilter {
            unicast: bytes(wanted.unicast),
            multicast: bytes(wanted.multicast),
            all_multicast: wanted.all_multicast,
            ..ReceiveFilter::default()
        };
        if filter != self.filter {
            if let Err(error) = device.set_filter(&filter) {
                tracing::warn!("{error}");
            }
            self.filter = filter;
        }
    }
}
