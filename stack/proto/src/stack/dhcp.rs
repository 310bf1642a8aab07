//! The calls that inspect, command, save and restore the DHCPv6 clients.

use sixhop_dhcp::{Client, Record};

use super::Stack;
use crate::{base::time::Instant, config::InterfaceId, interface::Interface, report};

impl Stack {
    /// Returns the state of each DHCPv6 client.
    pub fn dhcp_clients(&self, now: Instant) -> Vec<report::DhcpClient> {
        let configured = self.ip.interfaces.iter().filter(|it| it.config().dhcp.is_some());
        let report = |interface: &Interface| {
            let mut client = interface.read().dhcp.report(&interface.name(), now)?;
            for delegated in &mut client.prefixes {
                delegated.subnets = self.subnets_of(interface.id(), delegated.prefix);
            }
            Some(client)
        };
        configured.filter_map(report).collect()
    }

    /// Makes an interface's client ask its server again now. Returns false if it has no client.
    pub fn renew_dhcp(&self, now: Instant, id: InterfaceId) -> bool {
        self.command_dhcp(now, id, Client::renew)
    }

    /// Makes an interface's client release its leases, and wait for [`Self::renew_dhcp`]. Returns
    /// false if it has no client.
    pub fn release_dhcp(&self, now: Instant, id: InterfaceId) -> bool {
        self.command_dhcp(now, id, Client::release)
    }

    /// Returns what an interface's client keeps across a restart. `seconds` is the time `now` on a
    /// clock that continues across restarts.
    pub fn dhcp_record(&self, id: InterfaceId, now: Instant, seconds: u64) -> Option<Record> {
        self.ip.interface(id).read().dhcp.record(now, seconds)
    }

    /// Continues from a saved record. Call it before the interface's client has transmitted, and
    /// call [`Self::reconcile_interfaces`] afterwards.
    pub fn restore_dhcp(&self, id: InterfaceId, now: Instant, seconds: u64, record: &Record) {
        self.call_dhcp(now, id, |client, now| client.restore(now, seconds, record));
    }

    fn command_dhcp(
        &self,
        now: Instant,
        id: InterfaceId,
        command: fn(&mut Client, sixhop_dhcp::Instant),
    ) -> bool {
        let has_client = self.call_dhcp(now, id, command);
        self.reconcile_interfaces(now);
        has_client
    }

    fn call_dhcp(
        &self,
        now: Instant,
        id: InterfaceId,
        call: impl FnOnce(&mut Client, sixhop_dhcp::Instant),
    ) -> bool {
        self.ip.change(now, id, |link| {
            let call = |client: &mut Client, _: &mut _, _: &_| call(client, now.into());
            link.dhcp.run(&mut link.cx, &mut link.addresses, call).is_some()
        })
    }
}
