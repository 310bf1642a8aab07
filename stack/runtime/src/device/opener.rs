//! Opens devices according to their configuration.

use sixhop_drivers::{Options, memif};

use super::{DeviceMtu, DeviceSpec, OpenDevice, saturate};
use crate::{
    base::{Error, Identity},
    config::{Config, Driver, Poll},
    worker::PortId,
};

/// The MTU of a new TAP device and of a memif link.
const DEFAULT_MTU: u16 = 1500;

/// The settings and the memif sockets that all devices of a node share.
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

    /// Opens a device whose ports will have the id `port`.
    pub fn open(&mut self, port: PortId, spec: DeviceSpec) -> Result<OpenDevice, Error> {
        let DeviceSpec { config, attachments } = spec;
        let original = config.memif.is_none().then(|| sixhop_drivers::mtu_of(&config.device));
        let original = original.flatten().map_or(DEFAULT_MTU, saturate);
        let mut mtu = DeviceMtu { original, setting: None };
        mtu.setting = mtu.needed_by(&attachments);
        let options = Options {
            mtu: mtu.setting.map(u32::from),
            workers: self.workers,
            busy_poll: self.busy_poll,
            offloads: config.offloads,
            xdp_mode: config.xdp_mode,
            untagged: attachments.iter().any(|it| it.vlan.is_none()),
            ..Options::new(&config.device)
        };
        let device = match (&config.memif, config.driver) {
            (Some(memif), _) => self.sockets.open(&options, memif).map(|it| Box::new(it) as _),
            (None, Driver::Xdp) => sixhop_drivers::Driver::Xdp.open(&options),
            (None, _) => sixhop_drivers::Driver::Tap.open(&options),
        };
        let mut device = device.map_err(Error::device)?;
        // The two ends of a memif link have the same name, and both may be sixhop.
        let (name, is_client) = config.identity();
        let fallback_mac = self.identity.mac(&(name + if is_client { " client" } else { "" }));
        let state = device.link();
        if mtu.setting.is_none() {
            mtu.original = saturate(state.device_mtu);
        }
        Ok(OpenDevice {
            port,
            device: Some(device),
            config,
            attachments,
            fallback_mac,
            mtu,
            state,
            filter: Default::default(),
            failure: None,
        })
    }

    /// Closes the memif sockets on which no interface listens any more.
    pub fn close_unused_sockets(&mut self) {
        self.sockets.close_unused();
    }
}
