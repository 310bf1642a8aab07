//! The two memif links between the tester and a subject.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use sixhop_drivers::memif::{Memif, MemifPort, Settings, Side, Sockets};
use sixhop_drivers::{BATCH, Device, Options, Pool, Port};

use crate::tester::Link;
use crate::traffic::flood;
use crate::traffic::neighbors::mac_of;
use crate::traffic::vlans::Vlans;
use crate::traffic::{
    FRAME_BYTES, HOP_LIMIT_AT, MAX_FRAME_BYTES, ROUTER_OUT_MAC, Traffic, gateway,
};

/// One end of each of the two links.
pub struct MemifLinks {
    ports: [MemifPort; 2],
    devices: [Memif; 2],
    /// The buffer in which a long frame is assembled.
    scratch: Box<[u8; MAX_FRAME_BYTES]>,
    /// With VLANs, only small frames can be sent.
    pub vlans: Vlans,
    /// Whether the gateways are the only neighbors on the egress link.
    pub has_only_gateways: bool,
}

impl MemifLinks {
    pub fn open(directory: &Path, side: Side) -> Result<Self> {
        let mut sockets = Sockets::default();
        let mut open = |id| {
            sockets.open(&Options::new("memif"), &Settings::new(directory.join("memif"), id, side))
        };
        let mut devices = [open(0)?, open(1)?];
        let ports = [devices[0].polled_port(0)?, devices[1].polled_port(0)?];
        Ok(Self {
            ports,
            devices,
            scratch: Box::new([0; MAX_FRAME_BYTES]),
            vlans: Vlans::default(),
            has_only_gateways: false,
        })
    }

    pub fn are_up(&mut self) -> bool {
        self.devices.each_mut().map(|device| device.link().up) == [true; 2]
    }

    /// Sends complete frames on the router's ingress link, as far as there is room.
    pub fn send_whole(&mut self, frames: &[Vec<u8>]) {
        self.ports[0].send(frames, &mut (), |frame, ()| frame);
    }

    /// Takes the frames that the router sent on its ingress link, and sends the replies to them.
    pub fn answer_on_ingress(&mut self, answer: fn(&[u8]) -> Option<Vec<u8>>) {
        let mut answers = Vec::new();
        self.ports[0].peek_and_discard(|frame, _| answers.extend(answer(frame)));
        if !answers.is_empty() {
            self.send_whole(&answers);
        }
    }

    /// Acts as the baseline forwarder, through sixhop's memif driver, until `stop` is set.
    pub fn forward_until(&mut self, stop: &AtomicBool) -> Result<()> {
        let (mut pool, mut frames) = (Pool::new()?, Vec::with_capacity(BATCH));
        while !stop.load(Ordering::Relaxed) {
            if self.ports[0].receive(&mut pool, &mut frames) > 0 {
                for frame in &mut frames {
                    frame[..6].copy_from_slice(&mac_of(gateway(0)));
                    frame[6..12].copy_from_slice(&ROUTER_OUT_MAC);
                    frame[HOP_LIMIT_AT] -= 1;
                }
                self.ports[1].transmit(&mut pool, &mut frames);
            }
        }
        Ok(())
    }
}

impl Link for MemifLinks {
    #[inline]
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
        let vlans = self.vlans;
        if vlans.are_used() {
            // Reading a frame directly after writing it in pieces would stall the processor.
            let mut frames = [[0; FRAME_BYTES + 4]; BATCH];
            for (start, tagged) in starts.iter().zip(&mut frames) {
                tagged[..12].copy_from_slice(&start[..12]);
                tagged[12..16].copy_from_slice(&tag(vlans.of_frame(start)));
                tagged[16..].copy_from_slice(&start[12..]);
            }
            return self.ports[0].send(&frames[..starts.len()], &mut (), |frame, ()| frame);
        }
        self.ports[0].send(starts, &mut *self.scratch, Traffic::whole)
    }

    #[inline]
    fn receive(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
        let vlans = self.vlans;
        if !vlans.are_used() {
            return self.ports[1].peek_and_discard(each);
        }
        let mut untagged = [0; 124];
        self.ports[1].peek_and_discard(|start, length| {
            let Some(first) = start.first_chunk::<{ FRAME_BYTES + 4 }>() else { return };
            untagged[..12].copy_from_slice(&first[..12]);
            untagged[12..FRAME_BYTES].copy_from_slice(&first[16..]);
            if start.len() > first.len() {
                untagged[FRAME_BYTES..start.len() - 4].copy_from_slice(&start[first.len()..]);
            }
            // The last byte of a gateway's MAC, or of its solicited-node MAC, is its number. A frame
            // on another VLAN does not reach the gateway, and counts as lost.
            if first[12..16] == tag(vlans.of_gateway(first[5].into())) {
                each(&untagged[..start.len() - 4], length - 4);
            }
        })
    }

    fn reply(&mut self, frame: &[u8]) {
        if self.has_only_gateways && !flood::is_about_gateway(frame) {
            return;
        }
        let mut frame = frame.to_vec();
        if self.vlans.are_used() {
            frame.splice(12..12, tag(self.vlans.of_gateway(frame[11].into())));
        }
        self.ports[1].send(&[frame], &mut (), |frame, ()| frame);
    }
}

/// Returns the bytes of an 802.1Q tag.
#[inline]
fn tag(vlan: u16) -> [u8; 4] {
    (0x8100_0000 | u32::from(vlan)).to_be_bytes()
}
