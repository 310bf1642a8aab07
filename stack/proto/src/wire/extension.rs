//! Extension headers (RFC 8200 §4).

use super::{
    icmp::{Problem, Reject},
    ipv6::{self, Packet, protocol},
    u16_at, u32_at,
};
use crate::base::DropReason;

/// The length of a Fragment header.
pub const FRAGMENT_HEADER: usize = 8;

const PAD_1: u8 = 0;
const PAD_N: u8 = 1;
const ROUTER_ALERT: u8 = 5;

/// One header in a header chain: an extension header, or the header that ends the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    /// Its Next Header value.
    pub protocol: u8,
    /// Its offset in the packet.
    pub offset: usize,
    /// The offset of the Next Header field that announces it.
    pub named_at: usize,
}

impl Step {
    #[inline]
    fn first(packet: Packet<'_>) -> Self {
        Self { protocol: packet.next_header(), offset: ipv6::HEADER, named_at: ipv6::NEXT_HEADER }
    }

    #[inline]
    fn is_extension(self) -> bool {
        use protocol::*;
        matches!(
            self.protocol,
            HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
        )
    }

    /// Returns this extension header's bytes and the next step, or `None` if the packet is too
    /// short.
    fn split(self, packet: Packet<'_>) -> Option<(&[u8], Self)> {
        let rest = packet.bytes().get(self.offset..)?;
        let units = usize::from(*rest.get(1)?);
        let length = match self.protocol {
            protocol::FRAGMENT => FRAGMENT_HEADER,
            protocol::AUTHENTICATION => (units + 2) * 4,
            _ => (units + 1) * 8,
        };
        let next = Self { protocol: rest[0], offset: self.offset + length, named_at: self.offset };
        Some((rest.get(..length)?, next))
    }
}

/// A Fragment header (RFC 8200 §4.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fragment {
    /// The first header of the fragmentable part.
    pub protocol: u8,
    /// The Fragment Offset, in bytes.
    pub offset: usize,
    /// The M flag: whether more fragments follow.
    pub more: bool,
    /// The Identification, which all fragments of one packet share.
    pub identification: u32,
}

impl Fragment {
    fn parse(header: &[u8]) -> Self {
        let field = u16_at(header, 2);
        Self {
            protocol: header[0],
            offset: usize::from(field & !7),
            more: field & 1 != 0,
            identification: u32_at(header, 4),
        }
    }

    /// The header's bytes.
    pub fn emit(&self) -> [u8; FRAGMENT_HEADER] {
        let [high, low] = (self.offset as u16 | u16::from(self.more)).to_be_bytes();
        let [a, b, c, d] = self.identification.to_be_bytes();
        [self.protocol, 0, high, low, a, b, c, d]
    }
}

/// The result of processing the extension headers of a packet for this node.
#[derive(Debug, Clone, Copy)]
pub struct Chain {
    /// The upper-layer header, or the Fragment header if the packet must be reassembled first.
    pub last: Step,
    /// That Fragment header, if the packet is one fragment of several.
    pub fragment: Option<Fragment>,
    /// Whether there was any Fragment header, even that of an atomic fragment.
    pub fragmented: bool,
    /// Whether there was a Router Alert option.
    pub router_alert: bool,
    /// Where the Authentication Header starts.
    pub authentication: Option<usize>,
}

/// Processes the extension headers of a packet that is addressed to this node.
pub fn process(packet: Packet<'_>) -> Result<Chain, Reject> {
    let mut chain = Chain {
        last: Step::first(packet),
        fragment: None,
        fragmented: false,
        router_alert: false,
        authentication: None,
    };
    while chain.last.is_extension() {
        let step = chain.last;
        let (header, next) = step.split(packet).ok_or(DropReason::BadExtension)?;
        match step.protocol {
            protocol::HOP_BY_HOP if step.offset != ipv6::HEADER => {
                return Err(Problem::NextHeader.at(step.named_at).reject(DropReason::BadExtension));
            }
            protocol::HOP_BY_HOP => chain.router_alert = process_options(packet, step, header)?,
            protocol::DESTINATION_OPTIONS => _ = process_options(packet, step, header)?,
            // No Routing type is supported, so type 0 is rejected as RFC 5095 requires.
            protocol::ROUTING if header[3] != 0 => {
                return Err(Problem::Field.at(step.offset + 2).reject(DropReason::RoutingHeader));
            }
            protocol::FRAGMENT => {
                if std::mem::replace(&mut chain.fragmented, true) {
                    return Err(DropReason::BadFragment.into());
                }
                let fragment = Fragment::parse(header);
                // An atomic fragment bypasses the reassembly table (RFC 6946 §4).
                if fragment.more || fragment.offset != 0 {
                    chain.fragment = Some(fragment);
                    break;
                }
            }
            protocol::AUTHENTICATION if chain.authentication.is_some() => {
                return Err(DropReason::BadExtension.into());
            }
            protocol::AUTHENTICATION => chain.authentication = Some(step.offset),
            _ => {}
        }
        chain.last = next;
    }
    Ok(chain)
}

/// Returns the type and the byte range of each option in a header. An option that overruns the
/// header is `None`.
fn options(header: &[u8]) -> impl Iterator<Item = Option<(u8, std::ops::Range<usize>)>> {
    let mut at = 2;
    std::iter::from_fn(move || {
        let kind = *header.get(at)?;
        let length = match kind {
            PAD_1 => 1,
            _ => 2 + header.get(at + 1).map_or(0, |length| usize::from(*length)),
        };
        at += length;
        Some((at <= header.len()).then_some((kind, at - length..at)))
    })
}

/// Processes options as the top two bits of their types require (§4.2). Returns whether there was a
/// Router Alert.
fn process_options(packet: Packet<'_>, step: Step, header: &[u8]) -> Result<bool, Reject> {
    let mut router_alert = false;
    for option in options(header) {
        let (kind, range) = option.ok_or(DropReason::BadExtension)?;
        match (kind, kind >> 6) {
            (ROUTER_ALERT, _) => router_alert = true,
            (PAD_1 | PAD_N, _) | (_, 0) => {}
            (_, 1) => return Err(DropReason::UnknownOption.into()),
            (_, 3) if packet.destination().is_multicast() => {
                return Err(DropReason::UnknownOption.into());
            }
            _ => {
                let error = Problem::Option.at(step.offset + range.start);
                return Err(error.reject(DropReason::UnknownOption));
            }
        }
    }
    Ok(router_alert)
}

/// Walks a packet's header chain as far as possible, without acting on the headers.
fn steps(packet: Packet<'_>) -> impl Iterator<Item = Step> {
    std::iter::successors(Some(Step::first(packet)), move |step| {
        let (header, next) = Some(*step).filter(|step| step.is_extension())?.split(packet)?;
        let is_later_piece =
            step.protocol == protocol::FRAGMENT && Fragment::parse(header).offset != 0;
        (!is_later_piece).then_some(next)
    })
}

/// Returns the upper-layer protocol and its offset, or `None` if the packet does not show it.
#[inline]
pub fn upper_layer(packet: Packet<'_>) -> Option<(u8, usize)> {
    let mut step = Step::first(packet);
    if step.is_extension() {
        step = steps(packet).find(|step| !step.is_extension())?;
    }
    Some((step.protocol, step.offset))
}

/// Returns whether the packet has any extension header.
#[inline]
pub fn is_present(packet: Packet<'_>) -> bool {
    Step::first(packet).is_extension()
}

/// Whether the packet has a Fragment header.
pub fn is_fragment(packet: Packet<'_>) -> bool {
    steps(packet).any(|step| step.protocol == protocol::FRAGMENT)
}

/// Returns the packet's extension headers of one type.
pub fn headers(packet: Packet<'_>, protocol: u8) -> impl Iterator<Item = &[u8]> {
    let wanted = steps(packet).filter(move |step| step.protocol == protocol);
    wanted.filter_map(move |step| Some(step.split(packet)?.0))
}

/// Returns a packet's first Fragment header, and its position.
#[inline]
pub fn fragment(packet: Packet<'_>) -> Option<(Step, Fragment)> {
    let step = steps(packet).find(|step| step.protocol == protocol::FRAGMENT)?;
    Some((step, Fragment::parse(step.split(packet)?.0)))
}

/// Returns the byte ranges, before offset `end`, of option data that may change en route (§4.2).
pub fn mutable_option_data(packet: Packet<'_>, end: usize) -> Vec<std::ops::Range<usize>> {
    let mut ranges = Vec::new();
    for step in steps(packet).take_while(|step| step.offset < end) {
        if let (protocol::HOP_BY_HOP | protocol::DESTINATION_OPTIONS, Some((header, _))) =
            (step.protocol, step.split(packet))
        {
            let mutable = options(header).flatten().filter(|(kind, _)| kind & 0x20 != 0);
            ranges.extend(mutable.map(|(_, at)| step.offset + at.start + 2..step.offset + at.end));
        }
    }
    ranges
}

/// A Hop-by-Hop header whose Router Alert says that an MLD message follows (RFC 2711).
pub const MLD_ROUTER_ALERT: [u8; 8] = [protocol::ICMP, 0, ROUTER_ALERT, 2, 0, 0, PAD_N, 0];
