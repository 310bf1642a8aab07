//! The filter on the fast path: the steps of [`Hooks`], each over a whole batch.
//!
//! It runs before the rewrite, so a packet that it drops has caused no address
//! resolution and no probe. A packet that needs the slow path takes its [`Passage`] along, and the
//! slow path continues with the next hook. Those are the packets that begin a connection, that are to
//! be answered, or that the fast path cannot forward.

use sixhop_conntrack::{Ct, Unconfirmed};
use sixhop_filter::{Action, Decision, Stage, model::packet_type};

use super::{
    BATCH,
    fast_path::{FastPath, Next},
    filter_input, tracking,
};
use crate::{
    config::{InterfaceId, ReversePath},
    counters::{Counters, Origin},
    ip::filter::{Denial, Hooks, Passage, inbound, reverse_path},
    metadata::{Forward, Ingress},
    route::{Match, NextHop, NextHopGroup, RouteReader},
    trace::Tracer,
    transport::{TransportContext, tcp},
    wire::{
        ethernet, extension,
        ipv6::{self, Packet},
        transit::Headers,
    },
};

/// A set of frames of the batch, with one bit for each position.
type Frames = u64;
const _: () = assert!(BATCH <= Frames::BITS as usize);

/// How far each frame of the batch has come. The arrays are indexed by the frame's position.
pub(super) struct Progress {
    /// The frames that have been dropped and counted.
    dropped: Frames,
    /// The frames that have been through prerouting, and those that have then been through forward
    /// or through input.
    prerouted: Frames,
    forwarded: Frames,
    local: Frames,
    /// The frames that have an entry in `denials`, and those that have one in `unconfirmed`.
    denied: Frames,
    new: Frames,
    cts: [Ct; BATCH],
    egresses: [InterfaceId; BATCH],
    denials: [Option<Denial>; BATCH],
    unconfirmed: [Option<Unconfirmed>; BATCH],
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            dropped: 0,
            prerouted: 0,
            forwarded: 0,
            local: 0,
            denied: 0,
            new: 0,
            cts: [Ct::INVALID; BATCH],
            egresses: [InterfaceId::NONE; BATCH],
            denials: [None; BATCH],
            unconfirmed: [None; BATCH],
        }
    }
}

impl Progress {
    /// Returns the passage with which the slow path takes over a frame.
    fn passage(&self, position: usize) -> Passage {
        let has = |frames: Frames| frames >> position & 1 != 0;
        if !has(self.prerouted) {
            return Passage::default();
        }
        let result = self.denials[position].filter(|_| has(self.denied)).map_or(Ok(()), Err);
        Passage {
            prerouting: Some(if has(self.forwarded | self.local) { Ok(()) } else { result }),
            input: has(self.local).then_some(result),
            forward: has(self.forwarded).then_some((self.egresses[position], result)),
            unconfirmed: self.unconfirmed[position].filter(|_| has(self.new)),
            ..Passage::tracked_as(self.cts[position])
        }
    }

    /// Runs the slow path for the frames that the fast path has neither forwarded nor dropped.
    pub fn finish<F: AsMut<[u8]>>(
        &self,
        cx: &mut TransportContext<'_>,
        ingress: impl Ingress,
        frames: &mut [F],
        verdicts: &mut [Option<Forward>],
    ) {
        let ip = cx.ip;
        for position in 0..frames.len() {
            if verdicts[position].is_none() && self.dropped >> position & 1 == 0 {
                if self.prerouted >> position & 1 == 0 {
                    tracking::send_earlier_frames(cx, &mut frames[..=position], verdicts);
                }
                let (frame, verdict) = (&mut frames[position], &mut verdicts[position]);
                cx.state.tracer.select_frame(position);
                let (interface, frame) =
                    (ip.interface(ingress.at(position).interface), frame.as_mut());
                let mut passage = self.passage(position);
                *verdict = filter_input::receive(cx, interface, frame, None, &mut passage);
            }
        }
        tcp::flush(cx);
    }
}

/// The packets that are still on the fast path: the first `count` of each array.
#[derive(Clone)]
struct Live {
    count: usize,
    positions: [u8; BATCH],
    lengths: [u32; BATCH],
}

impl Live {
    /// Returns the position and the length of each packet.
    #[inline]
    fn iter(&self) -> impl Iterator<Item = (usize, usize)> {
        let pairs = self.positions.iter().zip(&self.lengths).take(self.count);
        pairs.map(|(position, length)| (usize::from(*position) % BATCH, *length as usize))
    }

    #[inline]
    fn frames(&self) -> Frames {
        self.iter().fold(0, |frames, (position, _)| frames | 1 << position)
    }

    #[inline]
    fn remove(&mut self, frames: Frames) {
        if frames == 0 {
            return;
        }
        let mut kept = 0;
        for at in 0..self.count.min(BATCH) {
            let to = kept % BATCH;
            (self.positions[to], self.lengths[to]) = (self.positions[at], self.lengths[at]);
            kept += usize::from(frames >> self.positions[to] & 1 == 0);
        }
        self.count = kept;
    }
}

/// The filter's stages for one batch.
pub(super) struct BatchFilter<'a> {
    hooks: Hooks<'a>,
    progress: &'a mut Progress,
    tracer: &'a mut Tracer,
    counters: &'a Counters,
}

/// The frames of a batch by position, and the packets among them that are still on the fast path.
struct Batch<'a, I> {
    ingress: I,
    frames: [&'a mut [u8]; BATCH],
    live: Live,
}

impl<'a, I> Batch<'a, I> {
    /// Returns the batch whose live packets are the first `count` of `fast`.
    #[inline]
    fn new(ingress: I, frames: &'a mut [impl AsMut<[u8]>], fast: &FastPath, count: usize) -> Self {
        let mut each = frames.iter_mut();
        let frames = std::array::from_fn(|_| each.next().map_or(&mut [][..], AsMut::as_mut));
        let live = Live { count, positions: fast.positions, lengths: fast.lengths };
        Self { ingress, frames, live }
    }

    #[inline]
    fn bytes(&self, position: usize, length: usize) -> &[u8] {
        &self.frames[position][ethernet::HEADER..][..length]
    }

    /// Returns the packets whose frames are among `frames`, with their positions.
    #[inline]
    fn packets(&self, frames: Frames) -> impl Iterator<Item = (usize, Packet<'_>)> {
        let count = if frames == 0 { 0 } else { BATCH };
        let wanted = self.live.iter().take(count).filter(move |(it, _)| frames >> it & 1 != 0);
        wanted.filter_map(|(it, length)| Some((it, Packet::new(self.bytes(it, length)).ok()?)))
    }
}

impl<'a> BatchFilter<'a> {
    #[inline]
    pub fn new(
        hooks: Hooks<'a>,
        progress: &'a mut Progress,
        tracer: &'a mut Tracer,
        counters: &'a Counters,
    ) -> Self {
        let Progress { dropped, prerouted, forwarded, local, denied, new, .. } = progress;
        [*dropped, *prerouted, *forwarded, *local, *denied, *new] = [0; 6];
        Self { hooks, progress, tracer, counters }
    }

    /// Runs the rest of the fast path, with the hooks, for the `count` frames that have passed
    /// validation. Returns the number of frames that it forwarded.
    #[inline(never)]
    pub fn run<F: AsMut<[u8]>>(
        mut self,
        fast: &mut FastPath,
        routes: &mut RouteReader,
        ingress: impl Ingress,
        frames: &mut [F],
        count: usize,
    ) -> usize {
        let ip = self.hooks.env.ip;
        let (count, from_interior) = self.before_routing(fast, ingress, frames, count);
        let uplinks = ip.uplinks.policy();
        let next = &mut [Next::SlowPath; BATCH][..count];
        if let Some(policy) = &uplinks {
            fast.route_with_uplinks((ip, policy), routes, ingress, frames, next);
        } else {
            let groups = routes.lookup(&fast.destinations[..count], &mut fast.matches[..count]);
            fast.find_neighbors(ip, groups, frames, next);
        }
        let batch = &mut Batch::new(ingress, frames, fast, count);
        self.after_routing(batch, next, from_interior);
        if batch.live.count < count {
            let passed = batch.live.frames();
            let all = next.iter_mut().zip(fast.positions);
            all.filter(|(_, it)| passed >> it & 1 == 0)
                .for_each(|(next, _)| *next = Next::SlowPath);
        }
        fast.rewrite(ip, ingress, frames, next)
    }

    /// Runs the reverse-path check, connection tracking and prerouting, and removes from `fast` the
    /// packets that do not pass. Returns the number that remain, and those with an interior source.
    #[inline]
    fn before_routing(
        &mut self,
        fast: &mut FastPath,
        ingress: impl Ingress,
        frames: &mut [impl AsMut<[u8]>],
        count: usize,
    ) -> (usize, Frames) {
        if !self.hooks.policy.has_prerouting() {
            self.progress.prerouted = Frames::MAX;
            return (count, 0);
        }
        let batch = &mut Batch::new(ingress, frames, fast, count);
        let misses = self.look_up_connections(batch);
        let from_interior = self.check_sources(batch);
        self.progress.prerouted = batch.live.frames();
        self.evaluate(Stage::RawPrerouting, batch);
        self.track(batch, misses);
        self.evaluate(Stage::Prerouting, batch);
        if batch.live.count < count {
            (fast.positions, fast.lengths) = (batch.live.positions, batch.live.lengths);
            for (destination, (position, _)) in fast.destinations.iter_mut().zip(batch.live.iter())
            {
                *destination = Headers::new(batch.frames[position]).map_or(0, Headers::destination);
            }
        }
        (batch.live.count, from_interior)
    }

    /// Runs input, or else the `inbound` preset, forward and postrouting. `next` has each live packet's next hop.
    #[inline]
    fn after_routing(
        &mut self,
        batch: &mut Batch<'_, impl Ingress>,
        next: &[Next<'_>],
        from_interior: Frames,
    ) {
        let unrouted = self.note_egresses(batch, next);
        if unrouted != 0 && self.hooks.policy.rules_in(Stage::Input).is_some() {
            self.evaluate_input(batch);
        }
        batch.live.remove(unrouted);
        self.check_inbound(batch, from_interior);
        // The rules see the hop limit decremented. The rewrite decrements it for good.
        let decremented = if self.hooks.policy.reads_hop_limit { batch.live.frames() } else { 0 };
        add_to_hop_limits(&mut batch.frames, decremented, -1);
        self.evaluate(Stage::Forward, batch);
        self.evaluate(Stage::Postrouting, batch);
        add_to_hop_limits(&mut batch.frames, decremented, 1);
        // The slow path enters new connections into the table.
        batch.live.remove(self.progress.new);
    }

    /// Finds the connections that need no update. Returns the other packets.
    #[inline]
    fn look_up_connections(&mut self, batch: &mut Batch<'_, impl Ingress>) -> Frames {
        let Some(tracker) = &self.hooks.policy.tracker else { return 0 };
        let (count, mut packets, mut found) = (batch.live.count, [&[][..]; BATCH], [None; BATCH]);
        for (packet, (position, length)) in packets.iter_mut().zip(batch.live.iter()) {
            *packet = batch.bytes(position, length);
        }
        tracker.lookup_batch(self.hooks.env.now.as_nanos(), &packets[..count], &mut found[..count]);
        let mut misses = 0;
        for (ct, (position, _)) in found.iter().zip(batch.live.iter()) {
            self.progress.cts[position] = ct.unwrap_or(Ct::INVALID);
            misses |= Frames::from(ct.is_none()) << position;
        }
        // Fragments are reassembled before any hook sees them.
        let fragments = batch.packets(misses).filter(|(_, it)| extension::is_fragment(*it));
        let fragments = fragments.fold(0, |frames, (position, _)| frames | 1 << position);
        batch.live.remove(fragments);
        misses
    }

    fn track(&mut self, batch: &Batch<'_, impl Ingress>, misses: Frames) {
        for (position, packet) in batch.packets(misses) {
            let (ct, unconfirmed) = self.hooks.connection_of(packet, false);
            self.progress.cts[position] = ct;
            if unconfirmed.is_some() {
                self.progress.unconfirmed[position] = unconfirmed;
                self.progress.new |= 1 << position;
            }
        }
    }

    /// Looks the sources up for the presets, and applies `reverse_path`. Returns the packets whose
    /// source is an interior address.
    #[inline]
    fn check_sources(&mut self, batch: &mut Batch<'_, impl Ingress>) -> Frames {
        let (policy, ingress) = (self.hooks.policy, batch.ingress);
        let is_needed = match ingress.uniform() {
            Some(it) => {
                policy.is_exterior(it) || policy.presets(it).reverse_path != ReversePath::Off
            }
            None => policy.has_inbound || policy.has_reverse_path,
        };
        if !is_needed {
            return 0;
        }
        let (mut doubtful, mut from_interior, mut failed) = (0, 0, 0);
        self.look_up(
            batch,
            |it| it.source(),
            |position, group| {
                let interface = ingress.at(position).interface;
                let check = policy.presets(interface).reverse_path;
                doubtful |=
                    Frames::from(!reverse_path::is_feasible(check, group, interface)) << position;
                from_interior |= Frames::from(inbound::is_interior(policy, group)) << position;
            },
        );
        for (position, packet) in batch.packets(doubtful) {
            let interface = ingress.at(position).interface;
            if let Err(denial) = reverse_path::check(&mut self.hooks, interface, packet) {
                failed |= self.deny(position, denial, false);
            }
        }
        batch.live.remove(failed);
        from_interior
    }

    /// Records each packet's egress interface. Returns the packets that do not reach the forward hook,
    /// because they have no next hop or are too big.
    #[inline]
    fn note_egresses(&mut self, batch: &Batch<'_, impl Ingress>, next: &[Next<'_>]) -> Frames {
        let (links, mut routed, mut others) = (&self.hooks.env.ip.shared.link_states, 0, 0);
        for (next, (position, length)) in next.iter().zip(batch.live.iter()) {
            let egress = match next {
                Next::Gateway(gateway) => gateway.interface,
                Next::OnLink(interface, _) => *interface,
                Next::SlowPath => InterfaceId::NONE,
            };
            self.progress.egresses[position] = egress;
            let fits = length <= links.forwarding(egress).mtu().into();
            routed |= Frames::from(fits) << position;
            others |= Frames::from(!fits) << position;
        }
        self.progress.forwarded = routed;
        others
    }

    /// Runs input for the packets whose destination is the node, so that a flood which the rules drop
    /// never reaches the slow path.
    #[inline(never)]
    fn evaluate_input(&mut self, batch: &mut Batch<'_, impl Ingress>) {
        let all = batch.live.clone();
        batch.live.remove(self.progress.forwarded);
        let mut foreign = 0;
        self.look_up(
            batch,
            |it| it.destination(),
            |position, group| {
                let is_local = matches!(group, NextHopGroup::Single(NextHop::Local(_)));
                foreign |= Frames::from(!is_local) << position;
            },
        );
        batch.live.remove(foreign);
        self.progress.local = batch.live.frames();
        self.evaluate(Stage::Input, batch);
        batch.live = all;
    }

    /// Looks one `address` of each packet up, and calls `visit` with the packet's position and the
    /// longest match.
    #[inline]
    fn look_up(
        &mut self,
        batch: &Batch<'_, impl Ingress>,
        address: impl Fn(Headers<'_>) -> u128,
        mut visit: impl FnMut(usize, &NextHopGroup),
    ) {
        let Some(resources) = &mut self.hooks.env.resources else { return };
        let (count, mut addresses, mut matches) =
            (batch.live.count, [0; BATCH], [Match::NONE; BATCH]);
        for (slot, (position, _)) in addresses.iter_mut().zip(batch.live.iter()) {
            *slot = Headers::new(batch.frames[position]).map_or(0, &address);
        }
        let groups = resources.routes.lookup(&addresses[..count], &mut matches[..count]);
        for (found, (position, _)) in matches.iter().zip(batch.live.iter()) {
            visit(position, groups.get(found.value()));
        }
    }

    #[inline]
    fn check_inbound(&mut self, batch: &mut Batch<'_, impl Ingress>, from_interior: Frames) {
        let (policy, ingress) = (self.hooks.policy, batch.ingress);
        if !policy.has_inbound {
            return;
        }
        let (mut doubtful, mut failed) = (0, 0);
        for (position, _) in batch.live.iter() {
            let next_header = batch.frames[position][ethernet::HEADER + ipv6::NEXT_HEADER];
            let is_solicited = inbound::is_solicited(self.progress.cts[position])
                && from_interior >> position & 1 == 0;
            let is_plain = matches!(next_header, ipv6::protocol::TCP | ipv6::protocol::UDP)
                && (is_solicited || !policy.is_exterior(ingress.at(position).interface));
            doubtful |= Frames::from(!is_plain) << position;
        }
        for (position, packet) in batch.packets(doubtful) {
            let (from, to) = (ingress.at(position).interface, self.progress.egresses[position]);
            let ct = self.progress.cts[position];
            if let Err(denial) = inbound::check(&mut self.hooks, from, to, packet, ct) {
                failed |= self.deny(position, denial, from == to);
            }
        }
        batch.live.remove(failed);
    }

    /// Runs the chains of one stage.
    #[inline]
    fn evaluate(&mut self, stage: Stage, batch: &mut Batch<'_, impl Ingress>) {
        let policy = self.hooks.policy;
        let Some(rules) = policy.rules_in(stage).filter(|_| batch.live.count > 0) else { return };
        let Some(worker) = self.hooks.env.resources.as_ref().map(|it| it.worker) else { return };
        let (count, is_routed) =
            (batch.live.count, matches!(stage, Stage::Forward | Stage::Postrouting));
        let mut packets = [sixhop_filter::Packet::new(&[]); BATCH];
        for (packet, (position, length)) in packets.iter_mut().zip(batch.live.iter()) {
            *packet = sixhop_filter::Packet {
                bytes: batch.bytes(position, length),
                input: batch.ingress.at(position).interface.index() as u16,
                output: match is_routed {
                    true => self.progress.egresses[position].index() as u16,
                    false => sixhop_filter::Packet::NO_INTERFACE,
                },
                ct: match stage {
                    Stage::RawPrerouting => sixhop_filter::Ct::INVALID,
                    _ => Hooks::for_rules(self.progress.cts[position]),
                },
                packet_type: packet_type::HOST,
            };
        }
        let decisions = &mut [Decision::ACCEPT; BATCH][..count];
        rules.evaluate_batch(worker, stage, &packets[..count], &mut self.hooks.env, decisions);
        let is_plain = |it: &Decision| matches!(it.action, Action::Accept) & it.mss.is_none();
        if decisions.iter().fold(true, |all, it| all & is_plain(it)) && !self.tracer.is_on() {
            return;
        }
        let mut failed = 0;
        for (decision, (position, length)) in decisions.iter().zip(batch.live.iter()) {
            self.tracer.filtered_at(position, policy.generation, stage.hook(), *decision);
            if let Err(denial) = Denial::check(*decision) {
                let egress = is_routed.then_some(self.progress.egresses[position]);
                let ingress = batch.ingress.at(position).interface;
                failed |= self.deny(position, denial, egress == Some(ingress));
            } else if let Some(mss) = decision.mss {
                let packet = &mut batch.frames[position][ethernet::HEADER..][..length];
                sixhop_filter::clamp_mss(packet, mss, true);
            }
        }
        batch.live.remove(failed);
    }

    /// Drops a packet, or leaves that to the slow path if its sender may get an answer. A Redirect is
    /// such an answer, because it precedes the forward hook. Returns the frame's bit.
    #[inline]
    fn deny(&mut self, position: usize, denial: Denial, may_redirect: bool) -> Frames {
        if denial.reject.is_some() || may_redirect {
            self.progress.denials[position] = Some(denial);
            self.progress.denied |= 1 << position;
        } else {
            self.progress.dropped |= 1 << position;
            self.counters.dropped(Origin::Transit, denial.reason, 1);
            self.tracer.dropped_at(position, denial.reason);
        }
        1 << position
    }
}

fn add_to_hop_limits(frames: &mut [&mut [u8]; BATCH], mut which: Frames, amount: i8) {
    while which != 0 {
        let frame = &mut frames[which.trailing_zeros() as usize % BATCH];
        let hop_limit = &mut frame[ethernet::HEADER + ipv6::HOP_LIMIT];
        *hop_limit = hop_limit.wrapping_add_signed(amount);
        which &= which - 1;
    }
}
