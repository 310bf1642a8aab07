//! The Multicast Listener Discovery messages that a listener needs (RFC 2710, RFC 3810 §5).

use std::{net::Ipv6Addr, time::Duration};

use super::{address_at, icmp::kind, u16_at};
use crate::base::DropReason;

const V1_LENGTH: usize = 24;
const V2_QUERY_LENGTH: usize = 28;

/// A query of either version.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Query {
    /// The group that is queried, or `None` for a General Query.
    pub group: Option<Ipv6Addr>,
    /// The Maximum Response Delay.
    pub max_delay: Duration,
    /// The fields that only MLDv2 has. `None` marks an MLDv1 query.
    pub v2: Option<QueryV2>,
}

/// The rest of an MLDv2 query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QueryV2 {
    /// The querier's Robustness Variable, or 0.
    pub robustness: u8,
    /// The sources that are queried.
    pub sources: Vec<Ipv6Addr>,
}

impl Query {
    /// Parses a query. Its length distinguishes the versions (RFC 3810 §8.1).
    pub fn parse(message: &[u8]) -> Result<Self, DropReason> {
        let group = v1_group(message)?;
        let group = (!group.is_unspecified()).then_some(group);
        let code = u64::from(u16_at(message, 4));
        if message.len() == V1_LENGTH {
            return Ok(Self { group, max_delay: Duration::from_millis(code), v2: None });
        }
        let (fixed, rest) = message.split_at_checked(V2_QUERY_LENGTH).ok_or(DropReason::BadMld)?;
        let sources = rest.as_chunks::<16>().0.get(..u16_at(fixed, 26).into());
        let sources = sources.ok_or(DropReason::BadMld)?.iter().map(|&source| source.into());
        // From 0x8000 up the code is a floating-point number (§5.1.3).
        let millis = match code {
            ..0x8000 => code,
            _ => ((code & 0xfff) | 0x1000) << (((code >> 12) & 7) + 3),
        };
        let v2 = QueryV2 { robustness: fixed[24] & 7, sources: sources.collect() };
        Ok(Self { group, max_delay: Duration::from_millis(millis), v2: Some(v2) })
    }
}

/// The Multicast Address field of any MLDv1 message, or of a query.
pub fn v1_group(message: &[u8]) -> Result<Ipv6Addr, DropReason> {
    message.get(..V1_LENGTH).map(|message| address_at(message, 8)).ok_or(DropReason::BadMld)
}

/// An MLDv1 Report or Done, with no checksum yet.
pub fn v1_message(kind: u8, group: Ipv6Addr) -> Vec<u8> {
    [&[kind, 0, 0, 0, 0, 0, 0, 0][..], &group.octets()].concat()
}

/// The Record Types that a listener without source filters sends (RFC 3810 §5.2.12).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    /// Listening to these sources.
    IsInclude = 1,
    /// Listening.
    IsExclude = 2,
    /// No longer listening.
    ToInclude = 3,
    /// Listening from now on.
    ToExclude = 4,
}

/// One Multicast Address Record.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Record {
    pub kind: RecordKind,
    pub group: Ipv6Addr,
    pub sources: Vec<Ipv6Addr>,
}

/// An MLDv2 report, with no checksum yet.
pub fn v2_report(records: &[Record]) -> Vec<u8> {
    let mut message = vec![kind::MLD_V2_REPORT, 0, 0, 0, 0, 0];
    message.extend((records.len() as u16).to_be_bytes());
    for record in records {
        message.extend([record.kind as u8, 0]);
        message.extend((record.sources.len() as u16).to_be_bytes());
        message.extend(record.group.octets());
        message.extend(record.sources.iter().flat_map(Ipv6Addr::octets));
    }
    message
}
