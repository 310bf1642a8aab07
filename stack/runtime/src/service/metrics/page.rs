//! Formats a node's reports in the Prometheus text format. Metric names and labels never change.

use std::{
    collections::BTreeMap,
    fmt::{Display, Write},
};

use sixhop_proto::counters::{DropReason, Event};
use sixhop_text::printable;

use super::Reports;
use crate::{
    Role,
    report::{Conntrack, Counters, Interface, Status},
};

pub fn of(node: &dyn Reports) -> String {
    let mut page = Page::default();
    status(&mut page, &node.status());
    counters(&mut page, &node.counters());
    interfaces(&mut page, &node.interfaces());
    conntrack(&mut page, &node.conntrack());
    super::filter::write(&mut page, &node.filter());
    super::dhcp::write(&mut page, &node.dhcp_clients());
    page.text
}

fn status(page: &mut Page, status: &Status) {
    page.family("build_info", "The version of sixhop.").sample(&[("version", &status.version)], 1);
    page.family("uptime_seconds", "The time since the node started.").only(status.uptime_seconds);
    page.family("ready", "Whether every interface that is up has finished DAD.")
        .only(u8::from(status.ready));
    page.family("router", "Whether the node is a router.")
        .only(u8::from(status.role == Role::Router));
    page.family("routes", "Prefixes that have routes.").only(status.routes);
    page.family("route_lookup_bytes", "The size of the FIB.").only(status.lookup_bytes);
    page.family("tcp_connections", "Open TCP connections.").only(status.connections);
    page.family("state_file_problem", "Whether the state file cannot be kept up to date.")
        .only(u8::from(status.state_file_problem.is_some()));
    page.family("worker_received_frames_total", "Frames that each worker has received.");
    for (number, worker) in status.workers.iter().enumerate() {
        page.sample(&[("worker", &number)], worker.received);
    }
}

fn counters(page: &mut Page, counters: &Counters) {
    for (name, help, value) in [
        ("received_frames_total", "Frames received from the devices.", counters.received),
        ("forwarded_packets_total", "Packets forwarded.", counters.forwarded),
        ("delivered_packets_total", "Packets delivered locally.", counters.delivered),
        ("originated_frames_total", "Locally originated frames sent.", counters.originated),
        ("queued_packets", "Packets waiting for a neighbor or for reassembly.", counters.queued),
    ] {
        page.family(name, help).only(value);
    }
    let reasons = || DropReason::ALL.iter().map(|reason| reason.name());
    page.family("dropped_packets_total", "Received frames that were dropped.");
    page.each("reason", reasons(), &counters.dropped);
    page.family("unsent_packets_total", "Locally originated packets that were dropped.");
    page.each("reason", reasons(), &counters.unsent);
    page.family("events_total", "Protocol messages, evictions and other events.");
    page.each("event", Event::ALL.iter().map(|event| event.name()), &counters.events);
}

fn conntrack(page: &mut Page, table: &Conntrack) {
    page.family("conntrack_entries", "Tracked connections.").only(table.count);
    page.family("conntrack_entries_limit", "The most connections that can be tracked.")
        .only(table.limit);
}

fn interfaces(page: &mut Page, interfaces: &[Interface]) {
    page.family("interface_info", "Each interface's driver and device.");
    for Interface { name, driver, device, mac, .. } in interfaces {
        let driver = word(driver);
        page.sample(
            &[("interface", name), ("driver", &driver), ("device", device), ("mac", mac)],
            1,
        );
    }
    page.family("interface_vlan", "The VLAN ID of each interface that has one.");
    for interface in interfaces {
        interface
            .vlan
            .into_iter()
            .for_each(|vlan| page.sample(&[("interface", &interface.name)], vlan));
    }
    let mut family = |name: &str, help, value: fn(&Interface) -> u64| {
        page.family(&format!("interface_{name}"), help);
        interfaces.iter().for_each(|it| page.sample(&[("interface", &it.name)], value(it)));
    };
    family("up", "Whether the link is up.", |it| it.up.into());
    family("disabled", "Whether IPv6 is off for a duplicate address.", |it| it.disabled.into());
    family("advertising", "Whether it sends Router Advertisements.", |it| it.advertising.into());
    family("mtu_bytes", "The link's MTU.", |it| it.mtu.into());
    family("received_frames_total", "Frames received.", |it| it.received);
    family("received_bytes_total", "Bytes received.", |it| it.received_bytes);
    family("sent_frames_total", "Frames sent.", |it| it.sent);
    family("sent_bytes_total", "Bytes sent.", |it| it.sent_bytes);
    family("missed_frames_total", "Frames dropped before a worker saw them.", |it| it.missed);
    family("lost_frames_total", "Frames dropped after a worker sent them.", |it| it.lost);
    page.family("neighbors", "Entries in the Neighbor Cache.");
    for interface in interfaces {
        for (state, count) in &interface.neighbors {
            page.sample(&[("interface", &interface.name), ("state", &word(state))], count);
        }
    }
}

/// Returns the name of a one-word enum variant, as it is spelled in JSON.
fn word(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}

#[derive(Default)]
pub(super) struct Page {
    text: String,
    /// The name of the family that is being written.
    name: String,
}

impl Page {
    /// Starts a metric family. Its type is derived from its name.
    pub fn family(&mut self, name: &str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.name = format!("sixhop_{name}");
        _ = writeln!(self.text, "# HELP {0} {help}\n# TYPE {0} {kind}", self.name);
        self
    }

    pub fn only(&mut self, value: impl Display) {
        _ = writeln!(self.text, "{} {value}", self.name);
    }

    pub fn sample(&mut self, labels: &[(&str, &dyn Display)], value: impl Display) {
        let label = |(name, value): &(&str, &dyn Display)| {
            let value = printable(&value.to_string()).replace('\\', r"\\").replace('"', "\\\"");
            format!("{name}=\"{value}\"")
        };
        let labels: Vec<_> = labels.iter().map(label).collect();
        _ = writeln!(self.text, "{}{{{}}} {value}", self.name, labels.join(","));
    }

    /// Writes a sample for every name, including zeros, because Prometheus cannot compute the
    /// increase with which a series starts.
    fn each<'a>(
        &mut self,
        label: &str,
        names: impl Iterator<Item = &'a str>,
        counts: &BTreeMap<String, u64>,
    ) {
        names.for_each(|name| self.sample(&[(label, &name)], counts.get(name).unwrap_or(&0)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_leave_its_quotes_or_its_line() {
        let mut page = Page { name: "a".into(), ..Page::default() };
        page.sample(&[("b", &"\"} 1\n\\")], 2);
        assert_eq!(page.text.trim_end(), r#"a{b="\"} 1\\n\\"} 2"#);
    }
}
