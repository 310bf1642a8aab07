//! The calls that report a node's state.

use super::{Node, NodeState};
use crate::{
    device::{Attachment, OpenDevice},
    report,
    service::Reports,
};

impl Node {
    /// Returns a summary of the node.
    pub fn status(&self) -> report::Status {
        self.state.status()
    }

    /// Returns the stack and its current time, for the `sixhop` program. This is not part of the
    /// library's stable API.
    #[doc(hidden)]
    pub fn engine(&self) -> (&sixhop_proto::Stack, sixhop_proto::time::Instant) {
        (&self.handle().stack, self.handle().clock.now())
    }

    /// Returns the interfaces, in the configuration's order. A node that has stopped has none.
    pub fn interfaces(&self) -> Vec<report::Interface> {
        self.state.interfaces()
    }

    /// Returns the addresses of all interfaces.
    pub fn addresses(&self) -> Vec<report::Address> {
        self.handle().stack.addresses(self.handle().clock.now())
    }

    /// Returns the Neighbor Cache entries of all interfaces.
    pub fn neighbors(&self) -> Vec<report::Neighbor> {
        self.handle()
            .stack
            .interfaces()
            .flat_map(|(id, _)| self.handle().stack.neighbors(self.handle().clock.now(), id))
            .collect()
    }

    /// Returns the packet and event counters since the node started.
    pub fn counters(&self) -> report::Counters {
        self.handle().stack.counters()
    }

    /// Returns the filter rules that are in force, with their counters, and the interfaces' presets.
    pub fn filter(&self) -> report::Filter {
        self.state.filter()
    }

    /// Returns what each uplink and host interface has learned from Router Advertisements.
    pub fn learned(&self) -> Vec<report::Learned> {
        self.handle().stack.learned(self.handle().clock.now())
    }

    /// Returns the next hop and the path MTU of each destination that the node has recently sent
    /// to.
    pub fn destinations(&self) -> Vec<report::Destination> {
        self.handle().stack.destinations()
    }
}

impl Reports for NodeState {
    fn status(&self) -> report::Status {
        let (stack, sizes) = (&self.handle.stack, self.handle.stack.sizes());
        let workers = self.cores.iter().zip(stack.received_by_workers());
        report::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            role: stack.role(),
            ready: stack.is_ready(),
            uptime_seconds: self.handle.clock.uptime().as_secs(),
            workers: workers.map(|(&core, received)| report::Worker { core, received }).collect(),
            interfaces: stack.interfaces().count(),
            interfaces_up: stack.interfaces().filter(|(id, _)| stack.summary(*id).link.up).count(),
            routes: sizes.routes,
            route_load_seconds: self.route_load_time.as_secs_f64(),
            lookup_bytes: sizes.lookup_bytes,
            neighbors: sizes.neighbors,
            connections: sizes.connections,
            observers: stack.subscriptions(),
            state_file_problem: self.state_problem.get(),
        }
    }

    fn counters(&self) -> report::Counters {
        self.handle.stack.counters()
    }

    fn filter(&self) -> report::Filter {
        self.handle.stack.filter()
    }

    fn dhcp_clients(&self) -> Vec<report::DhcpClient> {
        self.handle.stack.dhcp_clients(self.handle.clock.now())
    }

    fn conntrack(&self) -> report::Conntrack {
        self.handle.stack.conntrack_summary()
    }

    fn interfaces(&self) -> Vec<report::Interface> {
        let mut reports = Vec::new();
        self.devices.lock().iter_mut().for_each(|it| reports.extend(self.interfaces_on(it)));
        reports.sort_by_key(|(position, _)| *position);
        reports.into_iter().map(|(_, report)| report).collect()
    }
}

impl NodeState {
    /// Returns the report of each interface on `device`, with its position in the configuration.
    fn interfaces_on(&self, device: &mut OpenDevice) -> Vec<(usize, report::Interface)> {
        let mut statistics = device.device().map(|it| it.statistics());
        let mode = device.device().map_or("gone".into(), |it| it.mode().to_string());
        let warnings = device.device().map(|it| it.warnings()).unwrap_or_default().into_iter();
        let warnings: Vec<_> =
            warnings.map(|it| report::Warning { problem: it.problem, fix: it.fix }).collect();
        let report = |attachment: &Attachment| {
            let summary = self.handle.stack.summary(attachment.interface);
            // Only the first interface reports the device's drops, so that sums are correct.
            let statistics = statistics.take().unwrap_or_default();
            let report = report::Interface {
                name: self.handle.stack.interface_name(attachment.interface),
                driver: device.config.driver,
                device: device.config.device.clone(),
                vlan: attachment.vlan,
                mode: mode.clone(),
                role: summary.role,
                uplink: summary.uplink,
                up: summary.link.up,
                disabled: summary.disabled,
                advertising: summary.advertising,
                mac: summary.link.mac,
                mtu: summary.link.mtu,
                received: summary.traffic.received,
                received_bytes: summary.traffic.received_bytes,
                sent: summary.traffic.sent,
                sent_bytes: summary.traffic.sent_bytes,
                missed: statistics.receive_dropped,
                lost: statistics.transmit_dropped,
                neighbors: summary.neighbors.into(),
                warnings: warnings.clone(),
            };
            (attachment.position, report)
        };
        device.attachments().iter().map(report).collect()
    }
}
