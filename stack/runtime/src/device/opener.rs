//! Opens devices as their configuration says.

use sixhop_drivers::{Options, memif};
use sixhop_proto::config::InterfaceId;

use super::OpenDevice;
use crate::{
    base::{Error, Identity},
    config::{Config, DeviceConfig, Driver, Poll},
};

pub(crate) struct Opener {
    pub identity: Identity,
    sockets: memif::Sockets,
    workers: usize,
    busy_poll: bool,
}

impl Opener {
    pub fn new(config: &Config) -> Self {
        Self {
            identity: Identity::of_this_machine(),
            sockets: memif::Sockets::default(),
            workers: config.cores.len().max(1),
            busy_poll: config.poll == Poll::Busy,
        }
    }

    pub fn open(
        &mut self,
        interface: InterfaceId,
        config: &DeviceConfig,
    ) -> Result<OpenDevice, Error> {
        let options = Options {
            mtu: config.mtu.map(u32::from),
            workers: self.workers,
            busy_poll: self.busy_poll,
            offloads: config.offloads,
            xdp_mode: config.xdp_mode,
            ..Options::new(&config.device)
        };
        let device = match (&config.memif, config.driver) {
            (Some(memif), _) => self.sockets.open(&options, memif).map(|it| Box::new(it) as _),
            (None, Driver::Xdp) => sixhop_drivers::Driver::Xdp.open(&options),
            (None, _) => sixhop_drivers::Driver::Tap.open(&options),
        };
        // Both ends of a memif link have one name, and may both be sixhop.
        let is_client = config.memif.as_ref().is_some_and(|it| it.side == memif::Side::Client);
        let end = format!("{}{}", config.device, if is_client { " client" } else { "" });
        let mac = self.identity.mac(&end);
        Ok(OpenDevice::new(interface, device.map_err(Error::device)?, config.clone(), mac))
    }

    /// Closes the memif sockets on which no interface listens any more.
    pub fn close_unused_sockets(&mut self) {
        self.sockets.close_unused();
    }
}
