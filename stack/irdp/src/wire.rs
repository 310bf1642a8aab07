//! The format of the two messages (RFC 1256 §3), and the stateless validity checks (§4.2, §5.2).

use std::net::Ipv4Addr;

use serde::Serialize;

use sixhop_proto::{named, wire::checksum::without_pseudo_header as checksum};

/// The multicast group for advertisements.
pub const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
/// The multicast group for solicitations.
pub const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
/// The preference, hex 80000000, of an address that is not to be a default router.
pub const NEVER_DEFAULT: i32 = i32::MIN;
/// The ICMP type of an advertisement.
pub const ADVERTISEMENT: u8 = 9;
/// The ICMP type of a solicitation.
pub const SOLICITATION: u8 = 10;

const IP_HEADER: usize = 20;
const ICMP: u8 = 1;
const ICMP_HEADER: usize = 8;
/// The number of 32-bit words in an entry, in this version of the protocol.
const ENTRY_WORDS: u8 = 2;

named! {
    /// The rule that a discarded message violates.
    Discard {
        NotRouterDiscovery = "not_router_discovery": "It is not a whole Router Discovery message.",
        TooShort = "too_short": "The message is shorter than its fixed part or its entries.",
        BadChecksum = "bad_checksum": "The ICMP checksum is wrong.",
        BadCode = "bad_code": "The ICMP code is not 0.",
        NoAddresses = "no_addresses": "The advertisement has no entries.",
        EntrySize = "entry_size": "The advertisement's entries are shorter than two words.",
        NotNeighbor = "not_neighbor": "The solicitation is from neither 0.0.0.0 nor a neighbor.",
        Ignored = "ignored": "The role, the settings or the link's state have no use for it.",
    }
}

/// One address in an advertisement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Entry {
    /// The router's address.
    pub address: Ipv4Addr,
    /// Higher is better.
    pub preference: i32,
}

/// A Router Discovery message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are those of §3")]
pub enum Message {
    Solicitation,
    Advertisement { lifetime: u16, entries: Vec<Entry> },
}

/// A message and its addressing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Datagram {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub message: Message,
}

/// Returns the number of entries that fit in one advertisement.
pub(super) fn entries_within(mtu: u32) -> usize {
    let room = (mtu as usize).saturating_sub(IP_HEADER + ICMP_HEADER);
    (room / (usize::from(ENTRY_WORDS) * 4)).clamp(1, u8::MAX.into())
}

impl Datagram {
    /// Parses an IPv4 packet whose header checksum the kernel has verified.
    pub fn parse(packet: &[u8]) -> Result<Self, Discard> {
        let &[[first, _, high, low], [.., flags, offset], [_, ICMP, ..], source, destination, ..] =
            packet.as_chunks::<4>().0
        else {
            return Err(Discard::NotRouterDiscovery);
        };
        let (start, end) = (usize::from(first & 0xf) * 4, u16::from_be_bytes([high, low]).into());
        let is_whole = flags & 0x3f == 0 && offset == 0;
        let icmp =
            packet.get(start..end).filter(|_| first >> 4 == 4 && start >= IP_HEADER && is_whole);
        let message = Message::parse(icmp.ok_or(Discard::NotRouterDiscovery)?)?;
        Ok(Self { source: source.into(), destination: destination.into(), message })
    }

    /// Returns the source of an IPv4 packet, even if the packet is invalid.
    pub fn source_of(packet: &[u8]) -> Option<Ipv4Addr> {
        packet.as_chunks::<4>().0.get(3).map(|source| Ipv4Addr::from(*source))
    }

    /// Encodes the IPv4 packet, with a TTL of 1.
    pub fn emit(&self) -> Vec<u8> {
        let icmp = self.message.emit();
        let [high, low] = ((IP_HEADER + icmp.len()) as u16).to_be_bytes();
        let (source, destination) = (self.source.octets(), self.destination.octets());
        let header = [[0x45, 0, high, low], [0; 4], [1, ICMP, 0, 0], source, destination];
        [with_checksum(header.concat(), 10), icmp].concat()
    }
}

impl Message {
    fn parse(icmp: &[u8]) -> Result<Self, Discard> {
        if !matches!(icmp.first(), Some(&(ADVERTISEMENT | SOLICITATION))) {
            return Err(Discard::NotRouterDiscovery);
        }
        let (&[kind, code, _, _, count, words, high, low], rest) =
            icmp.split_first_chunk::<ICMP_HEADER>().ok_or(Discard::TooShort)?;
        match (kind, code, count, words) {
            _ if checksum(icmp) != 0 => return Err(Discard::BadChecksum),
            (_, 1.., ..) => return Err(Discard::BadCode),
            (SOLICITATION, ..) => return Ok(Self::Solicitation),
            (_, _, 0, _) => return Err(Discard::NoAddresses),
            (.., ..ENTRY_WORDS) => return Err(Discard::EntrySize),
            _ => {}
        }
        let (count, words) = (usize::from(count), usize::from(words));
        let listed = rest.as_chunks::<4>().0.get(..count * words).ok_or(Discard::TooShort)?;
        let entries = listed.chunks(words).map(|entry| Entry {
            address: entry[0].into(),
            preference: i32::from_be_bytes(entry[1]),
        });
        let lifetime = u16::from_be_bytes([high, low]);
        Ok(Self::Advertisement { lifetime, entries: entries.collect() })
    }

    fn emit(&self) -> Vec<u8> {
        let Self::Advertisement { lifetime, entries } = self else {
            return with_checksum(vec![SOLICITATION, 0, 0, 0, 0, 0, 0, 0], 2);
        };
        let mut icmp = vec![ADVERTISEMENT, 0, 0, 0, entries.len() as u8, ENTRY_WORDS];
        icmp.extend(lifetime.to_be_bytes());
        for entry in entries {
            icmp.extend(entry.address.octets());
            icmp.extend(entry.preference.to_be_bytes());
        }
        with_checksum(icmp, 2)
    }
}

pub(super) fn with_checksum(mut bytes: Vec<u8>, field: usize) -> Vec<u8> {
    let sum = checksum(&bytes);
    bytes[field..field + 2].copy_from_slice(&sum.to_be_bytes());
    bytes
}
