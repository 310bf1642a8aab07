//! The stack's end of a kernel interface. It acts like a socket that receives every packet that no
//! other socket takes.
//!
//! The runtime relays packets between it and the kernel. They are copied through a bounded queue in
//! each direction, so a worker never waits for the kernel.

mod from_kernel;
mod to_kernel;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use arc_swap::ArcSwap;
pub(super) use from_kernel::FromKernel;
use parking_lot::Mutex;
pub(crate) use to_kernel::offer;

use super::jobs::{self, Job};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{Counters, DropReason, Event, Origin},
    transport::Transport,
    wire::{InterfaceAddress, address, ipv6::Packet},
};

/// The size of the queue in each direction.
const MAX_BYTES: usize = 4 << 20;
/// The part of the queue to the kernel that off-link senders may fill. The rest is reserved for
/// neighbors, so that a remote flood cannot break a routing protocol's adjacency.
const MAX_OFF_LINK_BYTES: usize = 3 << 20;
/// The memory that a queued packet is assumed to take in addition to its bytes.
const OVERHEAD: usize = 64;

/// The kernel interfaces of a node, by interface.
pub(crate) type KernelInterfaces = ArcSwap<BTreeMap<InterfaceId, Arc<Shared>>>;

/// The part of a kernel interface that is shared with the workers.
pub(crate) struct Shared {
    interface: InterfaceId,
    /// The groups that the kernel has joined.
    groups: ArcSwap<BTreeSet<Ipv6Addr>>,
    upward: Mutex<Upward>,
    downward_bytes: AtomicUsize,
    wake: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Upward {
    packets: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl Shared {
    /// Queues all of `packets` for the kernel, or none.
    fn push(&self, packets: Vec<Vec<u8>>, from_neighbor: bool) -> Result<(), DropReason> {
        let mut upward = self.upward.lock();
        if upward.bytes >= if from_neighbor { MAX_BYTES } else { MAX_OFF_LINK_BYTES } {
            return Err(DropReason::MirrorFull);
        }
        upward.bytes += packets.iter().map(|packet| packet.len() + OVERHEAD).sum::<usize>();
        upward.packets.extend(packets);
        drop(upward);
        (self.wake)();
        Ok(())
    }
}

/// Passes one interface's local traffic to and from the kernel. After it is dropped, the node
/// handles that traffic itself again.
pub struct KernelInterface {
    transport: Arc<Transport>,
    shared: Arc<Shared>,
}

impl KernelInterface {
    /// Starts to queue packets for the kernel on `interface`, which must not have a kernel
    /// interface yet. Workers call `wake` when they queue a packet, so it must not block.
    pub fn new(
        transport: Arc<Transport>,
        interface: InterfaceId,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new(Shared {
            interface,
            groups: ArcSwap::default(),
            upward: Mutex::default(),
            downward_bytes: AtomicUsize::new(0),
            wake: Box::new(wake),
        });
        transport.kernel_interfaces.rcu(|all| {
            let mut all = BTreeMap::clone(all);
            all.insert(interface, shared.clone());
            all
        });
        Self { transport, shared }
    }

    /// Returns the next packet for the kernel. Its checksum is complete.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut upward = self.shared.upward.lock();
        let packet = upward.packets.pop_front()?;
        upward.bytes -= packet.len() + OVERHEAD;
        Some(packet)
    }

    /// Counts a packet from [`Self::receive`] that the kernel did not accept.
    pub fn count_lost(&self) {
        self.count(|counters| counters.event(Event::MirrorLost));
    }

    /// Queues a packet from the kernel for a worker to send unchanged. The kernel's ND and MLD
    /// messages are dropped, because the node runs those protocols itself. It returns true for
    /// those.
    pub fn send(&self, packet: &[u8]) -> bool {
        let refuse = |reason| self.count(|counters| counters.dropped(Origin::Local, reason, 1));
        match Packet::new(packet) {
            Ok(packet) if from_kernel::is_link_control(packet) => {
                self.count(|counters| counters.event(Event::MirrorWithheld));
                return true;
            }
            Ok(_) if self.shared.downward_bytes.load(Ordering::Relaxed) >= MAX_BYTES => {
                refuse(DropReason::MirrorFull);
            }
            Ok(packet) => {
                let packet = FromKernel::new(self.shared.clone(), packet);
                jobs::post(&self.transport, 0, Job::FromKernel(packet));
            }
            Err(DropReason::BadVersion) => refuse(DropReason::NotIpv6),
            Err(reason) => refuse(reason),
        }
        false
    }

    /// Returns the unicast addresses in use, which the kernel should have too, each with whether it
    /// is preferred.
    pub fn addresses(&self) -> Vec<(InterfaceAddress, bool)> {
        let ip = &self.transport.ip;
        let mut usable = ip.interface(self.shared.interface).fast_path.addresses_and_retained();
        usable.extend(ip.node_addresses.load().iter());
        let unicast = usable.iter().filter(|it| !it.anycast);
        unicast
            .filter_map(|it| {
                Some((InterfaceAddress::new(it.address, it.prefix_length)?, it.preferred))
            })
            .collect()
    }

    /// Joins the kernel's multicast `groups` on the interface, and leaves those that the kernel no
    /// longer has.
    pub fn set_groups(&self, now: Instant, mut groups: BTreeSet<Ipv6Addr>) {
        groups.retain(|it| {
            it.is_multicast()
                && !address::is_internal(*it)
                && *it != address::ALL_NODES
                && !address::SOLICITED_NODES.contains(*it)
        });
        let groups = Arc::new(groups);
        let before = self.shared.groups.swap(groups.clone());
        // The lock is released after each group, so that workers can take it in between.
        for &group in groups.difference(&before) {
            self.transport.ip.change(now, self.shared.interface, |link| link.join(group));
        }
        for &group in before.difference(&groups) {
            self.transport.ip.change(now, self.shared.interface, |link| link.leave(group));
        }
    }

    /// Counters allow only one writer at a time, so this uses the interface's counters under its
    /// lock.
    fn count(&self, count: impl FnOnce(&Counters)) {
        count(&self.transport.ip.interface(self.shared.interface).read().cx.counters);
    }
}

impl Drop for KernelInterface {
    fn drop(&mut self) {
        let interface = self.shared.interface;
        self.transport.kernel_interfaces.rcu(|all| {
            let mut all = BTreeMap::clone(all);
            all.remove(&interface);
            all
        });
        for &group in self.shared.groups.load().iter() {
            jobs::post(&self.transport, 0, Job::Leave(interface, group));
        }
    }
}
