//! Nodes, the links between them, and the clock.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_proto::{
    BATCH, DeviceSetup, Egress, Envelope, LinkState, LogRecord, Pipeline, RuntimeHooks, Setup,
    Stack,
    config::{InterfaceId, StackConfig},
    counters::{DropReason, Origin},
    report,
    time::Instant,
    wire::{Mac, icmp::kind, ipv6::protocol},
};

use super::{Provider, SentFrame, Traffic};

/// The latency of a link without faults.
const LATENCY: Duration = Duration::from_micros(100);
/// The number of frames that can wait for a paused node.
const RING_SIZE: usize = 1024;

/// A node of a [`Net`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(usize);

/// A link of a [`Net`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkId(usize);

/// A [`Provider`] in a [`Net`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProviderId(usize);

/// How a link misbehaves.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    /// The probability that a receiver misses a frame.
    pub loss: f64,
    /// The maximum extra delay of a frame. It reorders frames.
    pub jitter: Duration,
    /// Whether senders get their own multicast back.
    pub reflects: bool,
    /// Whether the link drops all multicast.
    pub unicast_only: bool,
    /// The nodes whose transmitted frames are lost.
    pub mute: Vec<NodeId>,
    /// The nodes that receive no frames.
    pub deaf: Vec<NodeId>,
}

#[derive(Default)]
struct Hooks {
    log: Mutex<Vec<LogRecord>>,
    changed: AtomicBool,
}

impl RuntimeHooks for Hooks {
    fn wake(&self, _: usize) {}

    fn changed(&self) {
        self.changed.store(true, Ordering::Relaxed);
    }

    fn log(&self, record: LogRecord) {
        self.log.lock().push(record);
    }
}

#[derive(Default)]
struct Frames(Vec<(InterfaceId, Origin, Vec<u8>)>);

impl Egress for Frames {
    fn frame(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        length: usize,
    ) -> Option<&mut [u8]> {
        self.0.push((interface, origin, vec![0xaa; length]));
        self.0.last_mut().map(|(.., frame)| &mut frame[..])
    }
}

struct Node {
    stack: Arc<Stack>,
    workers: Vec<Pipeline>,
    ports: Vec<(LinkId, LinkState)>,
    hooks: Arc<Hooks>,
    /// The source MAC addresses that the node may use besides those of its ports.
    extra_macs: Vec<Mac>,
    /// While it is paused: the frames that wait in its rings.
    paused: Option<Vec<(InterfaceId, Vec<u8>)>>,
}

/// A simulated network. Every frame that a node sends is validated, and each node's counters must
/// balance when the network is dropped.
pub struct Net {
    now: Instant,
    rng: StdRng,
    nodes: Vec<Node>,
    links: Vec<Faults>,
    providers: Vec<(LinkId, Provider)>,
    in_flight: BTreeMap<(Instant, u64), (NodeId, InterfaceId, Vec<u8>)>,
    frames_sent: u64,
    sent: Vec<SentFrame>,
}

impl Net {
    /// An empty network.
    pub fn new(seed: u64) -> Self {
        Self {
            now: Instant::START,
            rng: StdRng::seed_from_u64(seed),
            nodes: Vec::new(),
            links: Vec::new(),
            providers: Vec::new(),
            in_flight: BTreeMap::new(),
            frames_sent: 0,
            sent: Vec::new(),
        }
    }

    /// Returns the virtual time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Adds a link.
    pub fn link(&mut self) -> LinkId {
        self.links.push(Faults::default());
        LinkId(self.links.len() - 1)
    }

    /// Returns a link's faults, for the test to change.
    pub fn faults(&mut self, link: LinkId) -> &mut Faults {
        &mut self.links[link.0]
    }

    /// Starts a node with two workers, its interfaces on `links`. Interface `i` of the `n`th node
    /// has the MAC 02:00:00:00:n:i, counting both from 1.
    pub fn add(&mut self, config: StackConfig, links: &[LinkId]) -> NodeId {
        let port = |(number, link): (u16, &LinkId)| {
            let [high, low] = number.to_be_bytes();
            let mac = Mac([2, 0, 0, high, self.nodes.len() as u8 + 1, low]);
            (*link, LinkState { up: true, mtu: 1500, mac })
        };
        let node = self.start(config, (1..).zip(links).map(port).collect());
        self.nodes.push(node);
        NodeId(self.nodes.len() - 1)
    }

    /// Kills a node, and starts a new one with `config` on the same devices.
    pub fn restart(&mut self, node: NodeId, config: StackConfig) {
        self.nodes[node.0] = self.start(config, self.nodes[node.0].ports.clone());
    }

    /// The interfaces are named `eth0`, `eth1` and so on.
    fn start(&mut self, mut config: StackConfig, ports: Vec<(LinkId, LinkState)>) -> Node {
        assert_eq!(config.interfaces.len(), ports.len());
        for (number, interface) in config.interfaces.iter_mut().enumerate() {
            interface.name = format!("eth{number}");
        }
        let devices =
            ports.iter().map(|&(_, link)| DeviceSetup { link, offloaded_checksums: false });
        let extra_macs = config.interfaces.iter().flat_map(|it| it.extra_macs.clone()).collect();
        let hooks = Arc::<Hooks>::default();
        let setup = Setup {
            devices: devices.collect(),
            workers: 2,
            seed: self.rng.random(),
            hooks: hooks.clone(),
        };
        let stack = Arc::new(Stack::new(config, setup, self.now));
        let workers = (0..2).map(|worker| stack.pipeline(worker)).collect();
        Node { stack, workers, ports, hooks, extra_macs, paused: None }
    }

    /// Puts a DHCPv6 server on `link`.
    pub fn add_provider(&mut self, link: LinkId, provider: Provider) -> ProviderId {
        self.providers.push((link, provider));
        ProviderId(self.providers.len() - 1)
    }

    /// Returns a DHCPv6 server, for the test to inspect or change.
    pub fn provider(&mut self, id: ProviderId) -> &mut Provider {
        &mut self.providers[id.0].1
    }

    /// A node's stack.
    pub fn stack(&self, node: NodeId) -> &Arc<Stack> {
        &self.nodes[node.0].stack
    }

    /// The MAC of a node's interface.
    pub fn mac(&self, node: NodeId, interface: u16) -> Mac {
        self.nodes[node.0].ports[usize::from(interface)].1.mac
    }

    /// Changes the device of a node's interface.
    pub fn set_link(&mut self, node: NodeId, interface: u16, change: impl FnOnce(&mut LinkState)) {
        let Node { stack, ports, .. } = &mut self.nodes[node.0];
        let state = &mut ports[usize::from(interface)].1;
        change(state);
        stack.set_link(self.now, InterfaceId(interface.into()), *state);
        self.run(Duration::ZERO);
    }

    /// The link of a node's interface.
    pub fn link_of(&self, node: NodeId, interface: u16) -> LinkId {
        self.nodes[node.0].ports[usize::from(interface)].0
    }

    /// Pauses a node as SIGSTOP would. Its clock keeps running.
    pub fn pause(&mut self, node: NodeId) {
        self.nodes[node.0].paused = Some(Vec::new());
    }

    /// Resumes a paused node. Its overdue timers run before the waiting frames are received.
    pub fn resume(&mut self, node: NodeId) {
        for (interface, frame) in self.nodes[node.0].paused.take().expect("it is paused") {
            self.frames_sent += 1;
            self.in_flight.insert((self.now, self.frames_sent), (node, interface, frame));
        }
    }

    /// Advances the clock, and returns what the nodes have sent since the previous call.
    pub fn watch(&mut self, time: Duration) -> Traffic {
        self.run(time);
        Traffic(std::mem::take(&mut self.sent))
    }

    /// Advances the clock.
    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        let mut steps_without_progress = 0;
        loop {
            let reconciliation = self.reconcile();
            let arrival =
                self.in_flight.first_key_value().map_or(Instant::NEVER, |((at, _), _)| *at);
            let running = self.nodes.iter().enumerate().filter(|(_, it)| it.paused.is_none());
            let workers = running.flat_map(|(node, it)| {
                it.workers
                    .iter()
                    .enumerate()
                    .map(move |(worker, it)| (it.deadline(), NodeId(node), worker))
            });
            let timer = workers.min().filter(|(due, ..)| *due <= arrival);
            let next = timer.map_or(arrival, |(due, ..)| due);
            if reconciliation < next && reconciliation <= end {
                self.now = reconciliation;
                continue;
            }
            if next > end {
                break;
            }
            steps_without_progress = if next > self.now { 0 } else { steps_without_progress + 1 };
            assert!(steps_without_progress < 100_000, "a timer is due for ever at {:?}", self.now);
            self.now = self.now.max(next);
            if let Some((_, node, worker)) = timer {
                self.with_worker(node, worker, |pipeline, now, out| pipeline.poll(now, out));
            } else if let Some((_, (node, interface, frame))) = self.in_flight.pop_first() {
                match &mut self.nodes[node.0].paused {
                    Some(ring) => {
                        ring.extend((ring.len() < RING_SIZE).then_some((interface, frame)))
                    }
                    None => self.feed_worker(node, 0, interface.index() as u16, vec![frame]),
                }
            }
        }
        self.now = end;
    }

    /// Does the work of each running node's management thread. Returns when that is next due.
    fn reconcile(&self) -> Instant {
        let running = self.nodes.iter().filter(|it| it.paused.is_none());
        let reconcile = |Node { stack, hooks, .. }: &Node| {
            if hooks.changed.swap(false, Ordering::Relaxed) || stack.edge_deadline() <= self.now {
                stack.reconcile_interfaces(self.now);
            }
            stack.edge_deadline()
        };
        running.map(reconcile).fold(Instant::NEVER, Instant::min)
    }

    /// Calls one of a node's pipelines, and transmits its output.
    pub fn with_worker<R>(
        &mut self,
        node: NodeId,
        worker: usize,
        call: impl FnOnce(&mut Pipeline, Instant, &mut dyn Egress) -> R,
    ) -> R {
        let mut frames = Frames::default();
        let result = call(&mut self.nodes[node.0].workers[worker], self.now, &mut frames);
        for (interface, origin, frame) in frames.0 {
            let pipeline = &mut self.nodes[node.0].workers[worker];
            pipeline.transmit_traced(|_| interface, origin, &mut vec![&frame[..]], |_| 0);
            pipeline.counters().traffic().sent(interface, origin, 1, frame.len());
            self.transmit(node, interface, origin, frame);
        }
        let Node { stack, hooks, .. } = &self.nodes[node.0];
        if hooks.changed.swap(false, Ordering::Relaxed) {
            stack.reconcile_interfaces(self.now);
        }
        result
    }

    /// Passes `frames` to one worker, in batches, as if they had arrived on `interface`.
    pub fn feed_worker(
        &mut self,
        node: NodeId,
        worker: usize,
        interface: u16,
        mut frames: Vec<Vec<u8>>,
    ) {
        for batch in frames.chunks_mut(BATCH) {
            self.with_worker(node, worker, |pipeline, now, out| {
                let verdicts = pipeline.receive(now, InterfaceId(interface.into()), batch, out);
                for (frame, forward) in batch.iter().zip(verdicts) {
                    let Some(forward) = forward else { continue };
                    let length = forward.length as usize;
                    let buffer = out.frame(forward.interface, Origin::Transit, length).unwrap();
                    buffer.copy_from_slice(&frame[..length]);
                }
            });
        }
    }

    /// Passes a frame to a node, and returns what is sent immediately.
    pub fn feed(&mut self, node: NodeId, interface: u16, frame: Vec<u8>) -> Traffic {
        self.sent.clear();
        self.feed_worker(node, 0, interface, vec![frame]);
        self.watch(Duration::ZERO)
    }

    /// Makes a node send an Echo Request with `size` bytes of data.
    pub fn ping_from(
        &mut self,
        node: NodeId,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        size: usize,
    ) -> Result<(), DropReason> {
        let mut message = vec![0; 8 + size];
        message[0] = kind::ECHO_REQUEST;
        let envelope = Envelope { source, destination, zone: None, protocol: protocol::ICMP };
        self.with_worker(node, 0, |pipeline, now, out| {
            pipeline.send(now, envelope, &mut message, out)
        })
    }

    /// Pings once, waits a second, and returns whether a reply arrived.
    pub fn ping(&mut self, node: NodeId, destination: Ipv6Addr) -> bool {
        let before = self.count(node, "echo_replies_in");
        _ = self.ping_from(node, None, destination, 8);
        self.run(Duration::from_secs(1));
        self.count(node, "echo_replies_in") > before
    }

    fn transmit(&mut self, sender: NodeId, interface: InterfaceId, origin: Origin, frame: Vec<u8>) {
        let (link, state) = self.nodes[sender.0].ports[interface.index()];
        let sent =
            SentFrame { at: self.now, node: sender, interface: interface.index() as u16, frame };
        sent.check(state, origin);
        let from = sent.source_mac();
        assert!(from == state.mac || self.nodes[sender.0].extra_macs.contains(&from));
        let (to, faults) = (sent.to_mac(), &self.links[link.0]);
        let carried =
            state.up && !faults.mute.contains(&sender) && (to.is_unicast() || !faults.unicast_only);
        for (node, it) in self.nodes.iter().enumerate().map(|(node, it)| (NodeId(node), it)) {
            for (port, (its_link, its_state)) in (0..).map(InterfaceId).zip(&it.ports) {
                let is_sender = (node, port) == (sender, interface);
                // Like a NIC's receive filter, the link passes only the addresses that the node has
                // asked for.
                let wants = || {
                    let filter = it.stack.receive_filter(port);
                    (filter.all_multicast && !to.is_unicast())
                        || [filter.unicast, filter.multicast].concat().contains(&to)
                };
                if carried
                    && *its_link == link
                    && its_state.up
                    && (!is_sender || faults.reflects)
                    && !faults.deaf.contains(&node)
                    && wants()
                    && !self.rng.random_bool(faults.loss)
                {
                    let at =
                        self.now + LATENCY + self.rng.random_range(Duration::ZERO..=faults.jitter);
                    self.frames_sent += 1;
                    self.in_flight.insert((at, self.frames_sent), (node, port, sent.frame.clone()));
                }
            }
        }
        for (_, provider) in self.providers.iter_mut().filter(|it| carried && it.0 == link) {
            if let Some(answer) = provider.receive(&sent)
                && !faults.deaf.contains(&sender)
                && !self.rng.random_bool(faults.loss)
            {
                let jitter = self.rng.random_range(Duration::ZERO..=faults.jitter);
                self.frames_sent += 1;
                let key = (self.now + 2 * LATENCY + jitter, self.frames_sent);
                self.in_flight.insert(key, (sender, interface, answer));
            }
        }
        self.sent.push(sent);
    }

    /// Returns a node's count of input drops with the reason `name`, or of the event `name`.
    pub fn count(&self, node: NodeId, name: &str) -> u64 {
        let reasons = DropReason::ALL.iter().map(|it| it.name());
        let mut names =
            reasons.chain(sixhop_proto::counters::Event::ALL.iter().map(|it| it.name()));
        assert!(names.any(|it| it == name), "there is no counter {name}");
        let counters = self.stack(node).counters();
        counters.dropped.get(name).or(counters.events.get(name)).copied().unwrap_or(0)
    }

    /// Returns a node's entry for a neighbor, on any interface.
    pub fn neighbor(&self, node: NodeId, address: Ipv6Addr) -> Option<report::Neighbor> {
        let stack = self.stack(node);
        stack
            .interfaces()
            .flat_map(|(id, _)| stack.neighbors(self.now, id))
            .find(|it| it.address == address)
    }

    /// A node's addresses of one origin.
    pub fn addresses(&self, node: NodeId, origin: report::AddressOrigin) -> Vec<report::Address> {
        let mut addresses = self.stack(node).addresses(self.now);
        addresses.retain(|address| address.origin == origin);
        addresses
    }

    /// What a node's first host interface has learned.
    pub fn learned(&self, node: NodeId) -> report::Learned {
        self.stack(node).learned(self.now).remove(0)
    }

    /// Returns the node's log, with one line for each record.
    pub fn log(&self, node: NodeId) -> String {
        self.nodes[node.0]
            .hooks
            .log
            .lock()
            .iter()
            .map(|record| record.text.clone() + "\n")
            .collect()
    }

    /// Returns the time of a node's next timer.
    pub fn deadline(&self, node: NodeId) -> Instant {
        self.nodes[node.0].workers.iter().map(Pipeline::deadline).fold(Instant::NEVER, Instant::min)
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| !std::thread::panicking()) {
            let it = node.stack.counters();
            let accounted =
                it.forwarded + it.delivered + it.queued + it.dropped.values().sum::<u64>();
            assert_eq!(it.received, accounted, "the counters do not balance: {it:?}");
        }
    }
}
