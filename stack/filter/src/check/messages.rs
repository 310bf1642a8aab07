//! The messages that a node needs, and what goes wrong without each.

use super::{CheckedInterface, Direction};

/// A kind of message that the rules must let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Message {
    /// RFC 4861 §4.3
    NeighborSolicitation,
    /// RFC 4861 §4.4
    NeighborAdvertisement,
    /// RFC 4861 §4.1
    RouterSolicitation,
    /// RFC 4861 §4.2
    RouterAdvertisement,
    /// RFC 3810 §5.1
    MldQuery,
    /// RFC 3810 §5.2
    MldReport,
    /// RFC 4443 §3.2
    PacketTooBig,
    /// A DHCPv6 message from a client (RFC 8415 §7.2).
    DhcpRequest,
    /// A DHCPv6 message from a server.
    DhcpReply,
}

impl Message {
    /// Returns the link-local messages that an interface must send and receive (RFC 4890 §4.4.1).
    pub(super) fn needed_on(it: &CheckedInterface) -> impl Iterator<Item = (Direction, Self)> {
        use Direction::{Incoming, Outgoing};
        [
            (true, Incoming, Self::NeighborSolicitation),
            (true, Outgoing, Self::NeighborSolicitation),
            (true, Incoming, Self::NeighborAdvertisement),
            (true, Outgoing, Self::NeighborAdvertisement),
            (true, Incoming, Self::MldQuery),
            (true, Outgoing, Self::MldReport),
            (it.advertises, Incoming, Self::RouterSolicitation),
            (it.advertises, Outgoing, Self::RouterAdvertisement),
            (it.accepts_advertisements, Outgoing, Self::RouterSolicitation),
            (it.accepts_advertisements, Incoming, Self::RouterAdvertisement),
            (it.has_dhcp_client, Outgoing, Self::DhcpRequest),
            (it.has_dhcp_client, Incoming, Self::DhcpReply),
        ]
        .into_iter()
        .filter_map(|(is_needed, direction, message)| is_needed.then_some((direction, message)))
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::NeighborSolicitation => "Neighbor Solicitations",
            Self::NeighborAdvertisement => "Neighbor Advertisements",
            Self::RouterSolicitation => "Router Solicitations",
            Self::RouterAdvertisement => "Router Advertisements",
            Self::MldQuery => "MLD queries",
            Self::MldReport => "MLD reports",
            Self::PacketTooBig => "Packet Too Big messages",
            Self::DhcpRequest => "DHCPv6 requests",
            Self::DhcpReply => "DHCPv6 replies",
        }
    }

    pub(super) fn consequence(self) -> &'static str {
        match self {
            Self::NeighborSolicitation | Self::NeighborAdvertisement => "Neighbor Discovery fails",
            Self::RouterSolicitation => "hosts wait for the next periodic Router Advertisement",
            Self::RouterAdvertisement => "hosts learn no router or prefix",
            Self::MldQuery | Self::MldReport => {
                "a switch with MLD snooping stops delivering Neighbor Solicitations"
            }
            Self::PacketTooBig => "connections stall on paths with a smaller MTU",
            Self::DhcpRequest | Self::DhcpReply => "the DHCPv6 client gets no lease",
        }
    }

    /// Returns the match of nftables that selects the message.
    pub(super) fn rule(self) -> &'static str {
        match self {
            Self::NeighborSolicitation => "icmpv6 type nd-neighbor-solicit",
            Self::NeighborAdvertisement => "icmpv6 type nd-neighbor-advert",
            Self::RouterSolicitation => "icmpv6 type nd-router-solicit",
            Self::RouterAdvertisement => "icmpv6 type nd-router-advert",
            Self::MldQuery => "icmpv6 type mld-listener-query",
            Self::MldReport => "icmpv6 type { mld-listener-report, mld2-listener-report }",
            Self::PacketTooBig => "icmpv6 type packet-too-big",
            Self::DhcpRequest => "udp dport dhcpv6-server",
            Self::DhcpReply => "udp dport dhcpv6-client",
        }
    }
}
