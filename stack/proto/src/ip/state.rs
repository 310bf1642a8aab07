//! The IPv6 state that all workers of a node share.

use std::{net::Ipv6Addr, sync::Arc};

use parking_lot::Mutex;
use rand::Rng;

use super::{destination_cache::DestinationCache, fragment::Reassembler};
use crate::{
    base::{time::Instant, timer_queue::Timed},
    config::{IcmpConfig, InterfaceId, Limits, MAX_INTERFACES},
    counters::Counters,
    interface::{Interface, Interfaces, Link},
    link::{AssignedAddress, RuntimeHooks, SharedState},
    route::RouteTable,
};

/// The interfaces, the routes and the other tables below the transport layer.
///
/// Locks are taken in this order: the routes, one socket or connection, one interface, a mailbox.
/// No other lock is taken while a Destination Cache or the reassembler is locked.
pub(crate) struct IpState {
    pub interfaces: Interfaces,
    pub routes: Mutex<RouteTable>,
    pub workers: Box<[WorkerSlot]>,
    pub shared: Arc<SharedState>,
    pub reassembler: Timed<Reassembler>,
    /// The random key of the ECMP flow hash.
    pub flow_key: [u64; 2],
    pub icmp: IcmpConfig,
    pub limits: Limits,
}

/// The part of a worker's state that other threads read.
pub(crate) struct WorkerSlot {
    pub counters: Counters,
    pub destinations: Mutex<DestinationCache>,
    /// The seed of the worker's random number generator.
    pub seed: [u8; 32],
}

impl IpState {
    /// Returns the state of a node without interfaces or routes.
    pub fn new(
        workers: usize,
        hooks: Arc<dyn RuntimeHooks>,
        icmp: IcmpConfig,
        limits: Limits,
        rng: &mut impl Rng,
    ) -> Self {
        let worker = |_| WorkerSlot {
            counters: Counters::new(MAX_INTERFACES),
            destinations: Mutex::default(),
            seed: rng.random(),
        };
        Self {
            workers: (0..workers).map(worker).collect(),
            interfaces: Interfaces::new(),
            routes: Mutex::new(RouteTable::new()),
            shared: Arc::new(SharedState::new(hooks, workers)),
            reassembler: Timed::new(Reassembler::default()),
            flow_key: rng.random(),
            icmp,
            limits,
        }
    }

    #[inline]
    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id.index()]
    }

    /// Looks `address` up among the node's own addresses. A link-local address is looked up only on
    /// `ingress`.
    pub fn own_address(&self, address: Ipv6Addr, ingress: InterfaceId) -> Option<AssignedAddress> {
        let elsewhere = || self.interfaces.iter().find_map(|it| it.fast_path.address(address));
        let here = self.interface(ingress).fast_path.address(address);
        if address.is_unicast_link_local() { here } else { here.or_else(elsewhere) }
    }

    /// Changes an interface from a thread that is not a worker, and wakes a worker to transmit
    /// whatever the change has queued.
    pub fn change<R>(
        &self,
        now: Instant,
        id: InterfaceId,
        change: impl FnOnce(&mut Link) -> R,
    ) -> R {
        let result = self.interface(id).change(now, change);
        self.shared.hooks.wake(0);
        result
    }
}
