//! The filter's place in the stack: the hooks on every way through, the statements that need the
//! stack, and the presets.

mod conntrack;
mod fragments;
mod hooks;
mod inbound;
mod observing;
mod reloading;
mod reverse_path;
mod sockets;
mod statements;

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use sixhop_filter::Filter;
use sixhop_proto::{Stack, counters::Origin, wire::udp::Datagram};

use crate::prelude::*;

const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
/// The router's address on its first link.
const ROUTER: &str = "fd00:1::1";

/// Compiles the rules of one table for a simulated node. Their file is `rules.nft`, and `chains`
/// starts on its first line.
fn compile(chains: &str) -> Arc<Filter> {
    let text = format!("table inet test {{ {chains}\n}}");
    let rules = sixhop_nft::read(text.as_bytes(), "rules.nft").unwrap_or_else(|it| panic!("{it}"));
    Arc::new(Filter::compile(rules, 2).unwrap())
}

pub fn set_rules(stack: &Stack, chains: &str) {
    stack.set_filter(Some(compile(chains)), &[]);
}

/// Returns a base chain of priority 0 that has the name of its hook.
pub fn chain(hook: &str, rules: &str) -> String {
    format!("chain {hook} {{ type filter hook {hook} priority 0; {rules}; }}; ")
}

/// Returns a chain on each hook, all with the same `rules`.
fn on_every_hook(rules: &str) -> String {
    ["prerouting", "input", "forward", "output", "postrouting"].map(|it| chain(it, rules)).concat()
}

/// Returns the packets that each rule has matched, in the file's order.
fn matches(stack: &Stack) -> Vec<u64> {
    stack.filter().chains.iter().flat_map(|it| &it.rules).map(|rule| rule.packets).collect()
}

/// Returns a frame with a UDP datagram from one of the `ports` to the other.
fn udp(from: Peer, to: Ipv6Addr, (source_port, destination_port): (u16, u16)) -> Vec<u8> {
    let datagram = Datagram { source_port, destination_port, payload: b"data" }.emit();
    from.raw(to, protocol::UDP, 64, &from.summed(to, protocol::UDP, datagram))
}

/// Returns a TCP segment without its checksum. `options` must be a multiple of four bytes.
fn segment(ports: (u16, u16), numbers: [u32; 2], flags: u8, options: &[u8]) -> Vec<u8> {
    let (ports, numbers) =
        ([ports.0, ports.1].map(u16::to_be_bytes), numbers.map(u32::to_be_bytes));
    let rest = [(5 + options.len() as u8 / 4) << 4, flags, 0xff, 0xff, 0, 0, 0, 0];
    [ports.as_flattened(), numbers.as_flattened(), &rest, options].concat()
}

fn tcp(from: Peer, to: Ipv6Addr, segment: Vec<u8>) -> Vec<u8> {
    from.raw(to, protocol::TCP, 64, &from.summed(to, protocol::TCP, segment))
}

fn syn(from: Peer, to: Ipv6Addr, ports: (u16, u16)) -> Vec<u8> {
    tcp(from, to, segment(ports, [1000, 0], SYN, &[]))
}

/// A router with a static neighbor on each of its first two links.
struct Router {
    node: SingleNode,
    /// fd00:1::7 on eth0.
    near: Peer,
    /// fd00:2::7 on eth1.
    far: Peer,
}

impl Router {
    fn with_rules(chains: &str) -> Self {
        let router = Self::new(two_links());
        router.set_rules(chains);
        router
    }

    fn new(config: StackConfig) -> Self {
        let mut node = SingleNode::new(config);
        let (near, far) = (node.known_peer(0, "fd00:1::7"), node.known_peer(1, "fd00:2::7"));
        Self { node, near, far }
    }

    fn own_stack(&self) -> &Arc<Stack> {
        self.node.stack(self.node.id)
    }

    fn set_rules(&self, chains: &str) {
        set_rules(self.own_stack(), chains);
    }

    fn matches(&self) -> Vec<u64> {
        matches(self.own_stack())
    }

    /// Passes the router a frame on `interface`, and returns whether it is forwarded at once.
    fn forwards(&mut self, interface: u16, frame: Vec<u8>) -> bool {
        let before = self.own_stack().counters().forwarded;
        self.receive_on(interface, frame);
        self.own_stack().counters().forwarded > before
    }

    /// Passes the router a GSO packet on eth0, and returns what it sends.
    fn receive_gso(&mut self, frame: Vec<u8>, segment_size: u16) -> Traffic {
        let id = self.id;
        self.with_worker(id, 0, |pipeline, now, out| {
            let mut frames = [frame];
            if let [Some(whole)] =
                *pipeline.receive_gso(now, ETH0, &mut frames, |_| segment_size, out)
            {
                let buffer = out.frame(whole.interface, Origin::Transit, frames[0].len());
                buffer.unwrap().copy_from_slice(&frames[0]);
            }
        });
        self.watch(millis(0))
    }

    /// Returns the number of locally originated packets that were dropped for `reason`.
    fn unsent(&self, reason: &str) -> u64 {
        self.own_stack().counters().unsent.get(reason).copied().unwrap_or(0)
    }
}

impl Deref for Router {
    type Target = SingleNode;

    fn deref(&self) -> &SingleNode {
        &self.node
    }
}

impl DerefMut for Router {
    fn deref_mut(&mut self) -> &mut SingleNode {
        &mut self.node
    }
}
