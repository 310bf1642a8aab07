//! ICMPv6: queries form connections, errors are related to them, and ND and MLD are untracked.

use std::net::Ipv6Addr;

use super::{Content, HEADER, quoted_key};
use crate::base::key::{Key, Ports};

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
const REDIRECT: u8 = 137;
const NODE_INFORMATION_QUERY: u8 = 139;
const NODE_INFORMATION_REPLY: u8 = 140;

const ICMP_HEADER: usize = 8;
/// The length of a Redirect before its options.
const REDIRECT_LENGTH: usize = 40;
const REDIRECTED_HEADER_OPTION: u8 = 4;

/// Returns `None` for an invalid message.
pub fn content(header: &[u8; HEADER], message: &[u8]) -> Option<Content> {
    let ([kind, ..], body) = message.split_first_chunk::<ICMP_HEADER>()?;
    let quoted = match *kind {
        ..128 => body,
        // MLD, ND, MLDv2 reports, and Multicast Router Advertisements and Solicitations.
        130..=136 | 143 | 151 | 152 => return Some(Content::Untracked),
        REDIRECT => redirected_packet(header, message)?,
        _ => return Some(Content::Flow(Key::new(header, query_ports(message)?))),
    };
    // An error that does not go to the quoted packet's source could reach any host as related.
    let key = quoted_key(quoted)?;
    (quoted[8..24] == header[24..]).then_some(Content::Quote(key))
}

/// Returns the packet that a valid Redirect quotes in its first option (RFC 4861 §8.1).
fn redirected_packet<'a>(header: &[u8; HEADER], message: &'a [u8]) -> Option<&'a [u8]> {
    let source = Ipv6Addr::from(*header[8..].first_chunk::<16>()?);
    let ([option, length, ..], quoted) =
        message.get(REDIRECT_LENGTH..)?.split_first_chunk::<8>()?;
    let is_valid = message[1] == 0 && header[7] == u8::MAX && source.is_unicast_link_local();
    (is_valid && *option == REDIRECTED_HEADER_OPTION && *length != 0).then_some(quoted)
}

/// Returns `None` unless the message is a query or the answer to one.
pub fn query_ports(message: &[u8]) -> Option<Ports> {
    let &[kind, code, _, _, high, low, ..] = message.first_chunk::<ICMP_HEADER>()?;
    let answering_kind = match kind {
        ECHO_REQUEST => ECHO_REPLY,
        ECHO_REPLY => ECHO_REQUEST,
        NODE_INFORMATION_QUERY => NODE_INFORMATION_REPLY,
        NODE_INFORMATION_REPLY => NODE_INFORMATION_QUERY,
        _ => return None,
    };
    Some(Ports::of_query(kind, answering_kind, code, [high, low]))
}

pub fn is_request(kind: u8) -> bool {
    matches!(kind, ECHO_REQUEST | NODE_INFORMATION_QUERY)
}
