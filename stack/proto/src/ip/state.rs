//! The IPv6 state that all workers of a node share.

use std::{net::Ipv6Addr, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    destination_cache::DestinationCache,
    filter::{FilterState, FullTableWarnings},
    fragment::Reassembler,
    uplink_policy::Uplinks,
};
use crate::{
    base::{time::Instant, timer_queue::Timed},
    config::{IcmpConfig, InterfaceId, Limits},
    counters::Counters,
    interface::{Interface, Interfaces, Link},
    link::{AssignedAddress, SharedState},
    route::Rib,
};

/// The interfaces, the routes and the other tables below the transport layer.
///
/// Locks are taken in this order: the routes, one socket or connection, one interface, and then
/// a mailbox or the interfaces' timer queue. No other lock is taken while a Destination Cache or a reassembler is locked.
pub(crate) struct IpState {
    pub interfaces: Interfaces,
    pub routes: Mutex<Rib>,
    pub uplinks: Uplinks,
    /// The node's own addresses that are on no link, sorted.
    pub node_addresses: ArcSwap<Vec<AssignedAddress>>,
    pub workers: Box<[WorkerSlot]>,
    pub shared: Arc<SharedState>,
    pub filter: FilterState,
    pub full_table_warnings: FullTableWarnings,
    pub reassembler: Timed<Reassembler>,
    /// The fragments that wait for the filter while connections are tracked.
    pub held_fragments: Timed<Reassembler>,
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
    /// Returns the state of a node without interfaces or routes. `placeholder` is the link of
    /// [`InterfaceId::NONE`].
    pub fn new(placeholder: Link, icmp: IcmpConfig, limits: Limits, rng: &mut impl Rng) -> Self {
        let shared = placeholder.cx.shared.clone();
        let worker = |_| WorkerSlot {
            counters: Counters::for_worker(),
            destinations: Mutex::new(DestinationCache::new(rng)),
            seed: rng.random(),
        };
        let workers: Box<[_]> = shared.mailboxes.iter().map(worker).collect();
        let filter_seed = workers.first().map_or([0; 32], |it| it.seed.map(|byte| !byte));
        Self {
            workers,
            filter: FilterState::new(StdRng::from_seed(filter_seed).random()),
            interfaces: Interfaces::new(placeholder),
            routes: Mutex::new(Rib::new()),
            uplinks: Uplinks::default(),
            node_addresses: ArcSwap::default(),
            shared,
            full_table_warnings: FullTableWarnings::default(),
            reassembler: Timed::new(Reassembler::default()),
            held_fragments: Timed::new(Reassembler::default()),
            flow_key: rng.random(),
            icmp,
            limits,
        }
    }

    #[inline]
    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id]
    }

    /// Looks `address` up among the node's own addresses. A link-local address is looked up only on
    /// `ingress`.
    pub fn own_address(&self, address: Ipv6Addr, ingress: InterfaceId) -> Option<AssignedAddress> {
        match address.is_unicast_link_local() {
            true => self.interface(ingress).fast_path.address(address),
            false => {
                // While DAD is repeated, an address is tentative on its own link (RFC 4862 §5.4).
                let is_tentative = |owner| {
                    let link = &self.interface(owner).fast_path;
                    owner == ingress
                        && link.mac_and_mtu().is_up()
                        && link.address(address).is_none()
                };
                let anywhere = self.shared.addresses.find(address, |it, _| !is_tentative(it))?;
                self.interface(ingress).fast_path.address(address).or(Some(anywhere))
            }
        }
    }

    /// Changes an interface from a thread that is not a worker, and wakes a worker to transmit
    /// whatever the change has queued.
    pub fn change<R>(
        &self,
        now: Instant,
        id: InterfaceId,
        change: impl FnOnce(&mut Link) -> R,
    ) -> R {
        let mut change = Some(change);
        let mut apply = |link: &mut Link| change.take().map(|change| change(link));
        // The slot may be reused between the lookup and the lock.
        let is_current = |link: &Link| link.cx.id == id;
        let result =
            self.interface(id).change(now, |link| is_current(link).then(|| apply(link))?);
        let result = result.or_else(|| self.interface(InterfaceId::NONE).change(now, apply));
        let result = result.expect("the change has run once");
        self.shared.hooks.wake(0);
        result
    }
}
