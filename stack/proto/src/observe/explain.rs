//! Puts a packet to the code that decides on real ones, and collects its reasons. It changes nothing.

use std::{cmp::Reverse, net::Ipv6Addr};

use super::{Change, explanation::*};
use crate::{
    Stack,
    address::source::{self, Candidate, Rule},
    config::InterfaceId,
    counters::{DropReason, named},
    nd::next_hop::{self, Advertised, Basis, Merit, Query, Reasons, Way},
    pipeline::{forward, input, loopback},
    report::{self, RouteKind, RouteOrigin},
    route::{Hop, flow_hash},
    time::Instant,
    wire::{
        Mac, Prefix, ethernet,
        icmp::Refusal,
        ipv6::{self, Header, Packet},
    },
};

/// A packet for another node to send through this one.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Transit {
    pub ingress: InterfaceId,
    pub header: Header,
    pub flow_label: u32,
    /// The source port and the destination port.
    pub ports: (u16, u16),
    /// Its IPv6 header included.
    pub length: u16,
}

named! {
    /// Why a packet goes to its next hop and to no other.
    Choice {
        OnLink = "on-link": "the destination is on-link",
        LinkLocal = "link-local": "a link-local address is on-link, and needs no route",
        Multicast = "multicast": "a group is reached on the link itself, and needs no route",
        Assumed = "assumed-on-link": "there is no route, and assume_on_link is set",
        Gateway = "gateway": "it is the route's gateway",
        Router = "router": "it advertised the best route",
        FlowHash = "flow-hash": "the flow's hash picks this path",
        Failover = "failover": "the path that the flow's hash picks is dead",
        Redirect = "redirect": "a Redirect named it",
        Optimistic = "optimistic": "the source is optimistic, so it may not solicit the destination",
    }
}

macro_rules! reasons {
    ($($type:ty),*) => {$(
        impl From<$type> for Why {
            fn from(it: $type) -> Self {
                Self { name: it.name().into(), meaning: it.meaning().into() }
            }
        }
    )*};
}
reasons!(DropReason, Rule, Merit, Choice, super::Cause);

impl Stack {
    /// What would become of a packet of the node's own. Without a `source`, one is chosen.
    pub fn explain_own(
        &self,
        now: Instant,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        zone: Option<InterfaceId>,
    ) -> Explanation {
        let query = Query { destination, source, zone };
        let mut inquiry = Inquiry::new(self, now, source, destination, zone);
        let way = loopback::way(self, query).unwrap_or_else(|| inquiry.determine(query));
        match way {
            Ok(way) if way.loopback => inquiry.answer.outcome = Outcome::Delivered,
            Ok(_) => {}
            Err(reason) => inquiry.refuse(reason.into()),
        }
        inquiry.answer
    }

    /// What would become of a packet that comes in.
    pub fn explain_transit(&self, now: Instant, transit: Transit) -> Explanation {
        let Transit { ingress, header, flow_label, ports, length } = transit;
        let mut payload = [ports.0.to_be_bytes(), ports.1.to_be_bytes()].concat();
        payload.resize(usize::from(length).saturating_sub(ipv6::HEADER), 0);
        let mut packet = header.packet(&payload);
        packet[..4].copy_from_slice(&(6 << 28 | flow_label & 0xf_ffff).to_be_bytes());
        let to = match header.destination {
            group if group.is_multicast() => Mac::of_group(group),
            _ => self.interface(ingress).published.station().mac(),
        };
        let mut frame = ethernet::blank_frame(&packet);
        ethernet::write_header(&mut frame, to, Mac([0; 6]));

        let mut inquiry =
            Inquiry::new(self, now, Some(header.source), header.destination, Some(ingress));
        inquiry.answer.ingress = Some(self.interface(ingress).name());
        inquiry.note_membership(ingress);
        if let Err(refusal) = inquiry.receive(ingress, &frame) {
            inquiry.refuse(refusal);
        }
        inquiry.answer
    }
}

struct Inquiry<'a> {
    stack: &'a Stack,
    now: Instant,
    answer: Explanation,
}

impl<'a> Inquiry<'a> {
    fn new(
        stack: &'a Stack,
        now: Instant,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        zone: Option<InterfaceId>,
    ) -> Self {
        let zone = zone.filter(|_| destination.is_unicast_link_local());
        let is_destination = |it: &report::Address| {
            it.address == destination
                && zone.is_none_or(|id| stack.interface(id).name == it.interface)
        };
        let answer = Explanation {
            destination,
            ingress: None,
            outcome: Outcome::Sent,
            dropped: None,
            error: None,
            own_address: stack.addresses(now).into_iter().find(is_destination),
            member: None,
            source: source.map(|address| Source { address, chosen: false, others: Vec::new() }),
            route: None,
            other_routes: Vec::new(),
            next_hop: None,
            mtu: None,
            neighbor: None,
            failed_seconds_ago: None,
            history: Vec::new(),
        };
        Self { stack, now, answer }
    }

    fn refuse(&mut self, Refusal { reason, error }: Refusal) {
        self.answer.outcome = Outcome::Dropped;
        self.answer.dropped = Some(reason.into());
        self.answer.error = error.map(|error| (error.kind, error.code));
    }

    /// The table's match, as workers get it and as it is shown.
    fn look_up(&self) -> (u8, Hop, Option<report::Route>) {
        let routes = self.stack.routes.lock();
        match routes.longest_match(self.answer.destination) {
            Some((prefix, hop)) => {
                let shown = self.stack.describe(prefix, hop, routes.origin(prefix));
                (prefix.length(), hop.clone(), Some(shown))
            }
            None => (0, Hop::NoRoute, None),
        }
    }

    /// The steps of [`input::receive`] and [`forward::forward`] that decide, without those that act.
    fn receive(&mut self, ingress: InterfaceId, frame: &[u8]) -> Result<(), Refusal> {
        let (stack, ingress) = (self.stack, self.stack.interface(ingress));
        let (arrival, packet) = input::validate(ingress, frame)?;
        if input::is_local(stack, ingress, packet)? {
            self.answer.outcome = Outcome::Delivered;
            return Ok(());
        }
        forward::admit(ingress, arrival, packet)?;
        let (_, hop, shown) = self.look_up();
        self.answer.route = shown.filter(|_| !packet.destination().is_unicast_link_local());
        let (interface, next_hop) = forward::route(stack, ingress.id, packet, &hop)?;
        let (choice, instead_of) = self.transit_choice(packet, &hop);
        self.note_next_hop(interface, next_hop, choice, instead_of);
        let link = stack.interface(interface).read().cx.mtu();
        self.answer.mtu = Some(Mtu { path: link, link, lowered_seconds: None });
        forward::check(stack, ingress, packet, (interface, next_hop)).map(drop)
    }

    fn transit_choice(&self, packet: Packet<'_>, hop: &Hop) -> (Choice, Option<Ipv6Addr>) {
        if packet.destination().is_unicast_link_local() {
            return (Choice::LinkLocal, None);
        }
        let avoided = match hop {
            Hop::Paths(paths) => paths.choose(flow_hash::of_packet(self.stack.flow_key, packet)).1,
            _ => None,
        };
        table_choice(hop, avoided.map(|dead| dead.address))
    }

    fn determine(&mut self, query: Query) -> Result<Way, DropReason> {
        let (destination, mut reasons) = (query.destination, Reasons::default());
        let (length, hop, shown) = self.look_up();
        let way = next_hop::reason(self.stack, query, (length, &hop), &mut reasons);
        self.note_routes(&reasons, shown);
        let Some(offer) = reasons.offer else { return way };

        let routed = offer.router.unwrap_or(destination);
        let (next_hop, unredirected) =
            way.map_or((routed, routed), |it| (it.next_hop, it.routed_hop));
        let (choice, instead_of) = match reasons.basis {
            _ if next_hop != unredirected => (Choice::Redirect, Some(unredirected)),
            _ if next_hop != routed => (Choice::Optimistic, None),
            Basis::Zone if destination.is_multicast() => (Choice::Multicast, None),
            Basis::Zone => (Choice::LinkLocal, None),
            Basis::Assumption => (Choice::Assumed, None),
            Basis::Table => table_choice(&hop, reasons.avoided),
            Basis::Advertised(_) if offer.router.is_some() => (Choice::Router, None),
            Basis::Advertised(_) => (Choice::OnLink, None),
        };
        self.note_next_hop(offer.interface, next_hop, choice, instead_of);
        self.note_membership(offer.interface);

        let way = way?;
        if query.source.is_none() {
            self.answer.source = Some(chosen_source(destination, way.source, &reasons.candidates));
        }
        let link = self.stack.interface(way.interface).read();
        let lowered = link.path_mtus.until(destination).left_at(self.now).seconds();
        self.answer.mtu =
            Some(Mtu { path: way.mtu, link: link.cx.mtu(), lowered_seconds: lowered });
        Ok(way)
    }

    /// `table` is the table's match.
    fn note_routes(&mut self, reasons: &Reasons, table: Option<report::Route>) {
        let other = |route: report::Route, preference, merit: Merit| {
            let report::Route { prefix, kind, origin, paths, .. } = route;
            OtherRoute { prefix, kind, origin, paths, preference, lost_to: merit.into() }
        };
        let (mut others, best) = (Vec::new(), reasons.best_advertised());
        let chosen = match reasons.basis {
            Basis::Zone | Basis::Assumption => None,
            // It is passed over only if it leads out of another interface than the zone's.
            Basis::Table => table,
            Basis::Advertised(merit) => {
                others.extend(table.zip(merit).map(|(route, merit)| other(route, None, merit)));
                best.map(|it| self.advertised_route(it))
            }
        };
        let mut advertised: Vec<_> = reasons.advertised.iter().collect();
        advertised.sort_by_key(|it| Reverse(it.rank));
        for (place, it) in advertised.iter().enumerate() {
            let merit = match (reasons.basis, reasons.offer) {
                (Basis::Advertised(_), _) if place == 0 => continue,
                (Basis::Advertised(_), _) => advertised[0].rank.merit_over(&it.rank),
                (_, Some(offer)) if offer.alive && !it.rank.is_alive() => Merit::Alive,
                _ => Merit::Configured,
            };
            let preference = it.router.as_ref().map(|_| it.rank.preference);
            others.push(other(self.advertised_route(it), preference, merit));
        }
        (self.answer.route, self.answer.other_routes) = (chosen, others);
    }

    fn advertised_route(&self, it: &Advertised) -> report::Route {
        let via = it.router.as_ref().map(|router| router.address);
        let interface = self.stack.interface(it.interface).name();
        report::Route {
            prefix: Prefix::new(self.answer.destination, it.rank.length).unwrap_or(Prefix::DEFAULT),
            kind: if via.is_some() { RouteKind::Gateway } else { RouteKind::OnLink },
            origin: RouteOrigin::Advertised,
            paths: vec![report::Path { interface, via, weight: 1, alive: it.rank.is_alive() }],
        }
    }

    fn note_membership(&mut self, interface: InterfaceId) {
        let group = Some(self.answer.destination).filter(Ipv6Addr::is_multicast);
        self.answer.member = group.map(|it| self.stack.interface(interface).read().listens_to(it));
    }

    fn note_next_hop(
        &mut self,
        interface: InterfaceId,
        address: Ipv6Addr,
        choice: Choice,
        instead_of: Option<Ipv6Addr>,
    ) {
        let Self { stack, now, answer } = self;
        let interface = stack.interface(interface);
        let (link, ago) = (interface.read(), |at| (*now - at).as_millis() as f64 / 1000.0);
        let before = address.to_bits().checked_sub(1).map(Ipv6Addr::from_bits);
        answer.neighbor =
            link.neighbors.report(&link.cx, *now, before).next().filter(|it| it.address == address);
        answer.failed_seconds_ago = link.neighbors.failed_at(address).map(ago);
        let transition = |Change { at, from, to, old_mac, mac, cause }| Transition {
            seconds_ago: ago(at),
            from,
            to,
            old_mac,
            mac,
            cause: cause.into(),
        };
        answer.history = link.neighbors.history_of(address).into_iter().map(transition).collect();
        let mac = match address.is_multicast() {
            true => Some(Mac::of_group(address)),
            false => link.neighbors.mac_of(address),
        };
        if mac.is_none() {
            answer.outcome = Outcome::Queued;
        }
        let redirect = link.redirects.until(answer.destination).left_at(*now).seconds();
        answer.next_hop = Some(NextHop {
            interface: interface.name(),
            address,
            mac,
            why: choice.into(),
            instead_of,
            redirect_seconds: redirect.filter(|_| choice == Choice::Redirect),
        });
    }
}

/// `avoided` is the dead path that the flow would otherwise have taken.
fn table_choice(hop: &Hop, avoided: Option<Ipv6Addr>) -> (Choice, Option<Ipv6Addr>) {
    match hop {
        Hop::Paths(_) if avoided.is_some() => (Choice::Failover, avoided),
        Hop::Paths(_) => (Choice::FlowHash, None),
        Hop::Gateway(_) => (Choice::Gateway, None),
        _ => (Choice::OnLink, None),
    }
}

fn chosen_source(destination: Ipv6Addr, address: Ipv6Addr, candidates: &[Candidate]) -> Source {
    let winner = candidates.iter().find(|it| it.usable.address == address);
    let losers = candidates.iter().filter(|it| it.usable.address != address && !it.usable.anycast);
    let mut others: Vec<_> = losers
        .map(|it| {
            (
                it.usable.address,
                winner.and_then(|won| source::deciding_rule(destination, [won, it])),
            )
        })
        .collect();
    others.sort_by_key(|(_, rule)| rule.map(Reverse));
    let tie = || Why {
        name: "first".into(),
        meaning: "no rule tells them apart, and it comes first".into(),
    };
    let other = |(address, rule): (_, Option<Rule>)| OtherSource {
        address,
        lost_to: rule.map_or_else(tie, Why::from),
    };
    Source { address, chosen: true, others: others.into_iter().map(other).collect() }
}
