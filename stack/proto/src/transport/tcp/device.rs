//! What smoltcp takes for a device: one packet in, and the slow lane's output.
//!
//! smoltcp is told that a packet can be as large as a bundle. What it sends is cut here or by the
//! device, to the path's MTU as it is at that moment.

use std::num::NonZeroUsize;

use smoltcp::{
    phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium},
    wire::{TcpPacket, TcpSeqNumber as Sequence},
};

use super::{
    Tuple,
    cookie::Offset,
    flow::{Flow, HEADERS},
    recovery::Recovery,
};
use crate::{
    counters::DropReason,
    ip::output,
    metadata::ResolvedRoute,
    transport::TransportContext,
    wire::{
        checksum,
        ipv6::{self, Header, Packet, protocol},
        tcp::{self, GsoPacket},
    },
};

/// The largest bundle: 45 segments of an Ethernet link, in less than 64 kB.
const MAX_BUNDLE: usize = HEADERS as usize + 45 * 1440;

impl Tuple {
    pub(super) fn arriving(&self) -> Header {
        Header {
            source: self.remote,
            destination: self.local,
            protocol: protocol::TCP,
            hop_limit: 1,
        }
    }

    /// Makes a zeroed `packet` an acknowledgement from the peer.
    pub(super) fn write_arriving(
        &self,
        packet: &mut [u8],
        sequence: Sequence,
        ack: Sequence,
        window: u16,
    ) {
        self.arriving().write(packet);
        let mut segment = TcpPacket::new_unchecked(&mut packet[ipv6::HEADER..]);
        segment.set_src_port(self.remote_port);
        segment.set_dst_port(self.local_port);
        segment.set_header_len(tcp::HEADER as u8);
        segment.set_seq_number(sequence);
        segment.set_ack(true);
        segment.set_ack_number(ack);
        segment.set_window_len(window);
    }
}

pub(super) struct Sender<'a, 'cx> {
    pub cx: &'a mut TransportContext<'cx>,
    pub tuple: &'a Tuple,
    /// Without a way, segments are lost as they would be on the wire, and TCP's timers decide.
    pub route: Result<ResolvedRoute, DropReason>,
    pub mtu: u16,
    pub flow: &'a mut Flow,
    pub recovery: &'a mut Recovery,
    pub offset: Offset,
    /// Whether segments are only to be followed, and not sent.
    pub muted: bool,
}

impl Sender<'_, '_> {
    fn send<R>(&mut self, length: usize, write: impl FnOnce(&mut [u8]) -> R) -> R {
        let Self { cx, tuple, route, mtu, flow, recovery, offset, muted } = self;
        let (now, segment_size) = (cx.now, flow.segment_size(*mtu));
        let hop_limit = route.map_or(0, |route| route.hop_limit);
        let write = |packet: &mut [u8]| {
            let result = write(packet);
            packet[ipv6::HOP_LIMIT] = hop_limit;
            let sent = flow.send(&mut packet[ipv6::HEADER..], *mtu);
            recovery.sent(now, flow, sent);
            let mut segment = TcpPacket::new_unchecked(&mut packet[ipv6::HEADER..]);
            segment.set_seq_number(offset.outward(segment.seq_number()));
            checksum::begin(tuple.local, tuple.remote, &mut packet[ipv6::HEADER..]);
            result
        };
        if *muted {
            return write(&mut vec![0; length]);
        }
        if let Ok(route) = route
            && let Some(packet) = output::gso(cx, route, length, segment_size)
        {
            return write(packet);
        }
        let mut scratch = std::mem::take(&mut cx.state.gso);
        scratch.resize(scratch.len().max(length), 0);
        let result = write(&mut scratch[..length]);
        let gso = Packet::new(&scratch[..length]).and_then(|it| GsoPacket::new(it, segment_size));
        match route.and_then(|route| Ok((route, gso?))) {
            Ok((route, gso)) => (0..gso.count()).for_each(|number| {
                _ = output::emit(cx, &route, gso.length(number), |it| gso.write(number, it));
            }),
            Err(reason) => cx.drop_local(&scratch[..length], reason),
        }
        cx.state.gso = scratch;
        result
    }
}

#[derive(Default)]
pub(super) struct Device<'a, 'cx> {
    pub arrived: Option<&'a [u8]>,
    /// `None` only while an interface is made.
    pub sender: Option<Sender<'a, 'cx>>,
}

pub(super) struct Arrived<'a>(&'a [u8]);

pub(super) struct Departing<'d, 'a, 'cx>(&'d mut Sender<'a, 'cx>);

impl<'a, 'cx> phy::Device for Device<'a, 'cx> {
    type RxToken<'d>
        = Arrived<'d>
    where
        Self: 'd;
    type TxToken<'d>
        = Departing<'d, 'a, 'cx>
    where
        Self: 'd;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Arrived<'_>, Self::TxToken<'_>)> {
        Some((Arrived(self.arrived.take()?), Departing(self.sender.as_mut()?)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Self::TxToken<'_>> {
        self.sender.as_mut().map(Departing)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        // smoltcp drops an IPv6 packet above the MTU even when it is to be segmented.
        capabilities.max_transmission_unit = MAX_BUNDLE;
        capabilities.segmentation.tcpv6 = NonZeroUsize::new(MAX_BUNDLE);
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
        self.0.send(length, write)
    }
}
