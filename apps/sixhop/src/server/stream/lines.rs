//! Formats traces and neighbor changes as text, and as JSON whose fields are stable.

use std::fmt::{self, Display};
use std::io::Write;
use std::net::Ipv6Addr;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde::Serialize;
use sixhop::report::{NeighborState, RouteKind};
use sixhop::{Mac, Prefix};
use sixhop_proto::counters::Origin;
use sixhop_proto::trace::explanation::{FilterDecision, Outcome, Why};
use sixhop_proto::trace::{Change, PacketTrace, Summary, Verdict};
use sixhop_proto::{Stack, config::InterfaceId};

use crate::output::{filter, packets, printable, variant_name};
use crate::server::interfaces::interface_name;

pub fn write(record: &(impl Serialize + Display), json: bool, part: &mut Vec<u8>) -> Result<()> {
    if json {
        serde_json::to_writer(&mut *part, record)?;
        part.push(b'\n');
    } else {
        write!(part, "{record}")?;
    }
    Ok(())
}

/// A time in RFC 3339 format, in UTC. The text form shows only the time of day.
#[derive(Serialize)]
struct Time(String);

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(humantime::format_rfc3339_micros(time).to_string())
    }
}

impl Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.split(['T', 'Z']).nth(1).unwrap_or_default())
    }
}

#[derive(Serialize)]
pub struct NeighborChange {
    time: Time,
    interface: String,
    address: Ipv6Addr,
    from: Option<NeighborState>,
    to: Option<NeighborState>,
    old_mac: Option<Mac>,
    mac: Option<Mac>,
    cause: Why,
}

impl NeighborChange {
    pub fn new(
        stack: &Stack,
        time: SystemTime,
        (interface, address): (InterfaceId, Ipv6Addr),
        change: Change,
    ) -> Self {
        let Change { from, to, old_mac, mac, cause, .. } = change;
        let interface = interface_name(stack, interface);
        Self { time: time.into(), interface, address, from, to, old_mac, mac, cause: cause.into() }
    }
}

impl Display for NeighborChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { time, address, cause, .. } = self;
        let neighbor = format!("{address} on {}", printable(&self.interface));
        let (states, mac) =
            (packets::states(self.from, self.to), packets::new_mac(self.old_mac, self.mac));
        writeln!(f, "{time}  {neighbor:34}  {states:22}  {}{mac}", cause.meaning)
    }
}

#[derive(Serialize)]
pub struct Trace {
    time: Time,
    worker: usize,
    own: bool,
    fast_lane: bool,
    packet: Option<Packet>,
    received: Option<Received>,
    route: Option<Route>,
    egress: Option<String>,
    egress_vlan: Option<u16>,
    next_hop: Option<Ipv6Addr>,
    redirected_from: Option<Ipv6Addr>,
    queued_milliseconds: Option<f64>,
    to_mac: Option<Mac>,
    outcome: Outcome,
    mirrored: bool,
    dropped: Option<Why>,
    error: Option<(u8, u8)>,
    filter: Vec<FilterDecision>,
}

#[derive(Serialize)]
struct Packet {
    source: Ipv6Addr,
    destination: Ipv6Addr,
    protocol: Option<u8>,
    ports: Option<(u16, u16)>,
    icmp: Option<(u8, u8)>,
    length: usize,
    hop_limit: u8,
    flow_label: u32,
    fragment: bool,
    content: String,
}

#[derive(Serialize)]
struct Received {
    interface: String,
    vlan: Option<u16>,
    from_mac: Mac,
    to_mac: Mac,
    ether_type: u16,
    length: usize,
}

#[derive(Serialize)]
struct Route {
    prefix: Prefix,
    kind: RouteKind,
    paths: u8,
}

impl Trace {
    pub fn new(stack: &Stack, time: SystemTime, trace: &PacketTrace) -> Self {
        let received = trace.arrived.map(|it| Received {
            interface: interface_name(stack, it.interface),
            vlan: it.vlan(),
            from_mac: it.from(),
            to_mac: it.to(),
            ether_type: it.ether_type(),
            length: it.length,
        });
        let route = trace.route.zip(trace.packet).and_then(|(route, packet)| {
            let prefix = Prefix::new(packet.destination, route.length)?;
            Some(Route { prefix, kind: route.kind, paths: route.paths.unwrap_or(1) })
        });
        Self {
            time: time.into(),
            worker: trace.worker,
            own: trace.origin == Origin::Local,
            fast_lane: trace.fast,
            packet: trace.packet.as_ref().map(Packet::new),
            received,
            route,
            egress: trace.egress.map(|id| interface_name(stack, id)),
            egress_vlan: trace.egress.and_then(|id| stack.vlan(id)),
            next_hop: trace.next_hop,
            redirected_from: trace.redirected_from,
            queued_milliseconds: trace
                .waited_until
                .map(|end| (end - trace.began).as_micros() as f64 / 1000.0),
            to_mac: trace.frame.map(|(mac, _)| mac),
            outcome: match trace.verdict {
                Verdict::Sent => Outcome::Sent,
                Verdict::Delivered => Outcome::Delivered,
                Verdict::Dropped(_) => Outcome::Dropped,
            },
            mirrored: trace.mirrored,
            dropped: trace.drop_reason().map(Why::from),
            error: trace.error.map(|error| (error.kind, error.code)),
            filter: stack.describe_decisions(&trace.decisions),
        }
    }

    fn heading(&self) -> String {
        match (&self.packet, &self.received) {
            (Some(it), _) => {
                let Packet { source, destination, content, length, .. } = it;
                // A locally originated packet without a route never got a hop limit.
                let has_header = it.hop_limit != 0 || !self.own;
                let hop_limit = has_header.then(|| format!(", hop limit {}", it.hop_limit));
                let label =
                    (it.flow_label != 0).then(|| format!(", flow label {:#x}", it.flow_label));
                let details: String = hop_limit.into_iter().chain(label).collect();
                format!("{source} > {destination}  {content}, {length} bytes{details}")
            }
            (None, Some(it)) => {
                format!("a frame of type {:#06x}, {} bytes", it.ether_type, it.length)
            }
            (None, None) => "a frame".into(),
        }
    }

    /// Returns each stage that the packet passed, and what happened there.
    fn stages(&self) -> impl Iterator<Item = (&'static str, String)> {
        let (worker, egress) = (self.worker, self.egress.as_deref().unwrap_or_default());
        let start = match &self.received {
            Some(Received { interface, vlan, from_mac, to_mac, .. }) => {
                let interface = packets::with_vlan(interface, *vlan);
                let path = if self.fast_lane { "fast" } else { "slow" };
                (
                    "received",
                    format!(
                        "on {interface} from {from_mac} to {to_mac}, worker {worker}, {path} path"
                    ),
                )
            }
            None if self.own => ("created", format!("by the node itself, worker {worker}")),
            None => ("received", "before the trace began".into()),
        };
        let route = self.route.as_ref().map(|Route { prefix, kind, paths }| match paths {
            1 => format!("{prefix} {}", variant_name(kind)),
            _ => format!("{prefix}, one of {paths} ECMP paths"),
        });
        let next_hop = self.next_hop.map(|next_hop| match self.redirected_from {
            Some(router) => format!("{next_hop} on {egress}, redirected from {router}"),
            None => format!("{next_hop} on {egress}"),
        });
        let queued = self.queued_milliseconds.map(|time| {
            let time = match time {
                ..0.1 => "a moment".into(),
                _ => packets::duration(Duration::from_secs_f64(time / 1000.0)),
            };
            format!("for {time}, while its next hop was solicited")
        });
        let to = self
            .to_mac
            .map(|mac| format!("on {} to {mac}", packets::with_vlan(egress, self.egress_vlan)));
        let is_fragment = self.packet.as_ref().is_some_and(|it| it.fragment);
        let (handed, end) = match (&self.dropped, to) {
            (Some(Why { name, meaning }), to) => (to, ("dropped", format!("{name}: {meaning}"))),
            (None, Some(to)) => (None, ("sent", to)),
            (None, None) if self.mirrored => {
                (None, ("delivered", "to the kernel, through the kernel interface".into()))
            }
            (None, None) if is_fragment => {
                (None, ("delivered", "to the node itself, for reassembly".into()))
            }
            (None, None) => (None, ("delivered", "to the node itself".into())),
        };
        let error = self
            .error
            .map(|(kind, code)| ("answered", format!("with {}", packets::icmp(kind, code))));
        let hooks = self.filter.iter().map(|it| ("filter", Some(filter::decision(it))));
        let middle = [("route", route), ("next hop", next_hop)].into_iter().chain(hooks);
        let middle = middle.chain([("queued", queued), ("egress", handed)]);
        let middle = middle.filter_map(|(stage, text)| Some((stage, text?)));
        [start].into_iter().chain(middle).chain([end]).chain(error)
    }
}

impl Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}  {}", self.time, self.heading())?;
        self.stages().try_for_each(|(stage, text)| writeln!(f, "  {stage:9}  {}", printable(&text)))
    }
}

impl Packet {
    fn new(packet: &Summary) -> Self {
        let Summary {
            source, destination, protocol, length, hop_limit, flow_label, fragment, ..
        } = *packet;
        let (ports, icmp, content) = (packet.ports(), packet.icmp(), packets::content(packet));
        Self {
            source,
            destination,
            protocol,
            ports,
            icmp,
            length,
            hop_limit,
            flow_label,
            fragment,
            content,
        }
    }
}
