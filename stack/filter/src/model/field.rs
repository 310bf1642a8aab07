//! The properties of a packet that a rule can match.

/// A property of a packet. Its value is an unsigned number, or an interface.
///
/// A field can be *absent*, such as the ports of a truncated packet. A match on an absent field
/// ends the rule, even if the match is negated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Field {
    /// `iif` and `iifname`. Where there is no such interface, the name is empty.
    InputInterface,
    /// `oif` and `oifname`. Where there is no such interface, the name is empty.
    OutputInterface,
    /// `meta l4proto`: the protocol behind the extension headers.
    Protocol,
    /// `meta length`: the packet's length with its IPv6 header.
    Length,
    /// `meta pkttype`: one of [`packet_type`].
    PacketType,
    /// Bits of the packet, counted from the start of the IPv6 header (`ip6 ...`, `@nh`).
    Network(Span),
    /// Bits of the transport header, whatever its protocol (`tcp ...`, `th ...`, `@th`).
    Transport(Span),
    /// Bits of the first extension header of this type (`frag id`, `rt type`).
    Extension(u8, Span),
    /// 1 if the packet has an extension header of this type, and otherwise 0 (`exthdr frag exists`).
    HasExtension(u8),
    /// Bits of the first TCP option of this kind, counted from its kind (`tcp option maxseg size`).
    TcpOption(u8, Span),
    /// 1 if the packet is TCP and has an option of this kind, and otherwise 0.
    HasTcpOption(u8),
    /// `ct state`: exactly one bit of [`ct_state`].
    CtState,
    /// `ct status`: bits of [`ct_status`]. It is absent if the packet has no connection.
    CtStatus,
    /// `ct direction`: one of [`ct_direction`]. It is absent if the packet has no connection.
    CtDirection,
    /// The result of a route lookup.
    Fib(Fib),
}

impl Field {
    /// `ip6 dscp`
    pub const DSCP: Self = Self::Network(Span::new(4, 6));
    /// `ip6 ecn`
    pub const ECN: Self = Self::Network(Span::new(10, 2));
    /// `ip6 flowlabel`
    pub const FLOW_LABEL: Self = Self::Network(Span::new(12, 20));
    /// `ip6 length`
    pub const PAYLOAD_LENGTH: Self = Self::Network(Span::new(32, 16));
    /// `ip6 nexthdr`
    pub const NEXT_HEADER: Self = Self::Network(Span::new(48, 8));
    /// `ip6 hoplimit`
    pub const HOP_LIMIT: Self = Self::Network(Span::new(56, 8));
    /// `ip6 saddr`
    pub const SOURCE: Self = Self::Network(Span::new(64, 128));
    /// `ip6 daddr`
    pub const DESTINATION: Self = Self::Network(Span::new(192, 128));
    /// `th sport`
    pub const SOURCE_PORT: Self = Self::Transport(Span::new(0, 16));
    /// `th dport`
    pub const DESTINATION_PORT: Self = Self::Transport(Span::new(16, 16));
    /// `tcp flags`
    pub const TCP_FLAGS: Self = Self::Transport(Span::new(104, 8));
    /// `icmpv6 type`
    pub const ICMP_TYPE: Self = Self::Transport(Span::new(0, 8));
    /// `icmpv6 code`
    pub const ICMP_CODE: Self = Self::Transport(Span::new(8, 8));
    /// `frag frag-off`, in units of 8 bytes.
    pub const FRAGMENT_OFFSET: Self = Self::Extension(44, Span::new(16, 13));
    /// `frag more-fragments`
    pub const MORE_FRAGMENTS: Self = Self::Extension(44, Span::new(31, 1));
    /// `frag id`
    pub const FRAGMENT_ID: Self = Self::Extension(44, Span::new(32, 32));

    /// Returns whether the value is an interface, which is matched with [`Value::Name`].
    ///
    /// [`Value::Name`]: super::Value::Name
    pub fn is_interface(self) -> bool {
        matches!(
            self,
            Self::InputInterface
                | Self::OutputInterface
                | Self::Fib(Fib { result: FibResult::Interface, .. })
        )
    }

    /// Returns the largest value of a numeric field.
    pub fn max(self) -> u128 {
        match self {
            Self::Network(span)
            | Self::Transport(span)
            | Self::Extension(_, span)
            | Self::TcpOption(_, span) => u128::MAX >> (128 - span.bits.clamp(1, 128)),
            Self::Protocol | Self::PacketType | Self::CtState => 0xff,
            Self::HasExtension(_) | Self::HasTcpOption(_) | Self::CtDirection => 1,
            Self::Fib(Fib { result: FibResult::Exists, .. }) => 1,
            _ => u32::MAX.into(),
        }
    }
}

/// A run of bits in a header, read as a big-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    /// The number of bits before the first one.
    pub offset: u16,
    /// The number of bits, from 1 to 128. They must lie within 16 bytes.
    pub bits: u8,
}

impl Span {
    /// Returns the span of `bits` bits from bit `offset`.
    pub const fn new(offset: u16, bits: u8) -> Self {
        Self { offset, bits }
    }

    /// Returns whether the span, in an IPv6 header, has a bit of the hop limit.
    pub(crate) fn covers_hop_limit(self) -> bool {
        self.offset < 64 && self.offset + u16::from(self.bits) > 56
    }
}

/// A field after an AND with a mask: the left side of a match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Operand {
    /// The field.
    pub field: Field,
    /// The mask, which is all ones if the rule has none. An interface ignores it.
    pub mask: u128,
}

impl From<Field> for Operand {
    fn from(field: Field) -> Self {
        Self { field, mask: u128::MAX }
    }
}

/// A `fib` expression, such as `fib saddr . iif oif`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fib {
    /// The address to look up.
    pub address: FibAddress,
    /// The interface that the lookup is restricted to.
    pub interface: Option<FibInterface>,
    /// The part of the result that is matched.
    pub result: FibResult,
}

/// The address that a `fib` expression looks up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FibAddress {
    /// `saddr`
    Source,
    /// `daddr`
    Destination,
}

/// The interface that a `fib` expression is restricted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FibInterface {
    /// `iif`
    Input,
    /// `oif`
    Output,
}

/// What a `fib` expression returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FibResult {
    /// 1 if there is an output interface, and otherwise 0 (`oif exists`, `oif missing`, `oif 0`).
    Exists,
    /// The output interface (`oif`, `oifname`), whose name is empty if there is none.
    Interface,
    /// One of [`address_type`] (`type`).
    Type,
}

/// Defines a module of Linux's constants, each documented by its keyword in nftables.
macro_rules! constants {
    ($(#[$doc:meta])* $module:ident: $type:ty { $($name:ident = $value:expr, $keyword:literal;)* }) => {
        $(#[$doc])*
        pub mod $module {
            $(#[doc = concat!("`", $keyword, "`")] pub const $name: $type = $value;)*
        }
    };
}

constants! {
    /// The values of [`Field::CtState`].
    ct_state: u8 {
        INVALID = 1, "invalid";
        ESTABLISHED = 2, "established";
        RELATED = 4, "related";
        NEW = 8, "new";
        UNTRACKED = 64, "untracked";
    }
}

constants! {
    /// The bits of [`Field::CtStatus`].
    ct_status: u16 {
        EXPECTED = 1, "expected";
        SEEN_REPLY = 2, "seen-reply";
        ASSURED = 4, "assured";
        CONFIRMED = 8, "confirmed";
        SNAT = 16, "snat";
        DNAT = 32, "dnat";
        DYING = 512, "dying";
    }
}

constants! {
    /// The values of [`Field::CtDirection`].
    ct_direction: u8 {
        ORIGINAL = 0, "original";
        REPLY = 1, "reply";
    }
}

constants! {
    /// The values of [`Field::PacketType`].
    packet_type: u8 {
        HOST = 0, "host";
        BROADCAST = 1, "broadcast";
        MULTICAST = 2, "multicast";
        OTHER = 3, "other";
    }
}

constants! {
    /// The values of [`FibResult::Type`].
    address_type: u8 {
        UNSPEC = 0, "unspec";
        UNICAST = 1, "unicast";
        LOCAL = 2, "local";
        BROADCAST = 3, "broadcast";
        ANYCAST = 4, "anycast";
        MULTICAST = 5, "multicast";
        BLACKHOLE = 6, "blackhole";
        UNREACHABLE = 7, "unreachable";
        PROHIBIT = 8, "prohibit";
    }
}
