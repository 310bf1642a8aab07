//! The stateless DHCPv6 server of an advertising interface (RFC 8415 §6.1, RFC 7084 L-8). It answers
//! an Information-request with the name servers and the search list of the Router Advertisements.

use std::net::Ipv6Addr;

use sixhop_dhcp::wire::{Duid, Message, MessageType, SERVER_PORT, code};

use crate::{
    base::{fair_limiter::FairRateLimiter, time::Lifetime, token_bucket::TokenBucket},
    counters::{DropReason, Event},
    link::Context,
    wire::{ipv6, udp},
};

/// The requests per second, and in a burst, that one interface accepts.
const INFORMATION_REQUEST_RATE: u32 = 100;
/// The shortest Information Refresh Time (RFC 8415 §7.6).
const IRT_MINIMUM: Lifetime = Lifetime(600);
/// The most name servers in a Reply. They leave room for search domains in the minimum MTU.
const MAX_SERVERS_IN_REPLY: usize = 32;
/// The length of an option's code and length fields.
const OPTION_HEADER: usize = 4;

/// The server of one interface. It keeps nothing about its clients.
pub(crate) struct DhcpServer {
    limit: TokenBucket,
    /// Lets a real client's retransmission through while a flood exceeds `limit`.
    fair_limit: FairRateLimiter,
}

impl Default for DhcpServer {
    fn default() -> Self {
        Self {
            limit: TokenBucket::new(INFORMATION_REQUEST_RATE, INFORMATION_REQUEST_RATE),
            fair_limit: FairRateLimiter::new(INFORMATION_REQUEST_RATE, INFORMATION_REQUEST_RATE),
        }
    }
}

impl DhcpServer {
    /// Returns whether the interface runs the server.
    pub fn is_enabled(cx: &Context) -> bool {
        cx.is_router() && cx.config.advertise.as_ref().is_some_and(|it| it.dhcp_server)
    }

    /// Processes the payload of a datagram that `client` has sent to the servers' group and port.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        client: (Ipv6Addr, u16),
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let source =
            cx.link_local.filter(|_| Self::is_enabled(cx)).ok_or(DropReason::NoListener)?;
        let (address, port) = client;
        // The type is checked first, so that the traffic of a stateful server takes no tokens.
        if payload.first() != Some(&(MessageType::InformationRequest as u8)) {
            return Err(DropReason::DhcpNotServed);
        }
        // A client sends from its link-local address (RFC 8415 §17.1).
        if !address.is_unicast_link_local() || port == 0 {
            return Err(DropReason::BadSource);
        }
        if !(self.limit.take(cx.now)
            || self.fair_limit.admits(cx.now, &mut cx.rng, address, address))
        {
            return Err(DropReason::DhcpRateLimited);
        }
        let request = Message::parse(payload).map_err(|_| DropReason::DhcpMalformed)?;
        let reply = reply_to(cx, request)?;
        cx.count(Event::DhcpRepliesOut);
        cx.send_udp((source, SERVER_PORT), client, &reply.emit());
        Ok(())
    }
}

/// Returns the Reply to an Information-request (RFC 8415 §18.3.6).
fn reply_to(cx: &mut Context, request: Message) -> Result<Message, DropReason> {
    let duid = Duid::from_mac(cx.mac.0);
    // RFC 8415 §16.12.
    if request.has_ia() || request.server_id.is_some_and(|it| it != duid) {
        return Err(DropReason::DhcpUnexpected);
    }
    let config = cx.config.advertise.as_ref().ok_or(DropReason::NoListener)?;
    let (dns_lifetime, search_lifetime) = (config.dns_lifetime, config.lifetime_of_search());
    let servers = if dns_lifetime == Lifetime::ZERO { &[] } else { cx.dns_servers() };
    let names = if search_lifetime == Lifetime::ZERO { &[] } else { cx.search_list() };
    // After an empty Reply the client would not ask again for ten minutes. Without a Reply it keeps
    // retransmitting, and gets the name servers soon after the uplink has learned them.
    let lifetimes = [(servers.len(), dns_lifetime), (names.len(), search_lifetime)];
    let shortest = lifetimes.into_iter().filter(|(count, _)| *count > 0).map(|(_, it)| it).min();
    let refresh_time = shortest.ok_or(DropReason::DhcpNotServed)?.max(IRT_MINIMUM);

    let wants = |option| request.requested.contains(&option);
    let servers = if wants(code::DNS_SERVERS) { servers } else { &[] };
    let names = if wants(code::SEARCH_LIST) { names } else { &[] };
    let mut reply = Message {
        client_id: request.client_id,
        server_id: Some(duid),
        dns_servers: servers.iter().copied().take(MAX_SERVERS_IN_REPLY).collect(),
        information_refresh_time: Some(refresh_time.0),
        ..Message::new(MessageType::Reply, request.transaction)
    };
    let mut length = ipv6::HEADER + udp::HEADER + reply.emit().len() + OPTION_HEADER;
    let fits = |name: &&String| {
        // The encoding has a length byte before the first label, and an empty label at the end.
        length += name.len() + 2;
        length <= cx.mtu().into()
    };
    reply.search_list = names.iter().take_while(fits).cloned().collect();
    if reply.dns_servers.len() < servers.len() || reply.search_list.len() < names.len() {
        cx.warn(format_args!("DHCPv6: not all name servers and search domains fit in a Reply"));
    }
    Ok(reply)
}
