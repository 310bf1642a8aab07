//! What rules and presets ask of the stack: the time, route lookups and the log.

use std::net::Ipv6Addr;

use sixhop_filter::{
    Packet, RuleId,
    model::{Hook, Log, address_type},
};

use super::worker::Resources;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    ip::{IpState, next_hop_determination},
    metadata::RouteKey,
    route::{NextHop, NextHopGroup},
    wire::{address, ipv6},
};

/// The stack as one evaluation sees it.
pub(crate) struct Environment<'a> {
    pub ip: &'a IpState,
    pub now: Instant,
    /// `None` in a dry run, which changes nothing and may run on any thread.
    pub resources: Option<&'a mut Resources>,
}

impl Environment<'_> {
    /// Calls `read` with the length and the group of the longest match for `address`.
    pub(super) fn with_route<R>(
        &mut self,
        address: Ipv6Addr,
        read: impl FnOnce(u8, &NextHopGroup) -> R,
    ) -> R {
        let read = |(length, group)| read(length, group);
        match &mut self.resources {
            Some(resources) => read(resources.routes.lookup_one(address)),
            None => read(self.ip.routes.lock().lookup_one(address)),
        }
    }

    /// Returns the interface of the best route to `address` that a host interface has learned from
    /// Router Advertisements, unless the FIB has a longer match. Those routes are not in the FIB.
    pub(super) fn learned_egress(
        &mut self,
        address: Ipv6Addr,
        only: Option<InterfaceId>,
    ) -> Option<InterfaceId> {
        let key = RouteKey { destination: address, source: None, zone: only };
        let learned = next_hop_determination::best_learned(self.ip, key, &mut Vec::new())?;
        let is_better = self.with_route(address, |length, group| match group {
            NextHopGroup::Single(NextHop::NoRoute) => true,
            _ if learned.length == length => group.next_hops().any(|it| it.1.egress().is_some()),
            _ => learned.length > length,
        });
        is_better.then_some(learned.interface)
    }

    /// Returns the interface in one of the filter's slots.
    pub(super) fn interface(&self, slot: u16) -> Option<InterfaceId> {
        self.ip.interfaces.in_slot(slot.into()).map(|interface| interface.id())
    }

    /// Returns the zone of a link-local address in `packet`.
    fn zone(&self, packet: &Packet<'_>, only: Option<u16>) -> Option<InterfaceId> {
        only.into_iter().chain([packet.input, packet.output]).find_map(|slot| self.interface(slot))
    }

    fn link_mtu(&self, interface: Option<InterfaceId>) -> u16 {
        let link = interface.map(|id| self.ip.interface(id).fast_path.mac_and_mtu());
        link.filter(|it| it.is_up()).map_or(u16::MAX, |it| it.mtu())
    }

    fn mtu_towards(&mut self, address: Ipv6Addr) -> u16 {
        let interfaces = &self.ip.interfaces;
        let (mtu, egress) = self.with_route(address, |_, group| {
            let selected = group.select(interfaces, || 0, |_| {});
            (selected.mtu, selected.next_hop.egress())
        });
        let egress = egress.or_else(|| self.learned_egress(address, None));
        mtu.min(self.link_mtu(egress))
    }
}

impl sixhop_filter::Environment for Environment<'_> {
    fn now(&self) -> u64 {
        self.now.as_nanos()
    }

    fn route(&mut self, packet: &Packet<'_>, address: u128, only: Option<u16>) -> Option<u16> {
        let (ip, address) = (self.ip, Ipv6Addr::from_bits(address));
        if address::needs_zone(address) {
            let zone = self.zone(packet, only)?;
            return ip.own_address(address, zone).is_none().then_some(zone.index() as u16);
        }
        let only = match only {
            Some(slot) => Some(self.interface(slot)?),
            None => None,
        };
        let in_fib = self.with_route(address, |_, group| {
            let selected = group.select(&ip.interfaces, || 0, |_| {});
            let Some(only) = only else { return selected.next_hop.egress() };
            // Any of the ECMP paths may lead to the address.
            let mut paths = group.next_hops().filter(|(rank, _)| *rank == selected.rank);
            paths.find_map(|(_, next_hop)| next_hop.egress().filter(|egress| *egress == only))
        });
        in_fib.or_else(|| self.learned_egress(address, only)).map(|it| it.index() as u16)
    }

    fn address_type(&mut self, packet: &Packet<'_>, address: u128, only: Option<u16>) -> u8 {
        let (ip, address) = (self.ip, Ipv6Addr::from_bits(address));
        if address.is_multicast() {
            return address_type::MULTICAST;
        }
        let zone = self.zone(packet, only).unwrap_or(InterfaceId::NONE);
        let own = ip.own_address(address, zone);
        if own.is_some_and(|own| own.anycast) {
            return address_type::ANYCAST;
        }
        if own.is_some() || address.is_loopback() {
            // With an interface, only the addresses that are assigned to it are local.
            let is_local = only.is_none_or(|slot| match self.interface(slot) {
                Some(id) => ip.interface(id).fast_path.address(address).is_some(),
                None => address.is_loopback(),
            });
            return if is_local { address_type::LOCAL } else { address_type::UNICAST };
        }
        let refusal = self.with_route(address, |_, group| {
            match group.select(&ip.interfaces, || 0, |_| {}).next_hop {
                NextHop::NoRoute | NextHop::Unreachable => Some(address_type::UNREACHABLE),
                NextHop::Blackhole => Some(address_type::BLACKHOLE),
                NextHop::Prohibit => Some(address_type::PROHIBIT),
                _ => None,
            }
        });
        let is_reachable = |env: &mut Self| {
            address.is_unicast_link_local() || env.learned_egress(address, None).is_some()
        };
        match refusal {
            Some(refusal) if !is_reachable(self) => refusal,
            _ if address.is_unspecified() => address_type::UNSPEC,
            _ => address_type::UNICAST,
        }
    }

    fn route_mtu(&mut self, packet: &Packet<'_>) -> u32 {
        let mut mtu = self.link_mtu(self.interface(packet.output));
        if let Ok(packet) = ipv6::Packet::new(packet.bytes) {
            let routed = [packet.source(), packet.destination()].into_iter();
            for address in routed.filter(|it| !address::needs_zone(*it)) {
                mtu = mtu.min(self.mtu_towards(address));
            }
        }
        mtu.into()
    }

    fn log(&mut self, packet: &Packet<'_>, _: Hook, _: RuleId, statement: &Log) {
        if let Some(Resources { log, worker, .. }) = &mut self.resources {
            log.write(self.ip, *worker, self.now, packet, statement);
        }
    }
}
