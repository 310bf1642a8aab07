//! The DHCPv6 client, against a scripted provider.

mod acquiring;
mod flags;
mod keeping;
mod node;
mod old_servers;
mod reconfigure;
mod restarts;

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

pub use sixhop_dhcp::wire::{self, MessageType, MessageType::*, Status, StatusCode, code};
pub use sixhop_proto::report::{DhcpReason, DhcpState};
use sixhop_proto::{report, time::Instant};

pub use crate::prelude::*;

const PREFIX: &str = "2001:db8:0:100::/56";
const NEW_PREFIX: &str = "2001:db8:0:200::/56";
const ADDRESS: &str = "2001:db8::77";
const HOUR: Duration = secs(3600);
const DAY: Duration = secs(86_400);
/// Long enough for DAD, an exchange of four messages, and DAD for a leased address.
const ACQUIRE: Duration = secs(8);

/// A node with a DHCPv6 client, and a provider on its link.
struct Subscriber {
    node: SingleNode,
    provider: ProviderId,
}

/// Returns the settings of a client that asks for a /56, and for no address.
fn prefix_only() -> DhcpConfig {
    DhcpConfig { prefix_length: Some(56), address: AddressPolicy::Never, ..DhcpConfig::default() }
}

fn address_only() -> DhcpConfig {
    DhcpConfig { address: AddressPolicy::Always, ..DhcpConfig::default() }
}

fn prefix_and_address() -> DhcpConfig {
    DhcpConfig { prefix_length: Some(56), ..address_only() }
}

/// Returns a provider that has [`PREFIX`] and [`ADDRESS`] for the client.
fn provider() -> Provider {
    Provider::delegating(PREFIX).with(|it| it.addresses = vec![ip(ADDRESS)])
}

fn client_interface(dhcp: Option<DhcpConfig>) -> InterfaceConfig {
    InterfaceConfig { name: "eth0".into(), dhcp, ..interface("fe80::2") }
}

trait With: Sized {
    /// Returns `self` after applying `change`.
    fn with(self, change: impl FnOnce(&mut Self)) -> Self {
        with(self, change)
    }
}

impl With for Provider {}

impl Subscriber {
    /// Returns a node at the moment when it starts.
    fn starting(dhcp: DhcpConfig, provider: Provider) -> Self {
        let mut node = SingleNode::starting(host([client_interface(Some(dhcp))]));
        let link = node.links[0];
        Self { provider: node.add_provider(link, provider), node }
    }

    /// Returns a node that has its leases. The provider's list of messages is empty.
    fn bound(dhcp: DhcpConfig, provider: Provider) -> Self {
        let mut subscriber = Self::starting(dhcp, provider);
        subscriber.kinds_within(ACQUIRE);
        assert_eq!(subscriber.client().state, DhcpState::Bound, "{}", subscriber.logged());
        subscriber
    }

    fn server(&mut self) -> &mut Provider {
        self.node.provider(self.provider)
    }

    fn client(&self) -> report::DhcpClient {
        self.stack(self.id).dhcp_clients(self.now()).remove(0)
    }

    fn prefixes(&self) -> Vec<String> {
        self.client().prefixes.iter().map(|it| it.prefix.to_string()).collect()
    }

    fn leased_addresses(&self) -> Vec<String> {
        self.own(AddressOrigin::Dhcp).iter().map(|it| it.address.to_string()).collect()
    }

    /// Advances the clock, and returns the client's messages since the last call.
    fn sent_within(&mut self, time: Duration) -> Vec<(Instant, wire::Message)> {
        self.watch(time);
        std::mem::take(&mut self.server().received)
    }

    /// Like [`Self::sent_within`], without the Information-requests that a client also sends while
    /// it gets no lease.
    fn lease_messages_within(&mut self, time: Duration) -> Vec<(Instant, wire::Message)> {
        with(self.sent_within(time), |sent| sent.retain(|(_, it)| it.kind != InformationRequest))
    }

    fn kinds_within(&mut self, time: Duration) -> Vec<MessageType> {
        self.sent_within(time).iter().map(|(_, message)| message.kind).collect()
    }

    /// Passes the node a Router Advertisement. `flags` has the letters of those that are set: `MO`.
    fn advertise(&mut self, router: &str, flags: &str, options: &[NdOption]) {
        let (managed, other_config) = (flags.contains('M'), flags.contains('O'));
        let header = RouterAdvertisement { managed, other_config, ..Peer::router_header(9000) };
        let frame = self.peer(router).advertise_router(header, options);
        self.receive(frame);
    }

    /// Replaces the `dhcp` table, as a reload does.
    fn reload(&mut self, dhcp: Option<DhcpConfig>) {
        self.change(|stack, now| stack.reconfigure(now, ETH0, client_interface(dhcp)));
    }

    fn flap_link(&mut self) {
        self.change_link(0, |link| link.up = false);
        self.run(secs(1));
        self.change_link(0, |link| link.up = true);
    }

    #[track_caller]
    fn assert_logged(&self, text: &str) {
        assert!(self.logged().contains(text), "`{text}` is not in:\n{}", self.logged());
    }
}

impl Deref for Subscriber {
    type Target = SingleNode;

    fn deref(&self) -> &SingleNode {
        &self.node
    }
}

impl DerefMut for Subscriber {
    fn deref_mut(&mut self) -> &mut SingleNode {
        &mut self.node
    }
}

/// Returns the prefixes or addresses that the first of `ias` lists.
fn listed(ias: &[wire::Ia]) -> Vec<String> {
    ias[0].leases.iter().map(|lease| lease.prefix.to_string()).collect()
}

/// Returns the seconds from each message to the next.
fn gaps(sent: &[(Instant, wire::Message)]) -> Vec<f64> {
    sent.windows(2).map(|pair| (pair[1].0 - pair[0].0).as_secs_f64()).collect()
}

/// Asserts that each timeout is twice the one before, from `first` up to `longest` (RFC 8415 §15).
#[track_caller]
fn assert_backs_off(sent: &[(Instant, wire::Message)], first: f64, longest: f64) {
    let gaps = gaps(sent);
    let is_near = |value: f64, base: f64, scale: f64| (value - base).abs() <= scale / 10.0 + 1e-6;
    assert!(is_near(gaps[0], first, first), "{gaps:?}");
    for pair in gaps.windows(2) {
        let has_doubled = is_near(pair[1], 2.0 * pair[0], pair[0]) && pair[1] <= longest;
        assert!(has_doubled || is_near(pair[1], longest, longest), "{gaps:?}");
    }
}
