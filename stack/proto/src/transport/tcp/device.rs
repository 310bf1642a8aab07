//! What smoltcp takes for a device: one packet in, and the slow lane's output.

use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};

use super::Tuple;
use crate::{
    counters::{DropReason, Origin},
    nd::next_hop::Way,
    pipeline::{Lane, output},
    wire::{
        checksum,
        ipv6::{self, protocol},
    },
};

pub(super) struct Device<'a, 'lane> {
    pub lane: &'a mut Lane<'lane>,
    pub tuple: Tuple,
    /// Without a way, segments are lost as they would be on the wire, and TCP's timers decide.
    pub way: Result<Way, DropReason>,
    pub mtu: u16,
    pub arrived: Option<&'a [u8]>,
}

pub(super) struct Arrived<'a>(&'a [u8]);

pub(super) struct Departing<'d, 'a, 'lane>(&'d mut Device<'a, 'lane>);

impl<'a, 'lane> phy::Device for Device<'a, 'lane> {
    type RxToken<'d>
        = Arrived<'d>
    where
        Self: 'd;
    type TxToken<'d>
        = Departing<'d, 'a, 'lane>
    where
        Self: 'd;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Arrived<'_>, Self::TxToken<'_>)> {
        Some((Arrived(self.arrived.take()?), Departing(self)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Self::TxToken<'_>> {
        Some(Departing(self))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = self.mtu.into();
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for Arrived<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for Departing<'_, '_, '_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let Device { lane, tuple, way, .. } = self.0;
        let (mut write, mut result) = (Some(write), None);
        match way {
            Ok(way) => {
                _ = output::emit(lane, way, length, |packet| {
                    result = write.take().map(|write| write(packet));
                    packet[ipv6::HOP_LIMIT] = way.hop_limit;
                    checksum::fill(
                        tuple.local,
                        tuple.remote,
                        protocol::TCP,
                        &mut packet[ipv6::HEADER..],
                    );
                });
            }
            Err(reason) => lane.counters.dropped(Origin::Own, *reason, 1),
        }
        // smoltcp needs its closure to have run even when the segment goes nowhere.
        let unsent = write.map(|write| write(&mut vec![0; length]));
        result.or(unsent).expect("the closure runs in one place or the other")
    }
}
