//! `sixhop explain`: the question, and how the node puts it to its engine.

mod text;

use std::net::Ipv6Addr;

use anyhow::Result;
use clap::{Args, value_parser};
use serde::{Deserialize, Serialize};
use sixhop::{Node, Role, report::Status};
use sixhop_proto::observe::Transit;
use sixhop_proto::observe::explanation::{Explanation, Outcome};
use sixhop_proto::wire::address::{self, LINK_SCOPE};
use sixhop_proto::wire::ipv6::{Header, protocol};

use super::{filter::protocol_number, interface_id};
use crate::control::{Client, Request, tool::Host};
use crate::failure::wrong_call;
use crate::show::Format;

#[derive(Debug, Args, Serialize, Deserialize)]
#[command(after_help = "Examples:\n  sixhop explain 2001:db8::7\n  sixhop explain fe80::2%lan\n  \
    sixhop explain 2001:db8::7 --from 2001:db8:1::9 --size 1500")]
pub struct Question {
    /// The destination. A link-local one may need its interface: fe80::2%lan
    #[arg(value_name = "ADDRESS", value_parser = host)]
    destination: Host,
    /// The source. Unless it is the node's own, the packet is one that comes in
    #[arg(long, value_name = "ADDRESS", value_parser = host)]
    from: Option<Host>,
    #[command(flatten)]
    incoming: Incoming,
}

#[derive(Debug, Default, PartialEq, Args, Serialize, Deserialize)]
#[command(next_help_heading = "A packet that comes in")]
struct Incoming {
    /// Where it comes in [default: the interface that leads to its source]
    #[arg(long = "in", value_name = "NAME")]
    ingress: Option<String>,
    /// Its flow label, which chooses among equal-cost paths [default: 0]
    #[arg(long, value_name = "LABEL", value_parser = flow_label)]
    flow_label: Option<u32>,
    /// Its TCP or UDP source port. Without a flow label, the ports choose [default: 0]
    #[arg(long, value_name = "PORT")]
    source_port: Option<u16>,
    /// Its destination port [default: 0]
    #[arg(long)]
    port: Option<u16>,
    /// Its upper layer: tcp, udp, icmp or a number [default: tcp]
    #[arg(long, value_parser = protocol_number)]
    protocol: Option<u8>,
    /// Its length, with the IPv6 header [default: 64]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u16).range(44..))]
    size: Option<u16>,
    /// Its hop limit [default: 64]
    #[arg(long, value_name = "HOPS")]
    hop_limit: Option<u8>,
}

fn host(text: &str) -> Result<Host, &'static str> {
    let (address, zone) = text.split_once('%').map_or((text, None), |(it, zone)| (it, Some(zone)));
    let address =
        address.parse().map_err(|_| "write an IPv6 address, such as 2001:db8::1 or fe80::1%lan")?;
    Ok(Host { address, zone: zone.map(String::from) })
}

/// tcpdump and Wireshark show it in hexadecimal.
fn flow_label(text: &str) -> Result<u32, &'static str> {
    let label = text.strip_prefix("0x").map_or(text.parse(), |it| u32::from_str_radix(it, 16));
    label.ok().filter(|label| *label <= 0xf_ffff).ok_or("write a number up to 0xfffff")
}

pub fn ask(question: Question, client: &Client, format: Format) -> Result<()> {
    let is_plain = question.from.is_none() && format == Format::Text;
    let explanation: Explanation = client.ask(&Request::Explain(question.into()))?;
    let may_mean_transit = is_plain
        && !address::needs_zone(explanation.destination)
        && explanation.outcome != Outcome::Delivered
        && client.ask::<Status>(&Request::Status)?.role == Role::Router;
    let hint = if may_mean_transit { "For a packet in transit, add --from SOURCE.\n" } else { "" };
    format.print(&explanation, || text::of(&explanation) + hint)
}

/// The node's side.
pub fn answer(node: &Node, question: Question) -> Result<Explanation> {
    let (stack, now) = node.engine();
    let Question { destination: Host { address: destination, zone }, from, incoming } = question;
    let id = |name: Option<&String>| name.map(|name| interface_id(stack, name)).transpose();
    let source_zone = from.as_ref().and_then(|from| from.zone.as_ref());
    let named = [id(incoming.ingress.as_ref())?, id(source_zone)?, id(zone.as_ref())?];
    let mut zones = named.into_iter().flatten();
    let zone = zones.next();
    if zones.any(|other| Some(other) != zone) {
        return Err(wrong_call("--in and the addresses' zones must name the same interface"));
    }
    // With one interface there is nothing to say.
    let only = || {
        let mut all = stack.interfaces();
        all.next().filter(|_| all.next().is_none()).map(|(id, _)| id)
    };
    let example = stack.interfaces().next().map_or("NAME", |(_, name)| name);

    let is_own = |source: Ipv6Addr| {
        let is_there = |name: &str| {
            !source.is_unicast_link_local()
                || zone.is_none_or(|it| super::interface_name(stack, it) == name)
        };
        source.is_loopback()
            || stack.addresses(now).iter().any(|it| it.address == source && is_there(&it.interface))
    };
    let source = from.map(|from| from.address);
    let Some(source) = source.filter(|it| incoming.ingress.is_some() || !is_own(*it)) else {
        if incoming != Incoming::default() {
            return Err(wrong_call(
                "those options describe a packet that comes in: give another node's address with --from",
            ));
        }
        if destination.is_unspecified()
            || (address::is_internal(destination) && !destination.is_loopback())
        {
            return Err(wrong_call(format!("{destination} is not an address on an IPv6 link")));
        }
        let mut scoped = [Some(destination), source].into_iter().flatten();
        let zone =
            match scoped.find(|it| address::needs_zone(*it) && address::scope(*it) <= LINK_SCOPE) {
                Some(it) => Some(zone.or_else(only).ok_or_else(|| {
                    wrong_call(format!("{it} needs a zone: write it as {it}%{example}"))
                })?),
                None => zone,
            };
        return Ok(stack.explain_own(now, source, destination, zone));
    };

    let way_back = || {
        let back = address::is_unicast(source) && !address::needs_zone(source);
        let hop = back.then(|| stack.explain_own(now, None, source, None))?.next_hop?;
        interface_id(stack, &hop.interface).ok()
    };
    let ingress = zone.or_else(only).or_else(way_back).ok_or_else(|| {
        wrong_call(format!(
            "no route shows where a packet from {source} comes in: add --in {example}"
        ))
    })?;
    let transit = Transit {
        ingress,
        header: Header {
            source,
            destination,
            protocol: incoming.protocol.unwrap_or(protocol::TCP),
            hop_limit: incoming.hop_limit.unwrap_or(64),
        },
        flow_label: incoming.flow_label.unwrap_or(0),
        ports: (incoming.source_port.unwrap_or(0), incoming.port.unwrap_or(0)),
        length: incoming.size.unwrap_or(64),
    };
    Ok(stack.explain_transit(now, transit))
}
