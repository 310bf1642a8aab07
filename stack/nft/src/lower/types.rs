//! The data types of nftables, with their symbolic constants.

use super::names::{PROTOCOLS, SERVICES, Symbols};

/// The type of a field, which determines how the values that it is compared with are written.
#[derive(Clone, Copy)]
pub struct Type {
    /// The name in the declaration of a set.
    pub name: &'static str,
    /// A description for messages.
    pub what: &'static str,
    pub bits: u8,
    pub syntax: Syntax,
    pub symbols: Symbols,
}

/// The way in which the values of a type are written and compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Number,
    /// A number, or the name of a service.
    Port,
    /// Flags. Without an operator, a match tests whether any of the given flags is set.
    Flags,
    Address,
    /// An interface name, which may end with a wildcard.
    InterfaceName,
    /// An interface, which the kernel would know by its index.
    InterfaceIndex,
    /// A number that has this value for every IPv6 packet.
    Constant(u32),
}

impl Type {
    /// Returns the type of a plain number.
    pub const fn integer(bits: u8) -> Self {
        Self::new("integer", "a number", bits, &[])
    }

    const fn new(name: &'static str, what: &'static str, bits: u8, symbols: Symbols) -> Self {
        Self { name, what, bits, syntax: Syntax::Number, symbols }
    }

    const fn with(self, syntax: Syntax) -> Self {
        Self { syntax, ..self }
    }

    /// Returns the largest value.
    pub fn max(self) -> u128 {
        u128::MAX >> (128 - self.bits)
    }

    pub fn is_interface(self) -> bool {
        matches!(self.syntax, Syntax::InterfaceName | Syntax::InterfaceIndex)
    }

    /// Returns the value that every IPv6 packet has, if there is one.
    pub fn constant(self) -> Option<u128> {
        match self.syntax {
            Syntax::Constant(value) => Some(value.into()),
            _ => None,
        }
    }

    /// Returns whether a field of this type can be looked up in a set of the type `other`.
    pub fn is_compatible(self, other: Self) -> bool {
        let is_plain = |it: Self| !it.is_interface() && it.constant().is_none();
        let has_integer = self.name == "integer" || other.name == "integer";
        self.bits == other.bits
            && (self.name == other.name || has_integer && is_plain(self) && is_plain(other))
    }
}

pub const ADDRESS: Type = Type::new("ipv6_addr", "an IPv6 address", 128, &[]).with(Syntax::Address);
pub const PORT: Type = Type::new("inet_service", "a port", 16, SERVICES).with(Syntax::Port);
pub const PROTOCOL: Type = Type::new("inet_proto", "a protocol", 8, PROTOCOLS);
pub const BOOLEAN: Type =
    Type::new("boolean", "\"exists\" or \"missing\"", 1, &[("exists", 1), ("missing", 0)]);
pub const INTERFACE_NAME: Type =
    Type::new("ifname", "an interface name", 128, &[]).with(Syntax::InterfaceName);
pub const INTERFACE_INDEX: Type =
    Type::new("iface_index", "an interface name", 32, &[]).with(Syntax::InterfaceIndex);
pub const FAMILY: Type =
    Type::new("nf_proto", "an address family", 8, &[("ipv4", 2), ("ipv6", 10)])
        .with(Syntax::Constant(10));
pub const CT_DIRECTION: Type =
    Type::new("ct_dir", "a direction", 1, &[("original", 0), ("reply", 1)]);

#[rustfmt::skip]
mod tables {
    use super::{Syntax, Type};

    pub const ETHER_TYPE: Type = Type::new("ether_type", "an EtherType", 16, &[
        ("ip", 0x0800), ("arp", 0x0806), ("ip6", 0x86dd), ("vlan", 0x8100), ("8021q", 0x8100),
        ("8021ad", 0x88a8),
    ]).with(Syntax::Constant(0x86dd));

    pub const TCP_FLAGS: Type = Type::new("tcp_flag", "a TCP flag", 8, &[
        ("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("ecn", 64),
        ("cwr", 128),
    ]).with(Syntax::Flags);

    pub const CT_STATE: Type = Type::new("ct_state", "a connection state", 8, &[
        ("invalid", 1), ("established", 2), ("related", 4), ("new", 8), ("untracked", 64),
    ]).with(Syntax::Flags);

    pub const CT_STATUS: Type = Type::new("ct_status", "a connection status", 32, &[
        ("expected", 1), ("seen-reply", 2), ("assured", 4), ("confirmed", 8), ("snat", 16),
        ("dnat", 32), ("dying", 512),
    ]).with(Syntax::Flags);

    pub const ICMPV6_TYPE: Type = Type::new("icmpv6_type", "an ICMPv6 type", 8, &[
        ("destination-unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3),
        ("parameter-problem", 4), ("echo-request", 128), ("echo-reply", 129),
        ("mld-listener-query", 130), ("mld-listener-report", 131), ("mld-listener-done", 132),
        ("mld-listener-reduction", 132), ("nd-router-solicit", 133), ("nd-router-advert", 134),
        ("nd-neighbor-solicit", 135), ("nd-neighbor-advert", 136), ("nd-redirect", 137),
        ("router-renumbering", 138), ("ind-neighbor-solicit", 141), ("ind-neighbor-advert", 142),
        ("mld2-listener-report", 143),
    ]);

    pub const ICMPV6_CODE: Type = Type::new("icmpv6_code", "an ICMPv6 code", 8, &[
        ("no-route", 0), ("admin-prohibited", 1), ("addr-unreachable", 3), ("port-unreachable", 4),
        ("policy-fail", 5), ("reject-route", 6),
    ]);

    /// The codes of `reject with icmpx`, which stand for a code in each family.
    pub const ICMPX_CODE: Type = Type::new("icmpx_code", "an ICMP code for both families", 2, &[
        ("no-route", 0), ("port-unreachable", 1), ("host-unreachable", 2), ("admin-prohibited", 3),
    ]);

    pub const ICMP_TYPE: Type = Type::new("icmp_type", "an ICMP type of IPv4", 8, &[
        ("echo-reply", 0), ("destination-unreachable", 3), ("source-quench", 4), ("redirect", 5),
        ("echo-request", 8), ("router-advertisement", 9), ("router-solicitation", 10),
        ("time-exceeded", 11), ("parameter-problem", 12), ("timestamp-request", 13),
        ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
        ("address-mask-request", 17), ("address-mask-reply", 18),
    ]);

    pub const DSCP: Type = Type::new("dscp", "a DSCP", 6, &[
        ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48),
        ("cs7", 56), ("df", 0), ("be", 0), ("lephb", 1), ("af11", 10), ("af12", 12), ("af13", 14),
        ("af21", 18), ("af22", 20), ("af23", 22), ("af31", 26), ("af32", 28), ("af33", 30),
        ("af41", 34), ("af42", 36), ("af43", 38), ("va", 44), ("ef", 46),
    ]);

    pub const ECN: Type = Type::new("ecn", "an ECN code point", 2, &[
        ("not-ect", 0), ("ect1", 1), ("ect0", 2), ("ce", 3),
    ]);

    pub const PACKET_TYPE: Type = Type::new("pkt_type", "a packet type", 8, &[
        ("host", 0), ("unicast", 0), ("broadcast", 1), ("multicast", 2), ("other", 3),
    ]);

    pub const ADDRESS_TYPE: Type = Type::new("fib_addrtype", "an address type", 32, &[
        ("unspec", 0), ("unicast", 1), ("local", 2), ("broadcast", 3), ("anycast", 4),
        ("multicast", 5), ("blackhole", 6), ("unreachable", 7), ("prohibit", 8),
    ]);

    pub const MOBILITY_TYPE: Type = Type::new("mh_type", "a Mobility Header type", 8, &[
        ("binding-refresh-request", 0), ("home-test-init", 1), ("careof-test-init", 2),
        ("home-test", 3), ("careof-test", 4), ("binding-update", 5), ("binding-acknowledgement", 6),
        ("binding-error", 7), ("fast-binding-update", 8), ("fast-binding-acknowledgement", 9),
        ("fast-binding-advertisement", 10), ("experimental-mobility-header", 11),
        ("home-agent-switch-message", 12),
    ]);

    /// The types that a named set can have.
    pub const OF_SETS: &[Type] = &[
        super::ADDRESS, super::PORT, super::PROTOCOL, super::INTERFACE_NAME, super::INTERFACE_INDEX,
        super::FAMILY, super::CT_DIRECTION, ETHER_TYPE, TCP_FLAGS, CT_STATE, CT_STATUS, ICMPV6_TYPE,
        ICMPV6_CODE, ICMP_TYPE, DSCP, ECN, PACKET_TYPE, ADDRESS_TYPE, MOBILITY_TYPE,
    ];

    /// The names of nft's other types, which no supported field has.
    pub const OTHERS: &[&str] = &[
        "ipv4_addr", "ether_addr", "ll_addr", "mark", "icmp_code", "icmpx_code", "iface_type",
        "arp_op", "dccp_pkttype", "time", "realm", "classid", "uid", "gid", "ct_label", "ct_event",
        "devgroup", "igmp_type", "boolean", "day", "hour", "cgroupsv2", "integer", "string",
    ];
}

pub use tables::*;
