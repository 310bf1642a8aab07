//! Connections that share a bottleneck link in each direction.

use std::{collections::HashSet, sync::Arc, time::Duration};

use sixhop_bottleneck::{Link, Profile};
use sixhop_tcp::{Budget, Connection, Ecn, Secret, Setup, Statistics};

use crate::{
    host::{Host, Packet, Tcp},
    secs,
};

/// The indexes of a connection's hosts, and of the links on which they send.
pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;
pub const IPV6_HEADER: usize = 40;
/// The data in a full segment with timestamps, at an MTU of 1500.
pub const MSS: usize = 1428;

/// Takes the time, the sending side and a packet, which it may change. Returns whether the packet
/// goes on.
type Middlebox = Box<dyn FnMut(Duration, usize, &mut Packet) -> bool>;

/// The data segments that the servers have sent.
#[derive(Debug, Default)]
pub struct Tally {
    pub sent: usize,
    pub dropped: usize,
    /// Those of which an earlier copy was not dropped.
    pub needless: usize,
    passed: HashSet<(usize, u32)>,
}

pub struct Network {
    pub now: Duration,
    pub flows: Vec<[Host; 2]>,
    pub links: [Link<(usize, Packet)>; 2],
    pub budgets: [Arc<Budget>; 2],
    pub middlebox: Middlebox,
    /// The queueing delay above which ECN-capable packets are marked.
    pub marks_above: Duration,
    pub tally: Tally,
    seed: u64,
}

impl Network {
    /// Creates a network whose random faults hit only what the servers send.
    pub fn new(profile: Profile, seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            flows: Vec::new(),
            links: [Link::new(profile.without_faults(), !seed), Link::new(profile, seed)],
            budgets: [(); 2].map(|()| Budget::new(1 << 30)),
            middlebox: Box::new(|_, _, _| true),
            marks_above: Duration::MAX,
            tally: Tally::default(),
            seed,
        }
    }

    /// Creates a network with one connection, on which the server sends `bytes`.
    pub fn downloading(profile: Profile, seed: u64, bytes: usize) -> Self {
        let mut network = Self::new(profile, seed);
        network.add_flow(false)[SERVER].to_write = bytes;
        network
    }

    pub fn add_flow(&mut self, request_ecn: bool) -> &mut [Host; 2] {
        let secret = |side| Secret::new(self.seed.into()).derive(&(self.flows.len(), side));
        let setup = Setup { secret: secret(CLIENT), budget: &self.budgets[CLIENT] };
        let client = Tcp::Sixhop(Connection::connect(setup, request_ecn).into());
        let server = Tcp::Listening(secret(SERVER), self.budgets[SERVER].clone());
        self.flows.push([client, server].map(Host::new));
        self.flows.last_mut().unwrap()
    }

    /// Returns a host of the first connection.
    pub fn host(&mut self, side: usize) -> &mut Host {
        &mut self.flows[0][side]
    }

    /// Returns the first server's statistics since the last call.
    pub fn statistics(&mut self) -> Statistics {
        self.host(SERVER).connection().take_statistics()
    }

    /// Drops the data segments of the server whose numbers, counted from 0, are in `numbers`.
    pub fn drop_segments(&mut self, numbers: impl IntoIterator<Item = usize>) {
        let (numbers, mut count) = (HashSet::<usize>::from_iter(numbers), 0);
        self.middlebox = Box::new(move |_, side, packet| {
            let is_data = side == SERVER && !packet.segment().payload.is_empty();
            count += usize::from(is_data);
            !(is_data && numbers.contains(&(count - 1)))
        });
    }

    fn poll(&mut self, flow: usize, side: usize) {
        for mut packet in self.flows[flow][side].poll(self.now) {
            let (sequence, has_data) =
                (packet.segment().header.sequence, !packet.segment().payload.is_empty());
            let link = &mut self.links[side];
            if packet.ecn == Ecn::Ect && link.backlog(self.now) > self.marks_above {
                packet.ecn = Ecn::Ce;
            }
            let length = IPV6_HEADER + packet.bytes.len();
            let passes = (self.middlebox)(self.now, side, &mut packet)
                && link.send(self.now, (flow, packet), length);
            if side == SERVER && has_data {
                self.tally.sent += 1;
                self.tally.dropped += usize::from(!passes);
                self.tally.needless += usize::from(self.tally.passed.contains(&(flow, sequence)));
                self.tally.passed.extend(passes.then_some((flow, sequence)));
            }
        }
    }

    /// Runs until `is_done`, for at most `limit`. Returns whether it is done.
    pub fn run_until(&mut self, limit: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + limit;
        loop {
            for side in [CLIENT, SERVER] {
                while let Some((flow, packet)) = self.links[side].receive(self.now) {
                    self.flows[flow][1 - side].receive(self.now, &packet);
                    self.poll(flow, 1 - side);
                }
            }
            (0..self.flows.len()).for_each(|flow| {
                [CLIENT, SERVER].into_iter().for_each(|side| self.poll(flow, side))
            });
            if is_done(self) || self.now == end {
                return is_done(self);
            }
            let timers = self.flows.iter_mut().flatten().filter_map(|host| host.deadline(self.now));
            self.now = timers
                .chain(self.links.iter().filter_map(Link::next_arrival))
                .fold(end, Duration::min);
        }
    }

    pub fn run(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Runs until every stream has been read. Returns the time that this took.
    #[track_caller]
    pub fn finish(&mut self) -> Duration {
        let (start, is_read) =
            (self.now, |[a, b]: &[Host; 2]| (a.read, b.read) == (b.to_write, a.to_write));
        let is_done = self.run_until(secs(7200), |it| it.flows.iter().all(is_read));
        let progress = Vec::from_iter(
            self.flows.iter().flatten().map(|it| (it.written, it.to_write, it.read)),
        );
        assert!(is_done, "stalled with (written, to write, read) = {progress:?}");
        self.now - start
    }

    /// Runs for `time`. Returns each client's goodput, as a share of what the link can carry.
    pub fn goodputs(&mut self, time: Duration) -> Vec<f64> {
        let before = Vec::from_iter(self.flows.iter().map(|flow| flow[CLIENT].read));
        self.run(time);
        let capacity =
            self.links[SERVER].profile.rate / 8.0 * time.as_secs_f64() * MSS as f64 / 1500.0;
        self.flows
            .iter()
            .zip(before)
            .map(|(flow, before)| (flow[CLIENT].read - before) as f64 / capacity)
            .collect()
    }
}

/// Returns a middlebox that changes the header of each SYN, as a peer without some option would.
pub fn editing_syns(edit: impl Fn(&mut sixhop_tcp::Header) + 'static) -> Middlebox {
    Box::new(move |_, _, packet| {
        let mut header = packet.segment().header;
        if header.control == sixhop_tcp::Control::Syn {
            edit(&mut header);
            *packet = Packet::new(&header.into());
        }
        true
    })
}
