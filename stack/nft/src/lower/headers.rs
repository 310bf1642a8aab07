//! The names and positions of the fields in packet headers.

use super::types::{self, ADDRESS, PORT, PROTOCOL, Type};

/// A field's name, with its offset in bits and its type.
pub type HeaderField = (&'static str, (u16, Type));

/// A header that has a protocol number.
pub struct Header {
    pub name: &'static str,
    pub protocol: u8,
    pub fields: &'static [HeaderField],
}

pub const TCP: u8 = 6;
pub const ICMPV6: u8 = 58;

const fn integer(name: &'static str, offset: u16, bits: u8) -> HeaderField {
    (name, (offset, Type::integer(bits)))
}

const SOURCE_PORT: HeaderField = ("sport", (0, PORT));
const DESTINATION_PORT: HeaderField = ("dport", (16, PORT));
const NEXT_HEADER: HeaderField = ("nexthdr", (0, PROTOCOL));
const HEADER_LENGTH: HeaderField = integer("hdrlength", 8, 8);

/// The fields of `th`, which are those of any transport header.
pub const PORTS: &[HeaderField] = &[SOURCE_PORT, DESTINATION_PORT];

#[rustfmt::skip]
pub const IPV6: &[HeaderField] = &[
    ("saddr", (64, ADDRESS)), ("daddr", (192, ADDRESS)), ("nexthdr", (48, PROTOCOL)),
    integer("hoplimit", 56, 8), ("dscp", (4, types::DSCP)), ("ecn", (10, types::ECN)),
    integer("flowlabel", 12, 20), integer("length", 32, 16), integer("version", 0, 4),
];

#[rustfmt::skip]
pub const TRANSPORT: &[Header] = &[
    Header { name: "tcp", protocol: TCP, fields: &[
        SOURCE_PORT, DESTINATION_PORT, ("flags", (104, types::TCP_FLAGS)),
        integer("sequence", 32, 32), integer("ackseq", 64, 32), integer("doff", 96, 4),
        integer("reserved", 100, 4), integer("window", 112, 16), integer("checksum", 128, 16),
        integer("urgptr", 144, 16),
    ] },
    Header { name: "udp", protocol: 17, fields: &[
        SOURCE_PORT, DESTINATION_PORT, integer("length", 32, 16), integer("checksum", 48, 16),
    ] },
    Header { name: "icmpv6", protocol: ICMPV6, fields: &[
        ("type", (0, types::ICMPV6_TYPE)), ("code", (8, types::ICMPV6_CODE)),
        integer("checksum", 16, 16), integer("id", 32, 16), integer("sequence", 48, 16),
        integer("mtu", 32, 32), integer("parameter-problem", 32, 32), integer("max-delay", 32, 16),
        ("taddr", (64, ADDRESS)), ("daddr", (192, ADDRESS)),
    ] },
    Header { name: "udplite", protocol: 136, fields: &[
        SOURCE_PORT, DESTINATION_PORT, integer("csumcov", 32, 16), integer("checksum", 48, 16),
    ] },
    Header { name: "sctp", protocol: 132, fields: &[
        SOURCE_PORT, DESTINATION_PORT, integer("vtag", 32, 32), integer("checksum", 64, 32),
    ] },
    Header { name: "dccp", protocol: 33, fields: PORTS },
    Header { name: "esp", protocol: 50, fields: &[
        integer("spi", 0, 32), integer("sequence", 32, 32),
    ] },
    Header { name: "ah", protocol: 51, fields: &[
        NEXT_HEADER, HEADER_LENGTH, integer("reserved", 16, 16), integer("spi", 32, 32),
        integer("sequence", 64, 32),
    ] },
    Header { name: "comp", protocol: 108, fields: &[
        NEXT_HEADER, integer("flags", 8, 8), integer("cpi", 16, 16),
    ] },
    // In an ip6 table, nft takes this as IPv4's ICMP inside an IPv6 packet.
    Header { name: "icmp", protocol: 1, fields: &[
        ("type", (0, types::ICMP_TYPE)), integer("code", 8, 8),
    ] },
];

/// Returns the ICMPv6 types that have the field `name`, as ranges. The list is empty if every type
/// has the field.
pub fn icmpv6_types_with(name: &str) -> &'static [(u8, u8)] {
    match name {
        "id" | "sequence" => &[(128, 129)],
        "mtu" => &[(2, 2)],
        "parameter-problem" => &[(4, 4)],
        "max-delay" => &[(130, 130)],
        "taddr" => &[(130, 132), (135, 137)],
        "daddr" => &[(137, 137)],
        _ => &[],
    }
}

#[rustfmt::skip]
pub const EXTENSION: &[Header] = &[
    Header { name: "hbh", protocol: 0, fields: &[NEXT_HEADER, HEADER_LENGTH] },
    Header { name: "dst", protocol: 60, fields: &[NEXT_HEADER, HEADER_LENGTH] },
    Header { name: "rt", protocol: 43, fields: &[
        NEXT_HEADER, HEADER_LENGTH, integer("type", 16, 8), integer("seg-left", 24, 8),
    ] },
    Header { name: "srh", protocol: 43, fields: &[
        integer("last-entry", 32, 8), integer("flags", 40, 8), integer("tag", 48, 16),
    ] },
    Header { name: "frag", protocol: 44, fields: &[
        NEXT_HEADER, integer("reserved", 8, 8), integer("frag-off", 16, 13),
        integer("reserved2", 29, 2), integer("more-fragments", 31, 1), integer("id", 32, 32),
    ] },
    Header { name: "mh", protocol: 135, fields: &[
        NEXT_HEADER, HEADER_LENGTH, ("type", (16, types::MOBILITY_TYPE)),
        integer("reserved", 24, 8), integer("checksum", 32, 16),
    ] },
];

/// The TCP options, each with its kind and the fields that follow its length.
#[rustfmt::skip]
pub const TCP_OPTIONS: &[(&str, (u8, &[HeaderField]))] = &[
    ("maxseg", (2, &[integer("size", 16, 16)])), ("mss", (2, &[integer("size", 16, 16)])),
    ("eol", (0, &[])), ("nop", (1, &[])), ("noop", (1, &[])),
    ("window", (3, &[integer("count", 16, 8)])), ("sack-perm", (4, &[])),
    ("sack-permitted", (4, &[])), ("sack", (5, &[integer("left", 16, 32), integer("right", 48, 32)])),
    ("timestamp", (8, &[integer("tsval", 16, 32), integer("tsecr", 48, 32)])),
    ("md5sig", (19, &[])), ("mptcp", (30, &[])), ("fastopen", (34, &[])),
];

/// The fields that every TCP option has.
pub const TCP_OPTION_HEADER: &[HeaderField] = &[integer("kind", 0, 8), integer("length", 8, 8)];
