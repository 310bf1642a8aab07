//! Opens a kernel device with the driver that the configuration names.

use crate::base::check_name;
use crate::{Device, Error, Options};

/// The drivers that open a kernel device by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// A TAP device, which is created if it does not exist. The kernel is the peer.
    Tap,
    /// AF_XDP sockets on every queue of a device.
    Xdp,
}

impl Driver {
    /// Opens a device in the calling thread's network namespace, and brings it up.
    pub fn open(self, options: &Options) -> Result<Box<dyn Device>, Error> {
        check_name(&options.name)?;
        assert!(options.workers > 0, "a device needs a worker");
        match self {
            Self::Tap => Ok(Box::new(crate::tap::Tap::open(options)?)),
            #[cfg(feature = "xdp")]
            Self::Xdp => Ok(Box::new(crate::xdp::Xdp::open(options)?)),
            #[cfg(not(feature = "xdp"))]
            Self::Xdp => Err(Error::Unsuitable {
                device: options.name.clone(),
                reason: "this build has no AF_XDP: build with the feature `xdp`".into(),
            }),
        }
    }
}
