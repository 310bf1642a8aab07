//! The text of `sixhop explain`: first the outcome, and then each step with its reason.

use std::time::Duration;

use sixhop::report::{Path, RouteKind, RouteOrigin};
use sixhop::{Prefix, report::AddressState};
use sixhop_proto::trace::explanation::{Explanation, NextHop, Outcome, Source};

use crate::output::packets::{self, duration};
use crate::output::{Table, count_of, filter, printable, row, span, variant_name};

/// The number of rejected source addresses that the text shows. JSON has all of them.
const MAX_ALTERNATIVES: usize = 4;

pub fn of(it: &Explanation) -> String {
    let steps = [
        ("address", own_address(it)),
        ("group", group(it)),
        ("source", it.source.iter().filter(|_| it.ingress.is_none()).flat_map(source).collect()),
        ("route", route(it)),
        ("next hop", it.next_hop.iter().flat_map(next_hop).collect()),
        (if it.ingress.is_some() { "link MTU" } else { "path MTU" }, mtu(it)),
        ("neighbor", neighbor(it)),
        ("history", history(it)),
        ("ct state", it.connection_state.iter().map(variant_name).collect()),
        ("filter", it.filter.iter().map(filter::decision).collect()),
        ("dropped", dropped(it)),
    ];
    let rows = steps.into_iter().flat_map(|(name, lines): (_, Vec<String>)| {
        (0..)
            .zip(lines)
            .map(move |(place, line)| row!["", if place == 0 { name } else { "" }, line])
    });
    format!("{}\n{}", printable(&outcome(it)), Table::without_headings().render(rows))
}

fn outcome(it: &Explanation) -> String {
    let packet = match (&it.ingress, &it.source) {
        (Some(ingress), Some(source)) => {
            let ingress = packets::with_vlan(ingress, it.ingress_vlan);
            format!(
                "A packet from {} to {} that comes in on {ingress}",
                source.address, it.destination
            )
        }
        _ => format!("The node's own packet to {}", it.destination),
    };
    let verdict = match (it.outcome, &it.next_hop, &it.dropped) {
        (_, _, Some(reason)) => format!("is dropped: {}", reason.name),
        (Outcome::Delivered, ..) | (_, None, _) => "is delivered to the node itself".into(),
        (_, Some(NextHop { interface, address, mac: None, .. }), _) => {
            let interface = packets::with_vlan(interface, it.egress_vlan);
            format!("waits until {address} on {interface} answers a solicitation")
        }
        (_, Some(NextHop { interface, address, mac: Some(mac), .. }), _) => {
            let via =
                if *address == it.destination { String::new() } else { format!(" via {address}") };
            format!("leaves by {}{via}, to {mac}", packets::with_vlan(interface, it.egress_vlan))
        }
    };
    format!("{packet} {verdict}.")
}

fn own_address(it: &Explanation) -> Vec<String> {
    let line = it.own_address.as_ref().map(|own| {
        let unusable = match own.state {
            AddressState::Tentative => ": not in use until it is known to be unique",
            AddressState::Duplicate => ": not in use, since another node has it",
            _ => "",
        };
        format!(
            "the node's own on {}, {}, {}{unusable}",
            own.interface,
            variant_name(own.origin),
            variant_name(own.state)
        )
    });
    Vec::from_iter(line)
}

fn group(it: &Explanation) -> Vec<String> {
    let line = it.member.map(|member| match (member, it.ingress.is_some()) {
        (true, true) => "the node is a member on this link",
        (true, false) => "the node is a member on this link, and receives what its sockets send",
        (false, true) => "the node is not a member on this link, and forwards no multicast",
        (false, false) => "the node is not a member on this link",
    });
    Vec::from_iter(line.map(String::from))
}

fn source(source: &Source) -> Vec<String> {
    let Source { address, chosen, others } = source;
    let mut lines = vec![match (chosen, others.is_empty()) {
        (false, _) => format!("{address}, as given"),
        (true, true) => format!("{address}, the only candidate"),
        (true, false) => format!("{address}, chosen by RFC 6724"),
    }];
    let alternatives = others.iter().take(MAX_ALTERNATIVES);
    lines.extend(
        alternatives.map(|it| format!("  preferred over {}: {}", it.address, it.lost_to.meaning)),
    );
    lines.extend(
        (others.len() > MAX_ALTERNATIVES)
            .then(|| format!("  and {} more", others.len() - MAX_ALTERNATIVES)),
    );
    lines
}

fn route(it: &Explanation) -> Vec<String> {
    let has_no_route = it.dropped.as_ref().is_some_and(|reason| reason.name == "no_route");
    let Some(route) = &it.route else {
        let none = match it.ingress {
            Some(_) => "no route in the table matches",
            None => "no route matches, in the table or from a Router Advertisement",
        };
        return Vec::from_iter(has_no_route.then(|| none.into()));
    };
    // A metric is worth showing only where it has decided something.
    let metric = |metric: Option<u32>| {
        let metric = metric.filter(|_| !route.standby.is_empty());
        metric.map(|it| format!(", metric {it}")).unwrap_or_default()
    };
    let chosen = describe(route.prefix, route.kind, route.origin, &route.paths);
    let mut lines = vec![chosen + &metric(route.metric)];
    if route.foreign {
        lines.push("  it leads to a device or a tunnel that sixhop does not have".into());
    }
    lines.extend(route.mtu.map(|mtu| format!("  it limits packets to {mtu} bytes")));
    lines.extend(route.expires_seconds.map(|seconds| format!("  it expires in {}", span(seconds))));
    if has_no_route {
        lines.push("  but its interface is not the one that the zone names".into());
    }
    for it_path in route.paths.iter().filter(|_| route.paths.len() > 1) {
        let is_taken = it.next_hop.as_ref().is_some_and(|hop| {
            let routed = hop.instead_of.filter(|_| hop.redirect_seconds.is_some());
            hop.interface == it_path.interface && it_path.via == routed.or(Some(hop.address))
        });
        let mark = if is_taken { '*' } else { ' ' };
        lines.push(format!("{mark} {}, weight {}", path(it_path), it_path.weight));
    }
    lines.extend(it.other_routes.iter().map(|other| {
        let route =
            describe(other.prefix, other.kind, other.origin, &other.paths) + &metric(other.metric);
        let preference = other.preference.map(|it| format!(", {} preference", variant_name(it)));
        format!(
            "  preferred over {route}{}: {}",
            preference.unwrap_or_default(),
            other.lost_to.meaning
        )
    }));
    lines
}

fn describe(prefix: Prefix, kind: RouteKind, origin: RouteOrigin, paths: &[Path]) -> String {
    let action = match paths {
        [] => variant_name(kind),
        [only] if only.via.is_none() => format!("{} {}", variant_name(kind), path(only)),
        [only] => path(only),
        _ => format!("with {} ECMP paths", paths.len()),
    };
    format!("{prefix} {action}, {}", variant_name(origin))
}

fn path(path: &Path) -> String {
    match (path.via, path.alive) {
        (Some(via), true) => format!("via {via} on {}", path.interface),
        (Some(via), false) => format!("via {via} on {} (dead)", path.interface),
        (None, true) => format!("on {}", path.interface),
        (None, false) => format!("on {} (down)", path.interface),
    }
}

fn next_hop(hop: &NextHop) -> Vec<String> {
    let mut lines = vec![format!("{} on {}: {}", hop.address, hop.interface, hop.why.meaning)];
    lines.extend(hop.instead_of.map(|router| match hop.redirect_seconds {
        Some(seconds) => format!("  instead of {router}, for {} more", span(seconds)),
        None => format!("  instead of {router}"),
    }));
    lines
}

fn mtu(it: &Explanation) -> Vec<String> {
    let line =
        it.mtu.as_ref().map(|mtu| match mtu.lowered_seconds.filter(|_| mtu.path < mtu.link) {
            Some(seconds) => format!(
                "{}: a Packet Too Big has lowered it from the link's {}, for {} more",
                mtu.path,
                mtu.link,
                span(seconds)
            ),
            None if it.ingress.is_some() => mtu.link.to_string(),
            None => format!("{}, the link's", mtu.path),
        });
    Vec::from_iter(line)
}

fn neighbor(it: &Explanation) -> Vec<String> {
    if it.next_hop.as_ref().is_none_or(|hop| hop.address.is_multicast()) {
        return Vec::new();
    }
    let entry = it.neighbor.as_ref().map_or("not in the cache".into(), |entry| {
        let facts = [
            Some(format!("{} for {}", variant_name(entry.state), span(entry.age_seconds))),
            entry.mac.map(|mac| format!("MAC {mac}")),
            entry.router.then(|| "a router".into()),
            (entry.queued > 0).then(|| count_of(entry.queued, "packet") + " waiting"),
        ];
        facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    });
    let failed = it.failed_seconds_ago.map(|seconds| {
        format!("  marked dead as a router: it last failed to answer {}", ago(seconds))
    });
    [entry].into_iter().chain(failed).collect()
}

fn history(it: &Explanation) -> Vec<String> {
    let rows = it.history.iter().map(|change| {
        let cause = change.cause.meaning.clone() + &packets::new_mac(change.old_mac, change.mac);
        row![ago(change.seconds_ago), packets::states(change.from, change.to), cause]
    });
    Table::without_headings().render(rows).lines().map(String::from).collect()
}

fn dropped(it: &Explanation) -> Vec<String> {
    let error =
        it.error.map(|(kind, code)| format!("The sender gets {}.", packets::icmp(kind, code)));
    it.dropped.iter().map(|reason| reason.meaning.clone()).chain(error).collect()
}

fn ago(seconds: f64) -> String {
    if seconds < 1.0 {
        format!("{seconds:.3}s ago")
    } else {
        duration(Duration::try_from_secs_f64(seconds).unwrap_or_default()) + " ago"
    }
}
