//! The text form of the status, interface, address, neighbor, destination and counter reports.

use sixhop::report::{Address, Counters, Destination, Interface, Neighbor, Status};

use super::table::{Table, row};
use super::values::{grouped, lifetime, or_dash, size, span, variant_name, yes_no};

pub fn status(status: &Status) -> String {
    let routes = format!(
        "{} (FIB {}; configured routes loaded in {:.2} s)",
        grouped(status.routes as u64),
        size(status.lookup_bytes as u64),
        status.route_load_seconds
    );
    let facts = [
        row!["version", status.version],
        row!["role", variant_name(status.role)],
        row!["state", if status.ready { "ready" } else { "checking its addresses" }],
        row!["uptime", span(status.uptime_seconds)],
        row!["interfaces", format!("{} of {} up", status.interfaces_up, status.interfaces)],
        row!["routes", routes],
        row!["neighbors", grouped(status.neighbors as u64)],
        row!["connections", grouped(status.connections as u64)],
        row!["observers", status.observers],
    ];
    let workers = status.workers.iter().enumerate().map(|(number, worker)| {
        let core = worker.core.map_or("not pinned".into(), |core| format!("on core {core}"));
        let received = grouped(worker.received);
        row![format!("worker {number}"), format!("{core}, {received} frames received")]
    });
    let problem = status.state_file_problem.as_ref().map(|it| row!["state file", it]);
    Table::without_headings().render(facts.into_iter().chain(workers).chain(problem))
}

/// Returns the first table of [`interfaces`], which has one line for each interface.
pub fn interfaces_briefly(interfaces: &[Interface]) -> String {
    let links = interfaces.iter().map(|it| {
        let state = match (it.up, it.disabled) {
            (_, true) => "disabled",
            (true, _) => "up",
            (false, _) => "down",
        };
        let role = if it.uplink { "uplink".into() } else { variant_name(it.role) };
        let role = role + if it.advertising { ", advertising" } else { "" };
        row![
            it.name,
            state,
            role,
            it.mac,
            it.mtu,
            super::packets::with_vlan(&it.device, it.vlan),
            variant_name(it.driver),
            it.mode
        ]
    });
    let headings = ["INTERFACE", "STATE", "ROLE", "MAC", ">MTU", "DEVICE", "DRIVER", "MODE"];
    Table::new(headings).render(links)
}

pub fn interfaces(interfaces: &[Interface]) -> String {
    let traffic = interfaces.iter().map(|it| {
        let (received, sent, missed) = (grouped(it.received), grouped(it.sent), grouped(it.missed));
        row![
            it.name,
            received,
            size(it.received_bytes),
            sent,
            size(it.sent_bytes),
            missed,
            grouped(it.lost)
        ]
    });
    let counts = ["INTERFACE", ">RECEIVED", ">BYTES", ">SENT", ">BYTES", ">MISSED", ">LOST"];
    let tables = interfaces_briefly(interfaces) + "\n" + &Table::new(counts).render(traffic);
    tables + &device_warnings(interfaces)
}

/// Lists each device's warnings once, although all the interfaces on a device report them.
fn device_warnings(interfaces: &[Interface]) -> String {
    let mut devices = std::collections::HashSet::new();
    let mut text = String::new();
    for interface in interfaces.iter().filter(|it| devices.insert(&it.device)) {
        for warning in &interface.warnings {
            let [device, problem, fix] = [&interface.device, &warning.problem, &warning.fix]
                .map(|it| sixhop_text::printable(it));
            text += &format!("\nwarning: {device}: {problem}\n    fix: {fix}\n");
        }
    }
    text
}

pub fn addresses(addresses: &[Address]) -> String {
    let rows = addresses.iter().map(|it| {
        let address = format!("{}/{}", it.address, it.prefix_length);
        let (preferred, valid) = (lifetime(it.preferred_seconds), lifetime(it.valid_seconds));
        row![
            address,
            it.interface,
            variant_name(it.origin),
            variant_name(it.state),
            preferred,
            valid
        ]
    });
    Table::new(["ADDRESS", "INTERFACE", "ORIGIN", "STATE", ">PREFERRED", ">VALID"]).render(rows)
}

pub fn neighbors(neighbors: &[Neighbor]) -> String {
    let rows = neighbors.iter().map(|it| {
        let (state, age, router) =
            (variant_name(it.state), span(it.age_seconds), yes_no(it.router));
        row![it.address, it.interface, or_dash(it.mac), state, age, router, it.queued]
    });
    Table::new(["ADDRESS", "INTERFACE", "MAC", "STATE", ">FOR", "ROUTER", ">QUEUED"]).render(rows)
}

pub fn destinations(destinations: &[Destination]) -> String {
    let rows = destinations
        .iter()
        .map(|it| row![it.destination, it.next_hop, it.interface, it.mtu, yes_no(it.redirected)]);
    Table::new(["DESTINATION", "NEXT HOP", "INTERFACE", ">MTU", "REDIRECTED"]).render(rows)
}

pub fn counters(counters: &Counters) -> String {
    let mut rows = Vec::new();
    let mut add = |depth: usize, name: &str, count: u64| {
        rows.push(row!["  ".repeat(depth) + name, grouped(count)]);
    };
    add(0, "received", counters.received);
    add(1, "forwarded", counters.forwarded);
    add(1, "delivered", counters.delivered);
    add(1, "queued", counters.queued);
    add(1, "dropped", counters.dropped.values().sum());
    counters.dropped.iter().for_each(|(reason, &count)| add(2, reason, count));
    add(0, "originated", counters.originated);
    add(0, "unsent", counters.unsent.values().sum());
    counters.unsent.iter().for_each(|(reason, &count)| add(1, reason, count));

    let mut text = Table::new(["PACKETS", ">COUNT"]).render(rows);
    if !counters.events.is_empty() {
        let events = counters.events.iter().map(|(name, &count)| row![name, grouped(count)]);
        text = text + "\n" + &Table::new(["EVENT", ">COUNT"]).render(events);
    }
    text
}
