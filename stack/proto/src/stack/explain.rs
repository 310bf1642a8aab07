//! Explains what would happen to a packet, by running it through the code that decides on real
//! packets. Nothing is sent or changed.

use std::{cmp::Reverse, net::Ipv6Addr};

use super::{
    Stack,
    explain_filter::{self, DryRun},
};
use crate::{
    address::source::{self, Rule, SourceCandidate},
    base::{named, time::Instant},
    config::{InterfaceId, Preference},
    counters::DropReason,
    ip::{
        forward, loopback,
        next_hop_determination::{self, Advertised, Reasons, RouteSource, TieBreak},
        uplink_policy::UplinkCheck,
    },
    metadata::{ResolvedRoute, RouteKey},
    pipeline::input,
    report,
    route::{self, NextHopGroup, Precedence, RouteSelector, Selection},
    trace::{Change, explanation::*},
    wire::{Mac, Prefix, ethernet, icmp::Reject, ipv6},
};

named! {
    /// Why a packet's next hop was chosen.
    Choice {
        OnLink = "on-link": "the destination is on-link",
        LinkLocal = "link-local": "a link-local address is on-link, and needs no route",
        Multicast = "multicast": "a group is reached on the link itself, and needs no route",
        Assumed = "assumed-on-link": "there is no route, and assume_on_link is set",
        Gateway = "gateway": "it is the route's gateway",
        Router = "router": "it advertised the best route",
        FlowHash = "flow-hash": "the flow's hash picks this path",
        Failover = "failover": "the path that the flow's hash picks is dead",
        Standby = "standby": "the better routes for this prefix are dead, or outside the zone",
        SourceUplink = "source-uplink": "the source belongs to this uplink",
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
reasons!(DropReason, Rule, TieBreak, Precedence, Choice, crate::trace::Cause);

/// Explains a locally originated packet. Without a `source`, source address selection chooses one.
pub(super) fn local(
    stack: &Stack,
    now: Instant,
    source: Option<Ipv6Addr>,
    destination: Ipv6Addr,
    zone: Option<InterfaceId>,
    content: Content,
) -> Explanation {
    let key = RouteKey { destination, source, zone };
    let mut explainer = Explainer::new(stack, now, source, destination, zone);
    let route = loopback::route(&stack.ip, key).unwrap_or_else(|| explainer.determine(key));
    let mut filter = DryRun::new(stack, now, content.assumed);
    let route = route.map_err(Reject::from).and_then(|route| {
        let Content { protocol, ports, length, assumed } = content;
        let (source, hop_limit) = (route.source, route.hop_limit);
        let header = ipv6::Header { source, destination, protocol, hop_limit };
        let packet = explain_filter::sample(header, ports, length, assumed);
        let packet = ipv6::Packet::new(&packet)?;
        filter.hooks(|hooks, hook_state| match route.loopback {
            true => hooks
                .output(None, packet, hook_state)
                .and_then(|()| hooks.looped_back(route.interface, packet, hook_state)),
            false => hooks.output(Some(route.interface), packet, hook_state),
        })?;
        Ok(route)
    });
    match route {
        Ok(route) if route.loopback => explainer.answer.outcome = Outcome::Delivered,
        Ok(_) => {}
        Err(reject) => explainer.refuse(reject),
    }
    filter.finish(&mut explainer.answer);
    explainer.answer
}

/// Explains a received packet.
pub(super) fn transit(stack: &Stack, now: Instant, transit: Transit) -> Explanation {
    let Transit { ingress, header, flow_label, ports, length, assumed } = transit;
    let mut packet = explain_filter::sample(header, ports, length, assumed);
    packet[..4].copy_from_slice(&(6 << 28 | flow_label & 0xf_ffff).to_be_bytes());
    let to = match header.destination {
        group if group.is_multicast() => Mac::of_group(group),
        _ => stack.ip.interface(ingress).fast_path.mac_and_mtu().mac(),
    };
    let mut frame = ethernet::blank_frame(&packet);
    ethernet::write_header(&mut frame, to, Mac([0; 6]));

    let mut explainer =
        Explainer::new(stack, now, Some(header.source), header.destination, Some(ingress));
    explainer.answer.ingress = Some(stack.ip.interface(ingress).name());
    explainer.note_membership(ingress);
    let mut filter = DryRun::new(stack, now, assumed);
    if let Err(reject) = explainer.receive(ingress, &frame, &mut filter) {
        explainer.refuse(reject);
    }
    filter.finish(&mut explainer.answer);
    explainer.answer
}

struct Explainer<'a> {
    stack: &'a Stack,
    now: Instant,
    answer: Explanation,
}

impl<'a> Explainer<'a> {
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
                && zone.is_none_or(|id| stack.ip.interface(id).name() == it.interface)
        };
        let answer = Explanation {
            destination,
            ingress: None,
            ingress_vlan: None,
            egress_vlan: None,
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
            connection_state: None,
            filter: Vec::new(),
        };
        Self { stack, now, answer }
    }

    fn refuse(&mut self, Reject { reason, error }: Reject) {
        self.answer.outcome = Outcome::Dropped;
        self.answer.dropped = Some(reason.into());
        self.answer.error = error.map(|error| (error.kind, error.code));
    }

    /// Looks the destination up in the RIB. `select` returns the rank of the packet's route.
    fn look_up(&self, select: impl FnOnce(&NextHopGroup) -> usize) -> RibMatch {
        let rib = self.stack.ip.routes.lock();
        let Some(entry) = rib.longest_match(self.answer.destination) else {
            let group = NextHopGroup::NO_ROUTE.clone();
            return RibMatch { length: 0, group, route: None, others: Vec::new() };
        };
        let active = select(entry.group);
        let route = self.stack.describe(self.now, entry, active, &RouteSelector::default());
        let ranks = (0..entry.candidates.len()).filter(|rank| *rank != active);
        let others = route.iter().flat_map(|it| &it.standby).zip(ranks).map(|(other, rank)| {
            let lost_to = match rank < active {
                true if other.paths.iter().any(|path| path.alive) => Precedence::Zone.into(),
                true => TieBreak::Alive.into(),
                false => entry.candidates[active].precedence_over(&entry.candidates[rank]).into(),
            };
            other_route(other.clone(), None, lost_to)
        });
        let others = others.collect();
        RibMatch { length: entry.prefix.length(), group: entry.group.clone(), route, others }
    }

    /// Runs the decisions of [`input::receive`] and [`forward::forward`], without their effects.
    fn receive(
        &mut self,
        ingress: InterfaceId,
        frame: &[u8],
        filter: &mut DryRun<'_>,
    ) -> Result<(), Reject> {
        let (stack, ingress) = (self.stack, self.stack.ip.interface(ingress));
        let (rx, packet) = input::validate(ingress, frame)?;
        filter.hooks(|hooks, hook_state| hooks.prerouting(rx, packet, hook_state))?;
        if input::is_local(&stack.ip, ingress, packet)? {
            self.answer.outcome = Outcome::Delivered;
            return filter.hooks(|hooks, hook_state| hooks.input(rx, packet, hook_state));
        }
        forward::admit(ingress, rx, packet)?;
        let RibMatch { length, group, route, others } =
            self.look_up(|group| forward::select(&stack.ip, packet, group, |_| {}).rank);
        let selection = forward::select(&stack.ip, packet, &group, |_| {});
        let (choice, instead_of) = if packet.destination().is_unicast_link_local() {
            (Choice::LinkLocal, None)
        } else {
            (self.answer.route, self.answer.other_routes) = (route, others);
            table_choice(selection)
        };
        let rib = stack.ip.routes.lock();
        let uplinks =
            UplinkCheck::with_lookup(&stack.ip, ingress.id(), packet, |it| rib.lookup_one(it));
        drop(rib);
        let (selection, choice, instead_of) =
            match uplinks.reroute(&stack.ip, packet, (length, &group), selection)? {
                Some(it) => (it.selection, self.note_rerouting(it.length, it.selection.rank), None),
                None => (selection, choice, instead_of),
            };
        let route = forward::route(ingress.id(), packet, selection)?;
        self.note_next_hop(route.interface, route.next_hop, choice, instead_of);
        let link = stack.ip.interface(route.interface).read().cx.mtu();
        self.answer.mtu = Some(Mtu { path: link.min(route.mtu), link, lowered_seconds: None });
        forward::check(&stack.ip, ingress, packet, route)?;
        filter.hooks(|hooks, it| hooks.forward(rx.interface, route.interface, packet, it))
    }

    fn determine(&mut self, key: RouteKey) -> Result<ResolvedRoute, DropReason> {
        let (destination, mut reasons) = (key.destination, Reasons::default());
        let ip = &self.stack.ip;
        let RibMatch { length, group, route: shown, others } =
            self.look_up(|group| next_hop_determination::select(ip, key, group, |_| {}).rank);
        let route = next_hop_determination::reason(ip, key, (length, &group), &mut reasons);
        let source = route.map_or(key.source, |it| Some(it.source));
        let selection =
            next_hop_determination::select(ip, RouteKey { source, ..key }, &group, |_| {});
        self.note_routes(&reasons, shown);
        if reasons.route_source == RouteSource::Table {
            self.answer.other_routes.splice(..0, others);
        }
        let Some(offer) = reasons.offer else { return route };

        let routed = offer.router.unwrap_or(destination);
        let (next_hop, unredirected) =
            route.map_or((routed, routed), |it| (it.next_hop, it.routed_hop));
        let (choice, instead_of) = match reasons.route_source {
            _ if next_hop != unredirected => (Choice::Redirect, Some(unredirected)),
            _ if next_hop != routed => (Choice::Optimistic, None),
            RouteSource::Zone if destination.is_multicast() => (Choice::Multicast, None),
            RouteSource::Zone => (Choice::LinkLocal, None),
            RouteSource::Assumption => (Choice::Assumed, None),
            RouteSource::Table => match reasons.rerouted {
                Some((length, rank)) => (self.note_rerouting(length, rank), None),
                None => table_choice(selection),
            },
            RouteSource::Advertised(_) if offer.router.is_some() => (Choice::Router, None),
            RouteSource::Advertised(_) => (Choice::OnLink, None),
        };
        self.note_next_hop(offer.interface, next_hop, choice, instead_of);
        self.note_membership(offer.interface);

        let route = route?;
        if key.source.is_none() {
            self.answer.source =
                Some(chosen_source(destination, route.source, &reasons.candidates));
        }
        let link = self.stack.ip.interface(route.interface).read();
        let lowered = link.nd.path_mtus.until(destination).left_at(self.now).seconds();
        self.answer.mtu =
            Some(Mtu { path: route.mtu, link: link.cx.mtu(), lowered_seconds: lowered });
        Ok(route)
    }

    /// Records the chosen route and those that lost. `table` is the longest match in the table.
    fn note_routes(&mut self, reasons: &Reasons, table: Option<report::Route>) {
        let other = |route, preference, why: TieBreak| other_route(route, preference, why.into());
        let (mut others, best) = (Vec::new(), reasons.best_advertised());
        let chosen = match reasons.route_source {
            RouteSource::Zone | RouteSource::Assumption => None,
            // The table's route is skipped only if it leads out of an interface other than the
            // zone's.
            RouteSource::Table => table,
            RouteSource::Advertised(tie_break) => {
                others.extend(
                    table.zip(tie_break).map(|(route, tie_break)| other(route, None, tie_break)),
                );
                best.map(|it| self.advertised_route(it))
            }
        };
        let mut advertised: Vec<_> = reasons.advertised.iter().collect();
        advertised.sort_by_key(|it| Reverse(it.rank));
        for (position, it) in advertised.iter().enumerate() {
            let tie_break = match (reasons.route_source, reasons.offer) {
                (RouteSource::Advertised(_), _) if position == 0 => continue,
                (RouteSource::Advertised(_), _) => advertised[0].rank.tie_break_over(&it.rank),
                (_, Some(offer)) if offer.alive && !it.rank.is_alive() => TieBreak::Alive,
                _ => TieBreak::Configured,
            };
            let preference = it.router.as_ref().map(|_| it.rank.preference);
            others.push(other(self.advertised_route(it), preference, tie_break));
        }
        (self.answer.route, self.answer.other_routes) = (chosen, others);
    }

    /// Replaces the recorded route with the one that the packet takes because of its source: the
    /// route at `rank` of the prefix with `length` bits.
    fn note_rerouting(&mut self, length: u8, rank: usize) -> Choice {
        let rib = self.stack.ip.routes.lock();
        let entry = Prefix::new(self.answer.destination, length).and_then(|prefix| rib.get(prefix));
        let entry = entry.filter(|entry| rank < entry.candidates.len());
        let all = RouteSelector::default();
        let route = entry.and_then(|entry| self.stack.describe(self.now, entry, rank, &all));
        let usual = std::mem::replace(&mut self.answer.route, route);
        let lost = |route| other_route(route, None, Choice::SourceUplink.into());
        self.answer.other_routes = usual.map(lost).into_iter().collect();
        Choice::SourceUplink
    }

    fn advertised_route(&self, it: &Advertised) -> report::Route {
        let via = it.router.as_ref().map(|router| router.address);
        let interface = self.stack.ip.interface(it.interface).name();
        let prefix = Prefix::new(self.answer.destination, it.rank.length);
        let path = report::Path { interface, via, weight: 1, alive: it.rank.is_alive() };
        report::Route::advertised(prefix.unwrap_or(Prefix::DEFAULT), path)
    }

    fn note_membership(&mut self, interface: InterfaceId) {
        let group = Some(self.answer.destination).filter(Ipv6Addr::is_multicast);
        self.answer.member =
            group.map(|it| self.stack.ip.interface(interface).read().listens_to(it));
    }

    fn note_next_hop(
        &mut self,
        interface: InterfaceId,
        address: Ipv6Addr,
        choice: Choice,
        instead_of: Option<Ipv6Addr>,
    ) {
        let Self { stack, now, answer } = self;
        let interface = stack.ip.interface(interface);
        let (link, ago) = (interface.read(), |at| (*now - at).as_millis() as f64 / 1000.0);
        let before = address.to_bits().checked_sub(1).map(Ipv6Addr::from_bits);
        answer.neighbor = link
            .nd
            .neighbors
            .report(&link.cx, *now, before)
            .next()
            .filter(|it| it.address == address);
        answer.failed_seconds_ago = link.nd.neighbors.failed_at(address).map(ago);
        let transition = |Change { at, from, to, old_mac, mac, cause }| Transition {
            seconds_ago: ago(at),
            from,
            to,
            old_mac,
            mac,
            cause: cause.into(),
        };
        answer.history =
            link.nd.neighbors.history_of(address).into_iter().map(transition).collect();
        let mac = match address.is_multicast() {
            true => Some(Mac::of_group(address)),
            false => link.nd.neighbors.mac_of(address),
        };
        if mac.is_none() {
            answer.outcome = Outcome::Queued;
        }
        let redirect = link.nd.redirects.until(answer.destination).left_at(*now).seconds();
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

/// The RIB's longest match for a destination.
struct RibMatch {
    length: u8,
    group: NextHopGroup,
    /// The route that the packet takes.
    route: Option<report::Route>,
    /// The other routes for the same prefix.
    others: Vec<OtherRoute>,
}

fn other_route(route: report::Route, preference: Option<Preference>, lost_to: Why) -> OtherRoute {
    let report::Route { prefix, kind, origin, paths, metric, .. } = route;
    OtherRoute { prefix, kind, origin, paths, metric, preference, lost_to }
}

/// Returns why the RIB selected a next hop, and the dead gateway that it replaces.
fn table_choice(selection: Selection) -> (Choice, Option<Ipv6Addr>) {
    let choice = match selection {
        Selection { rank: 1.., .. } => Choice::Standby,
        Selection { avoided: Some(_), .. } => Choice::Failover,
        Selection { paths: 2.., .. } => Choice::FlowHash,
        Selection { next_hop: route::NextHop::Gateway(_), .. } => Choice::Gateway,
        _ => Choice::OnLink,
    };
    (choice, selection.avoided.and_then(route::NextHop::gateway))
}

fn chosen_source(
    destination: Ipv6Addr,
    address: Ipv6Addr,
    candidates: &[SourceCandidate],
) -> Source {
    let winner = candidates.iter().find(|it| it.usable.address == address);
    let losers = candidates.iter().filter(|it| it.usable.address != address && !it.usable.anycast);
    let mut others: Vec<_> = losers
        .map(|it| {
            (
                it.usable.address,
                winner.and_then(|won| source::deciding_rule(destination, candidates, [won, it])),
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
