//! The table of tracked connections.

use std::net::Ipv6Addr;

use sixhop::report::{Conntrack, TrackedConnection};

use super::{Table, count_of, grouped, row, span, variant_name};

/// The protocols that have a name. The first name of a number is the one that is printed.
pub const PROTOCOLS: [(&str, u8); 9] = [
    ("tcp", 6),
    ("udp", 17),
    ("icmp", 58),
    ("icmpv6", 58),
    ("dccp", 33),
    ("gre", 47),
    ("esp", 50),
    ("sctp", 132),
    ("udplite", 136),
];

pub fn connections(report: &Conntrack) -> String {
    if !report.tracking {
        return "connections are not tracked: no rule matches on `ct`, and no interface has \
                inbound = \"established\"\n"
            .into();
    }
    let mut text = String::new();
    if !report.connections.is_empty() {
        let headings = ["PROTOCOL", "SOURCE", "DESTINATION", "STATE", ">EXPIRES", "NOTES"];
        text = Table::new(headings).render(report.connections.iter().map(connection));
    }
    let (listed, matched) = (report.connections.len(), count_of(report.matched, "connection"));
    let shown = match listed < report.matched {
        true => format!("{} of {matched} listed (see --limit)", grouped(listed as u64)),
        false => matched,
    };
    let [count, limit] = [report.count, report.limit].map(|it| grouped(it as u64));
    format!("{text}{shown}; the table holds {count} of at most {limit}\n")
}

fn connection(it: &TrackedConnection) -> [String; 6] {
    let named = PROTOCOLS.iter().find(|(_, number)| *number == it.protocol);
    let end = |address: Ipv6Addr, port: Option<u16>| match port {
        Some(port) => format!("[{address}]:{port}"),
        None => address.to_string(),
    };
    let notes = [it.identifier.map(|id| format!("id {id}")), it.assured.then(|| "assured".into())];
    row![
        named.map_or(it.protocol.to_string(), |(name, _)| (*name).into()),
        end(it.source, it.source_port),
        end(it.destination, it.destination_port),
        variant_name(it.state),
        span(it.expires_seconds),
        Vec::from_iter(notes.into_iter().flatten()).join(", "),
    ]
}
