//! The node's side of `sixhop explain`.

use std::net::Ipv6Addr;

use anyhow::Result;
use sixhop::Node;
use sixhop_proto::trace::Transit;
use sixhop_proto::trace::explanation::{Assumed, Content, Explanation};
use sixhop_proto::wire::address::{self, LINK_SCOPE};
use sixhop_proto::wire::ipv6::{Header, protocol};

use super::interfaces::{interface_id, interface_name};
use crate::output::failure::usage_error;
use crate::protocol::explain::{ExplainQuery, Incoming};
use crate::protocol::tool::ScopedAddress;

/// Determines the packet that `query` describes, and returns the engine's explanation for it.
pub fn explain(node: &Node, query: ExplainQuery) -> Result<Explanation> {
    let (stack, now) = node.engine();
    let ExplainQuery {
        destination: ScopedAddress { address: destination, zone },
        from,
        content,
        incoming,
    } = query;
    let protocol = content.protocol.or(content.icmp_type.map(|_| protocol::ICMP));
    if content.icmp_type.is_some() && protocol != Some(protocol::ICMP) {
        return Err(usage_error("--icmp-type needs --protocol icmp"));
    }
    let content = Content {
        protocol: protocol.unwrap_or(protocol::TCP),
        ports: (content.source_port.unwrap_or(0), content.port.unwrap_or(0)),
        length: incoming.size.unwrap_or(64),
        assumed: Assumed {
            icmp_type: content.icmp_type,
            state: content.ct_state,
            is_unfiltered: content.is_unfiltered,
        },
    };
    let id = |name: Option<&String>| name.map(|name| interface_id(stack, name)).transpose();
    let source_zone = from.as_ref().and_then(|from| from.zone.as_ref());
    let named = [id(incoming.ingress.as_ref())?, id(source_zone)?, id(zone.as_ref())?];
    let mut zones = named.into_iter().flatten();
    let zone = zones.next();
    if zones.any(|other| Some(other) != zone) {
        return Err(usage_error("--in and the addresses' zones must name the same interface"));
    }
    // A node with only one interface needs no zone.
    let only = || {
        let mut all = stack.interfaces();
        all.next().filter(|_| all.next().is_none()).map(|(id, _)| id)
    };
    let example = stack.interfaces().next().map_or("NAME".into(), |(_, name)| name);

    let is_own = |source: Ipv6Addr| {
        let is_there = |name: &str| {
            !source.is_unicast_link_local()
                || zone.is_none_or(|it| interface_name(stack, it) == name)
        };
        source.is_loopback()
            || stack.addresses(now).iter().any(|it| it.address == source && is_there(&it.interface))
    };
    let source = from.map(|from| from.address);
    let Some(source) = source.filter(|it| incoming.ingress.is_some() || !is_own(*it)) else {
        if incoming != Incoming::default() {
            return Err(usage_error(
                "those options describe an incoming packet: give another node's address with --from",
            ));
        }
        if destination.is_unspecified()
            || (address::is_internal(destination) && !destination.is_loopback())
        {
            return Err(usage_error(format!("{destination} is not an address on an IPv6 link")));
        }
        let mut scoped = [Some(destination), source].into_iter().flatten();
        let zone =
            match scoped.find(|it| address::needs_zone(*it) && address::scope(*it) <= LINK_SCOPE) {
                Some(it) => Some(zone.or_else(only).ok_or_else(|| {
                    usage_error(format!("{it} needs a zone: write it as {it}%{example}"))
                })?),
                None => zone,
            };
        return Ok(stack.explain_local_with(now, source, destination, zone, content));
    };

    let reverse_path = || {
        let back = address::is_unicast(source) && !address::needs_zone(source);
        let hop = back.then(|| stack.explain_local(now, None, source, None))?.next_hop?;
        interface_id(stack, &hop.interface).ok()
    };
    // The route to a stale subnet is the default route, but its hosts are still on their link.
    let stale = || stack.link_of_stale_subnet(source);
    let ingress = zone.or_else(only).or_else(stale).or_else(reverse_path).ok_or_else(|| {
        usage_error(format!(
            "no route shows the ingress interface of a packet from {source}: add --in {example}"
        ))
    })?;
    let transit = Transit {
        ingress,
        header: Header {
            source,
            destination,
            protocol: content.protocol,
            hop_limit: incoming.hop_limit.unwrap_or(64),
        },
        flow_label: incoming.flow_label.unwrap_or(0),
        ports: content.ports,
        length: content.length,
        assumed: content.assumed,
    };
    Ok(stack.explain_transit(now, transit))
}
