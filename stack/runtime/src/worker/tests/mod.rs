//! Tests the worker's loop on in-memory links, one iteration at a time on the test's own thread.

mod vlans;

use std::{net::Ipv6Addr, sync::Arc};

use sixhop_drivers::{Device, memory};
use sixhop_proto::{
    DeviceSetup, LinkState, LogRecord, RuntimeHooks, Setup, Stack,
    config::InterfaceId,
    wire::{
        Mac, ethernet,
        ipv6::{Header, protocol},
    },
};

use super::*;
use crate::config::Config;

const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

const CONFIG: &str = r#"
    role = "router"
    interface.in = { driver = "tap", addresses = ["fd00:1::1/64"] }
    interface.out = { driver = "tap", addresses = ["fd00:2::1/64"] }
    route = [
        { prefix = "fd01::/16", via = "fe80::a", interface = "out" },
        { prefix = "fd02::/16", via = ["fe80::a", "fe80::b"], interface = "out" },
    ]
    neighbor = [
        { interface = "out", address = "fe80::a", mac = "06:00:00:00:00:0a" },
        { interface = "out", address = "fe80::b", mac = "06:00:00:00:00:0b" },
        { interface = "out", address = "fd00:2::7", mac = "06:00:00:00:00:07" },
    ]
"#;

struct NoHooks;

impl RuntimeHooks for NoHooks {
    fn wake(&self, _: usize) {}
    fn changed(&self) {}
    fn log(&self, _: LogRecord) {}
}

struct Testbed {
    stack: Arc<Stack>,
    worker: Worker,
    wires: [memory::Wire; 2],
    now: Instant,
}

impl Testbed {
    fn new() -> Self {
        Self::with(CONFIG)
    }

    /// The interfaces on the device `in` get the first wire, and all others the second.
    fn with(config: &str) -> Self {
        let Config { stack, routes, neighbors, devices, .. } = Config::from_toml(config).unwrap();
        let places = (0..).zip(&stack.interfaces).zip(&devices).map(|((id, interface), device)| {
            (InterfaceId(id), PortId(if device.device == "in" { 1 } else { 2 }), interface.vlan)
        });
        let map = Arc::new(PortMap::new(places));
        let link = LinkState { up: true, mtu: 1500, mac: OUR_MAC };
        let devices = vec![DeviceSetup { link, offloaded_checksums: true }; devices.len()];
        let setup = Setup { devices, workers: 1, seed: [1; 32], hooks: Arc::new(NoHooks) };
        let now = Instant::START;
        let stack = Arc::new(Stack::new(stack, setup, now));
        stack.add_routes(now, routes).unwrap();
        neighbors
            .iter()
            .for_each(|it| assert!(stack.add_neighbor(now, it.interface, it.address, it.mac)));

        let (mut pool, poller, mut ports) =
            (Pool::new().unwrap(), Poller::new().unwrap(), Vec::new());
        let wires = ["in", "out"].map(|name| {
            let (mut end, wire) = memory::wired(name, 1).unwrap();
            ports.push(end.port(0, &mut pool, &poller.waker()).unwrap());
            wire
        });
        let pipeline = stack.pipeline(0);
        let worker =
            Worker::new(pipeline, pool, ports, map, poller, Clock::start(), Poll::Adaptive);
        let mut testbed = Self { stack, worker, wires, now };
        while testbed.worker.pipeline.deadline() != Instant::NEVER {
            testbed.now = testbed.now.max(testbed.worker.pipeline.deadline());
            testbed.worker.turn(testbed.now);
        }
        testbed.wires.iter_mut().for_each(|wire| _ = wire.receive(|_| {}));
        testbed
    }

    /// Injects `frames`, and runs the worker until all of them are processed.
    fn pass(&mut self, frames: &[Vec<u8>]) {
        assert_eq!(self.wires[0].send_all(0, frames.iter().map(Vec::as_slice)), frames.len());
        while self.worker.turn(self.now) {}
    }
}

fn frame(destination: &str, flow: u8, size: usize) -> Vec<u8> {
    let (source, destination) =
        (Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 7), destination.parse().unwrap());
    let header = Header { source, destination, protocol: protocol::UDP, hop_limit: 64 };
    let mut frame = ethernet::blank_frame(&header.packet(&vec![flow; size]));
    ethernet::write_header(&mut frame, OUR_MAC, Mac([6, 0, 0, 0, 0, 1]));
    frame
}

#[test]
fn forwarding_allocates_nothing() {
    let mut testbed = Testbed::new();
    let kinds = |flow| {
        ["fd01::1", "fd02::1", "fd00:2::7"].map(|it| frame(it, flow, 10 + 14 * usize::from(flow)))
    };
    let frames: Vec<_> = (0..100).flat_map(kinds).collect();
    testbed.pass(&frames[..1]);
    let mut forwarded = 0;
    let counted = allocation_counter::measure(|| {
        for _ in 0..100 {
            testbed.pass(&frames);
            forwarded += testbed.wires[1].receive(|_| {});
        }
    });
    assert_eq!((forwarded, counted.count_total), (1 + 100 * frames.len(), 0));

    let unresolved = [frame("fd00:2::8", 0, 10)];
    let counted = allocation_counter::measure(|| testbed.pass(&unresolved));
    assert!(counted.count_total > 0, "the slow path allocates, so this count can fail");
}

#[test]
fn a_full_port_drops_and_counts_and_every_frame_comes_back_to_the_pool() {
    let mut testbed = Testbed::new();
    let frames = ["fd01::1", "fd09::1", "fd00:2::8", "fd01::2"].map(|it| frame(it, 0, 1400));
    (0..1000).for_each(|_| testbed.pass(&frames));
    let counters = testbed.stack.counters();
    assert!(counters.dropped["transmit_full"] > 1000);
    assert_eq!(counters.forwarded + counters.dropped["transmit_full"], 2000);
    assert_eq!(
        counters.forwarded + counters.queued + counters.dropped.values().sum::<u64>(),
        counters.received
    );
    assert_eq!(testbed.worker.close(), 0);
}

#[test]
fn a_trace_allocates_nothing_either_and_names_the_packets_that_a_full_port_drops() {
    use sixhop_proto::trace::{CaptureFilter, Drops, Record, Topic};
    let mut testbed = Testbed::new();
    let filter = CaptureFilter { dropped: Some(Drops::All), ..CaptureFilter::default() };
    let mut trace = testbed.stack.subscribe(Topic::Traces(filter), None);
    let frames: Vec<_> = (0..50).map(|flow| frame("fd02::1", flow, 1400)).collect();
    testbed.pass(&frames);
    let counted = allocation_counter::measure(|| (0..100).for_each(|_| testbed.pass(&frames)));
    assert_eq!(counted.count_total, 0);

    let sent = testbed.wires[1].receive(|_| {});
    let flow_of = |record| match record {
        Record::PacketTrace(it) => usize::from(it.packet.unwrap().head()[0]),
        other => panic!("{other:?}"),
    };
    let dropped: Vec<_> = std::iter::from_fn(|| trace.take()).map(flow_of).collect();
    assert!(!dropped.is_empty());
    assert_eq!(dropped, Vec::from_iter((sent..101 * 50).map(|number| number % 50)));
}
