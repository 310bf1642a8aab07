//! The engine's end of a mirror interface: a socket for all that no other socket takes.
//!
//! Its owner carries packets between it and the kernel. They are copied through a bounded queue
//! each way, so a worker never waits for the kernel.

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

/// The most bytes that wait in each direction.
const MAX_BYTES: usize = 4 << 20;
/// The part of that which senders beyond the link may fill. The rest is kept for neighbours, so
/// that a flood from afar does not end an adjacency.
const MAX_BYTES_FROM_AFAR: usize = 3 << 20;
/// What a queued packet is taken to cost beside its bytes.
const OVERHEAD: usize = 64;

/// The mirrors of a node, by interface.
pub(crate) type KernelInterfaces = ArcSwap<BTreeMap<InterfaceId, Arc<Shared>>>;

/// What workers and a mirror's owner share.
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
        if upward.bytes >= if from_neighbor { MAX_BYTES } else { MAX_BYTES_FROM_AFAR } {
            return Err(DropReason::MirrorFull);
        }
        upward.bytes += packets.iter().map(|packet| packet.len() + OVERHEAD).sum::<usize>();
        upward.packets.extend(packets);
        drop(upward);
        (self.wake)();
        Ok(())
    }
}

/// One interface's way to and from the kernel. Dropping it gives the traffic back to the node.
pub struct KernelInterface {
    transport: Arc<Transport>,
    shared: Arc<Shared>,
}

impl KernelInterface {
    /// Starts to collect the kernel's packets on `interface`, which must have no other mirror.
    /// Workers call `wake` when one is queued, so it must not block.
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

    /// The next packet for the kernel. Its checksum is finished.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut upward = self.shared.upward.lock();
        let packet = upward.packets.pop_front()?;
        upward.bytes -= packet.len() + OVERHEAD;
        Some(packet)
    }

    /// Counts a packet from [`Self::receive`] that the kernel did not take.
    pub fn count_lost(&self) {
        self.count(|counters| counters.event(Event::MirrorLost));
    }

    /// Has a worker send a packet of the kernel's as it is. The kernel's ND and MLD are withheld,
    /// as the node speaks those itself: this returns true for them.
    pub fn send(&self, packet: &[u8]) -> bool {
        let refuse = |reason| self.count(|counters| counters.dropped(Origin::Local, reason, 1));
        match Packet::new(packet) {
            Ok(packet) if from_kernel::is_link_business(packet) => {
                self.count(|counters| counters.event(Event::MirrorWithheld));
                return true;
            }
            Ok(_) if self.shared.downward_bytes.load(Ordering::Relaxed) >= MAX_BYTES => {
                refuse(DropReason::MirrorFull);
            }
            Ok(packet) => {
                let packet = FromKernel::new(self.shared.clone(), packet);
                jobs::post(&self.transport, 0, Job::Mirrored(packet));
            }
            Err(DropReason::BadVersion) => refuse(DropReason::NotIpv6),
            Err(reason) => refuse(reason),
        }
        false
    }

    /// The addresses that the kernel is to have, each with whether it is preferred: those in use,
    /// less the anycast ones.
    pub fn addresses(&self) -> Vec<(InterfaceAddress, bool)> {
        let usable = self.transport.ip.interface(self.shared.interface).fast_path.addresses();
        let unicast = usable.iter().filter(|it| !it.anycast);
        unicast
            .filter_map(|it| {
                Some((InterfaceAddress::new(it.address, it.prefix_length)?, it.preferred))
            })
            .collect()
    }

    /// Has the interface listen to the kernel's `groups`, and leave those that it had before.
    pub fn set_groups(&self, now: Instant, mut groups: BTreeSet<Ipv6Addr>) {
        groups.retain(|it| {
            it.is_multicast()
                && !address::is_internal(*it)
                && *it != address::ALL_NODES
                && !address::SOLICITED_NODES.contains(*it)
        });
        let groups = Arc::new(groups);
        let before = self.shared.groups.swap(groups.clone());
        // One at a time, so that workers get a turn at the lock.
        for &group in groups.difference(&before) {
            self.transport.ip.change(now, self.shared.interface, |link| link.join(group));
        }
        for &group in before.difference(&groups) {
            self.transport.ip.change(now, self.shared.interface, |link| link.leave(group));
        }
    }

    /// Counters have one writer at a time, so this uses those under the interface's lock.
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
