//! The control side of the devices: keeps each one and the engine in step with the other.

use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use sixhop_drivers::{Device, Filter, memif::Side};
use sixhop_proto::{DeviceSetup, LinkState, Stack, config::InterfaceId, wire::Mac};

use crate::{Driver, Error, clock::Clock, config::DeviceConfig, identity::Identity};

/// One interface's device.
pub(super) struct Link {
    pub device: Box<dyn Device>,
    pub config: DeviceConfig,
    /// The MAC for a device that has none for us.
    fallback_mac: Mac,
    state: sixhop_drivers::LinkState,
    filter: Filter,
}

impl Link {
    pub fn new(mut device: Box<dyn Device>, config: DeviceConfig, identity: &Identity) -> Self {
        // Both ends of a memif link have one name, and may both be sixhop.
        let is_client = config.memif.as_ref().is_some_and(|it| it.side == Side::Client);
        let end = format!("{}{}", config.device, if is_client { " client" } else { "" });
        let (fallback_mac, state) = (identity.mac(&end), device.link());
        Self { device, config, fallback_mac, state, filter: Filter::default() }
    }

    fn link_state(&self) -> LinkState {
        LinkState {
            up: self.state.up,
            mtu: self.state.mtu.try_into().unwrap_or(u16::MAX),
            mac: self.config.mac.or(self.state.mac.map(Mac)).unwrap_or(self.fallback_mac),
        }
    }

    pub fn setup(&self) -> DeviceSetup {
        DeviceSetup {
            link: self.link_state(),
            offloaded_checksums: self.device.unfinished_checksums(),
        }
    }

    /// Reads the device's state, and gives it if it has changed.
    fn read_state(&mut self) -> Option<LinkState> {
        let new = self.device.link();
        let old = std::mem::replace(&mut self.state, new);
        let name = &self.config.device;
        if old.present && !new.present {
            tracing::warn!("the device {name} is gone");
        }
        if new.device_mtu > new.mtu && new.device_mtu != old.device_mtu {
            tracing::warn!(
                "the MTU of {name} is now {}, but its driver carries at most {}",
                new.device_mtu,
                new.mtu
            );
        }
        (new != old).then(|| self.link_state())
    }

    fn set_filter(&mut self, stack: &Stack, interface: InterfaceId) {
        let wanted = stack.receive_filter(interface);
        let bytes = |macs: Vec<Mac>| macs.into_iter().map(|mac| mac.0).collect();
        let filter = Filter {
            unicast: bytes(wanted.unicast),
            multicast: bytes(wanted.multicast),
            all_multicast: wanted.all_multicast,
        };
        if filter != self.filter {
            if let Err(error) = self.device.set_filter(&filter) {
                tracing::warn!("{error}");
            }
            self.filter = filter;
        }
    }
}

/// What a report says of a device.
pub(super) struct DeviceSummary {
    pub driver: Driver,
    pub device: String,
    pub mode: String,
    pub statistics: sixhop_drivers::Statistics,
}

/// The links in the order of the interfaces, until the node has stopped.
pub(super) struct Links(Mutex<Vec<Link>>);

impl Links {
    pub fn new(links: Vec<Link>) -> Self {
        Self(Mutex::new(links))
    }

    /// Descriptors that become readable when [`Self::follow`] has something to do.
    pub fn changes(&self) -> Result<Vec<OwnedFd>, Error> {
        let links = self.0.lock();
        let copies = links.iter().map(|link| link.device.changes().try_clone_to_owned());
        copies.collect::<Result<_, _>>().map_err(Error::failed("watch the devices"))
    }

    /// Tells the engine of each link that has changed.
    pub fn follow(&self, stack: &Stack, clock: Clock) {
        for (link, (interface, _)) in self.0.lock().iter_mut().zip(stack.interfaces()) {
            if let Some(state) = link.read_state() {
                stack.set_link(clock.now(), interface, state);
            }
        }
    }

    /// Has each device let through what its interface needs.
    pub fn set_filters(&self, stack: &Stack) {
        for (link, (interface, _)) in self.0.lock().iter_mut().zip(stack.interfaces()) {
            link.set_filter(stack, interface);
        }
    }

    pub fn summaries(&self) -> Vec<DeviceSummary> {
        let summary = |link: &mut Link| DeviceSummary {
            driver: link.config.driver,
            device: link.config.device.clone(),
            mode: link.device.mode().to_string(),
            statistics: link.device.statistics(),
        };
        self.0.lock().iter_mut().map(summary).collect()
    }

    /// Puts the devices back as they were. Their ports must have been closed.
    pub fn close(&self) {
        self.0.lock().clear();
    }
}
