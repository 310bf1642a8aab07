//! Nodes, the links between them, and the clock.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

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

use super::{Seen, Traffic};

/// What a frame takes to cross a link without faults.
const LATENCY: Duration = Duration::from_micros(100);
/// The frames that can wait for a node that is paused.
const RING: usize = 1024;

/// A node of a [`Net`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(usize);

/// A link of a [`Net`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkId(usize);

/// How a link misbehaves.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    /// The share of frames that each receiver misses.
    pub loss: f64,
    /// The most that a frame is held up, which reorders them.
    pub jitter: Duration,
    /// Whether senders get their own multicast back.
    pub reflects: bool,
    /// Whether it carries no multicast.
    pub unicast_only: bool,
    /// The nodes whose frames go nowhere.
    pub mute: Vec<NodeId>,
    /// The nodes that get no frames.
    pub deaf: Vec<NodeId>,
}

#[derive(Default)]
struct News {
    log: Mutex<Vec<LogRecord>>,
    changed: AtomicBool,
}

impl RuntimeHooks for News {
    fn wake(&self, _: usize) {}

    fn changed(&self) {
        self.changed.store(true, Ordering::Relaxed);
    }

    fn log(&self, notice: LogRecord) {
        self.log.lock().unwrap().push(notice);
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
    news: Arc<News>,
    /// The MACs that it may send from beside those of its ports.
    extra_macs: Vec<Mac>,
    /// While it is paused: the frames that wait in its rings.
    paused: Option<Vec<(InterfaceId, Vec<u8>)>>,
}

/// A network. Every frame that a node sends is checked, and so are the counters at the end.
pub struct Net {
    now: Instant,
    rng: StdRng,
    nodes: Vec<Node>,
    links: Vec<Faults>,
    in_flight: BTreeMap<(Instant, u64), (NodeId, InterfaceId, Vec<u8>)>,
    frames_sent: u64,
    seen: Vec<Seen>,
}

impl Net {
    /// An empty network.
    pub fn new(seed: u64) -> Self {
        Self {
            now: Instant::START,
            rng: StdRng::seed_from_u64(seed),
            nodes: Vec::new(),
            links: Vec::new(),
            in_flight: BTreeMap::new(),
            frames_sent: 0,
            seen: Vec::new(),
        }
    }

    /// The time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// A new link.
    pub fn link(&mut self) -> LinkId {
        self.links.push(Faults::default());
        LinkId(self.links.len() - 1)
    }

    /// A link's faults, to be changed.
    pub fn faults(&mut self, link: LinkId) -> &mut Faults {
        &mut self.links[link.0]
    }

    /// Starts a node with two workers, its interfaces on `links`. Interface `i` of the `n`th node
    /// has the MAC 02:00:00:00:n:i, counting both from 1.
    pub fn add(&mut self, mut config: StackConfig, links: &[LinkId]) -> NodeId {
        assert_eq!(config.interfaces.len(), links.len());
        let mut ports = Vec::new();
        for ((number, interface), link) in (1..).zip(&mut config.interfaces).zip(links) {
            interface.name = format!("eth{}", number - 1);
            let mac = Mac([2, 0, 0, 0, self.nodes.len() as u8 + 1, number]);
            ports.push((*link, LinkState { up: true, mtu: 1500, mac }));
        }
        let devices =
            ports.iter().map(|&(_, link)| DeviceSetup { link, offloaded_checksums: false });
        let extra_macs = config.interfaces.iter().flat_map(|it| it.extra_macs.clone()).collect();
        let news = Arc::<News>::default();
        let setup = Setup {
            devices: devices.collect(),
            workers: 2,
            seed: self.rng.random(),
            hooks: news.clone(),
        };
        let stack = Arc::new(Stack::new(config, setup, self.now));
        let workers = (0..2).map(|worker| stack.pipeline(worker)).collect();
        self.nodes.push(Node { stack, workers, ports, news, extra_macs, paused: None });
        NodeId(self.nodes.len() - 1)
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
        stack.set_link(self.now, InterfaceId(interface), *state);
        self.run(Duration::ZERO);
    }

    /// The link of a node's interface.
    pub fn link_of(&self, node: NodeId, interface: u16) -> LinkId {
        self.nodes[node.0].ports[usize::from(interface)].0
    }

    /// Stops a node as SIGSTOP would. Its clock goes on.
    pub fn pause(&mut self, node: NodeId) {
        self.nodes[node.0].paused = Some(Vec::new());
    }

    /// Lets a paused node go on. Its overdue timers run before the frames that have waited.
    pub fn resume(&mut self, node: NodeId) {
        for (interface, frame) in self.nodes[node.0].paused.take().expect("it is paused") {
            self.frames_sent += 1;
            self.in_flight.insert((self.now, self.frames_sent), (node, interface, frame));
        }
    }

    /// Lets `time` pass, and gives what the nodes have sent since the last such call.
    pub fn watch(&mut self, time: Duration) -> Traffic {
        self.run(time);
        Traffic(std::mem::take(&mut self.seen))
    }

    /// Lets `time` pass.
    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        let mut standing_still = 0;
        loop {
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
            if next > end {
                break;
            }
            standing_still = if next > self.now { 0 } else { standing_still + 1 };
            assert!(standing_still < 100_000, "a timer is due for ever at {:?}", self.now);
            self.now = self.now.max(next);
            if let Some((_, node, worker)) = timer {
                self.with_worker(node, worker, |pipeline, now, out| pipeline.poll(now, out));
            } else if let Some((_, (node, interface, frame))) = self.in_flight.pop_first() {
                match &mut self.nodes[node.0].paused {
                    Some(ring) => ring.extend((ring.len() < RING).then_some((interface, frame))),
                    None => self.feed_worker(node, 0, interface.0, vec![frame]),
                }
            }
        }
        self.now = end;
    }

    /// Calls one of a node's pipelines, and sends what comes out.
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
            pipeline.transmit_traced(interface, origin, &mut vec![&frame[..]], |_| 0);
            pipeline.counters().sent(interface, origin, 1, frame.len());
            self.transmit(node, interface, origin, frame);
        }
        let Node { stack, news, .. } = &self.nodes[node.0];
        if news.changed.swap(false, Ordering::Relaxed) {
            stack.connect_routes(self.now);
        }
        result
    }

    /// Hands `frames` to one worker as if they had come in on `interface`, in batches.
    pub fn feed_worker(
        &mut self,
        node: NodeId,
        worker: usize,
        interface: u16,
        mut frames: Vec<Vec<u8>>,
    ) {
        for batch in frames.chunks_mut(BATCH) {
            self.with_worker(node, worker, |pipeline, now, out| {
                let verdicts = pipeline.receive(now, InterfaceId(interface), batch, out);
                for (frame, forward) in batch.iter().zip(verdicts) {
                    let Some(forward) = forward else { continue };
                    let length = forward.length as usize;
                    let buffer = out.frame(forward.interface, Origin::Transit, length).unwrap();
                    buffer.copy_from_slice(&frame[..length]);
                }
            });
        }
    }

    /// Hands a node a frame, and gives what is sent at once.
    pub fn feed(&mut self, node: NodeId, interface: u16, frame: Vec<u8>) -> Traffic {
        self.seen.clear();
        self.feed_worker(node, 0, interface, vec![frame]);
        self.watch(Duration::ZERO)
    }

    /// Has a node send an Echo Request with `size` bytes of data.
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

    /// Pings once, waits a second, and says whether an answer came.
    pub fn ping(&mut self, node: NodeId, destination: Ipv6Addr) -> bool {
        let before = self.count(node, "echo_replies_in");
        _ = self.ping_from(node, None, destination, 8);
        self.run(Duration::from_secs(1));
        self.count(node, "echo_replies_in") > before
    }

    fn transmit(&mut self, sender: NodeId, interface: InterfaceId, origin: Origin, frame: Vec<u8>) {
        let (link, state) = self.nodes[sender.0].ports[interface.index()];
        let seen = Seen { at: self.now, node: sender, interface: interface.0, frame };
        seen.check(state, origin);
        let from = seen.source_mac();
        assert!(from == state.mac || self.nodes[sender.0].extra_macs.contains(&from));
        let (to, faults) = (seen.to_mac(), &self.links[link.0]);
        let carried =
            state.up && !faults.mute.contains(&sender) && (to.is_unicast() || !faults.unicast_only);
        for (node, it) in self.nodes.iter().enumerate().map(|(node, it)| (NodeId(node), it)) {
            for (port, (its_link, its_state)) in (0..).map(InterfaceId).zip(&it.ports) {
                let is_sender = (node, port) == (sender, interface);
                // As a card would, the link lets through only what the node has asked for.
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
                    self.in_flight.insert((at, self.frames_sent), (node, port, seen.frame.clone()));
                }
            }
        }
        self.seen.push(seen);
    }

    /// A node's count of received frames dropped for the reason `name`, or of the event `name`.
    pub fn count(&self, node: NodeId, name: &str) -> u64 {
        let reasons = DropReason::ALL.iter().map(|it| it.name());
        let mut names =
            reasons.chain(sixhop_proto::counters::Event::ALL.iter().map(|it| it.name()));
        assert!(names.any(|it| it == name), "there is no counter {name}");
        let counters = self.stack(node).counters();
        counters.dropped.get(name).or(counters.events.get(name)).copied().unwrap_or(0)
    }

    /// A node's entry for a neighbour, on whichever interface.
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

    /// All that a node has logged, a line each.
    pub fn log(&self, node: NodeId) -> String {
        self.nodes[node.0]
            .news
            .log
            .lock()
            .unwrap()
            .iter()
            .map(|notice| notice.text.clone() + "\n")
            .collect()
    }

    /// When a node next has something to do by itself.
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
            assert_eq!(it.received, accounted, "frames were lost from the books: {it:?}");
        }
    }
}
