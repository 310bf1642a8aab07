//! The baseline forwarder between two TAPs: one `read` and one `write` for each frame, without any
//! validation or lookup.

use std::io::ErrorKind;

use anyhow::Result;
use tun_tap::{Iface, Mode};

use super::baseline::{Forward, rewrite};
use crate::testbed::kernel::Router;
use crate::traffic::FRAME_BYTES;

/// The two open devices, and a buffer for one frame.
pub struct TapForwarder {
    input: Iface,
    output: Iface,
    buffer: [u8; 2048],
}

impl TapForwarder {
    pub fn new(router: &Router) -> Result<Self> {
        router.namespace.enter(|| {
            let input = Iface::without_packet_info(&router.input, Mode::Tap)?;
            input.set_non_blocking()?;
            let output = Iface::without_packet_info("out", Mode::Tap)?;
            Ok(Self { input, output, buffer: [0; 2048] })
        })?
    }
}

impl Forward for TapForwarder {
    fn turn(&mut self) -> Result<()> {
        match self.input.recv(&mut self.buffer) {
            Ok(length @ FRAME_BYTES..) => {
                rewrite(&mut self.buffer);
                self.output.send(&self.buffer[..length])?;
            }
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
        Ok(())
    }
}
