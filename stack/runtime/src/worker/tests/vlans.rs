//! VLAN interfaces on a trunk, in virtual time.

use sixhop_proto::{
    config::InterfaceConfig,
    trace::{CaptureFilter, Record, Topic},
    wire::icmp::kind,
};

use super::*;

/// Returns a router with the VLANs `vlans` on the device `in`. VLAN 0 stands for the untagged
/// interface. VLAN `n` has the prefix `fd00:n::/64`, with a static neighbor at `::7`.
fn trunk(vlans: impl IntoIterator<Item = u16>) -> Testbed {
    let mut config = String::from("role = 'router'\n");
    for vlan in vlans {
        let key = if vlan == 0 { String::new() } else { format!("vlan = {vlan}") };
        config += &format!(
            "[interface.v{vlan}]\ndriver = 'tap'\ndevice = 'in'\n{key}\n\
             addresses = ['fd00:{vlan}::1/64']\n\
             [[neighbor]]\ninterface = 'v{vlan}'\naddress = 'fd00:{vlan}::7'\nmac = '06:00:00:00:00:07'\n"
        );
    }
    Testbed::with(&config)
}

fn tagged(tag: u16, mut frame: Vec<u8>) -> Vec<u8> {
    frame.splice(12..12, [0x8100, tag].into_iter().flat_map(u16::to_be_bytes));
    frame
}

fn to_vlan(vlan: u16) -> Vec<u8> {
    frame(&format!("fd00:{vlan}::7"), 0, 20)
}

impl Testbed {
    /// Passes `frames` through the trunk. Returns the tag and the packet of each transmitted frame.
    fn exchange(&mut self, frames: &[Vec<u8>]) -> Vec<(Option<u16>, Vec<u8>)> {
        self.pass(frames);
        let mut sent = Vec::new();
        self.wires[0].receive(|frame| {
            sent.push(match frame[12..16] {
                [0x81, 0, high, low] => {
                    (Some(u16::from_be_bytes([high, low])), frame[18..].to_vec())
                }
                _ => (None, frame[14..].to_vec()),
            })
        });
        sent
    }

    fn tags_of(&mut self, frames: &[Vec<u8>]) -> Vec<Option<u16>> {
        self.exchange(frames).into_iter().map(|(tag, _)| tag).collect()
    }

    fn received_on(&self, name: &str) -> u64 {
        self.stack.summary(self.stack.interface_id(name).unwrap()).traffic.received
    }

    fn assert_totals_add_up(&self) {
        let it = self.stack.counters();
        assert_eq!(
            it.received,
            it.forwarded + it.delivered + it.queued + it.dropped.values().sum::<u64>()
        );
    }
}

#[test]
fn a_batch_that_mixes_vlans_leaves_in_order_with_the_tags_of_its_routes() {
    let mut router = trunk([0, 10, 20]);
    let frames = [tagged(10, to_vlan(20)), to_vlan(10), tagged(0xa000 | 20, to_vlan(0))];
    assert_eq!(router.tags_of(&frames), [Some(20), Some(10), None]);
}

#[test]
fn each_vlan_interface_counts_only_its_own_frames_without_their_tags() {
    let mut router = trunk([10, 20, 30]);
    let traffic =
        |router: &Testbed| [0, 1, 2].map(|id| router.stack.summary(InterfaceId(id)).traffic);
    let before = traffic(&router);
    router.exchange(&[tagged(10, to_vlan(20)), tagged(10, to_vlan(30)), tagged(20, to_vlan(30))]);
    let (after, length) = (traffic(&router), to_vlan(20).len() as u64);
    assert_eq!(after.map(|it| (it.received, it.received_bytes / length)), [(2, 2), (1, 1), (0, 0)]);
    let sent_bytes = [0, 1, 2].map(|index| after[index].sent_bytes - before[index].sent_bytes);
    assert_eq!(sent_bytes, [0, length, 2 * length]);
}

#[test]
fn a_priority_tagged_frame_belongs_to_the_untagged_interface() {
    let mut router = trunk([0, 10]);
    assert_eq!(router.tags_of(&[tagged(0xe000, to_vlan(10))]), [Some(10)]);
    assert_eq!(router.received_on("v0"), 1);

    let mut without_vlans = Testbed::new();
    without_vlans.pass(&[tagged(0xe000, frame("fd01::1", 0, 20))]);
    assert_eq!(without_vlans.wires[1].receive(|frame| assert_eq!(frame[12..14], [0x86, 0xdd])), 1);
}

#[test]
fn a_frame_of_an_unnamed_vlan_is_counted_as_dropped() {
    for vlans in [&[0, 10, 20][..], &[10, 20]] {
        let mut router = trunk(vlans.iter().copied());
        let frames = [11, 4095].map(|vlan| tagged(vlan, to_vlan(20)));
        let double_tagged = tagged(10, tagged(20, to_vlan(20)));
        assert_eq!(router.tags_of(&[&frames[..], &[double_tagged]].concat()), []);
        assert_eq!(router.stack.counters().dropped, [("vlan_tagged".into(), 3)].into());
        router.assert_totals_add_up();
    }
}

#[test]
fn an_untagged_frame_is_dropped_if_every_interface_has_a_vlan() {
    let mut router = trunk([10, 20]);
    assert_eq!(router.tags_of(&[to_vlan(20)]), []);
    assert_eq!(router.stack.counters().dropped, [("vlan_untagged".into(), 1)].into());
    assert_eq!(router.received_on("v10") + router.received_on("v20"), 0);
}

#[test]
fn address_resolution_runs_only_on_the_vlan_of_the_next_hop() {
    let mut router = trunk([10, 20, 30]);
    let sent = router.exchange(&[tagged(10, frame("fd00:30::8", 0, 20))]);
    let sent: Vec<_> = sent.iter().map(|(tag, packet)| (*tag, packet[40])).collect();
    assert_eq!(sent, [(Some(30), kind::NEIGHBOR_SOLICITATION)]);
}

#[test]
fn a_trace_shows_the_vlan_of_each_frame_in_a_mixed_batch() {
    let mut router = trunk([10, 20]);
    let mut trace = router.stack.subscribe(Topic::Traces(CaptureFilter::default()), None);
    router.exchange(&[tagged(99, to_vlan(10)), tagged(10, to_vlan(20)), tagged(20, to_vlan(10))]);
    let summarize = |record| match record {
        Record::PacketTrace(it) => {
            (it.arrived.unwrap().vlan(), it.egress.and_then(|id| router.stack.vlan(id)), it.fast)
        }
        other => panic!("{other:?}"),
    };
    let traces: Vec<_> = std::iter::from_fn(|| trace.take()).map(summarize).collect();
    assert_eq!(
        traces,
        [(Some(99), None, false), (Some(10), Some(20), true), (Some(20), Some(10), true)]
    );
}

#[test]
fn forwarding_between_a_thousand_vlans_allocates_nothing() {
    let mut router = trunk(1..=1000);
    let frames: Vec<_> = (1..=1000).map(|vlan| tagged(vlan, to_vlan(1001 - vlan))).collect();
    let expected: Vec<_> = (1..=1000).rev().map(Some).collect();
    let tags: Vec<_> = frames.chunks(100).flat_map(|frames| router.tags_of(frames)).collect();
    assert_eq!(tags, expected);
    let counted = allocation_counter::measure(|| router.pass(&frames[..100]));
    assert_eq!((counted.count_total, router.wires[0].receive(|_| {})), (0, 100));
}

#[test]
fn an_interface_takes_less_than_32_kilobytes() {
    let bytes =
        |count| allocation_counter::measure(|| std::mem::forget(trunk(1..=count))).bytes_current;
    let each = (bytes(201) - bytes(1)) / 200;
    assert!(each < 32_000, "{each} bytes");
}

/// Replaces the interface of VLAN 20 with one of a new name, as a reload does.
fn replace_vlan_20(router: &mut Testbed, old: InterfaceId, name: String) -> InterfaceId {
    let addresses = vec!["fd00:20::1/64".parse().unwrap()];
    let mut config = InterfaceConfig { name, vlan: Some(20), addresses, ..Default::default() };
    config.nd.dad_transmits = 0;
    let link = LinkState { up: true, mtu: 1500, mac: OUR_MAC };
    let (stack, now) = (&router.stack, router.now);
    stack.remove_interfaces(now, &[old]);
    let new = stack.add_interface(now, config, DeviceSetup { link, offloaded_checksums: false });
    stack.reconcile_interfaces(now);
    stack.add_neighbor(now, new, "fd00:20::7".parse().unwrap(), Mac([6, 0, 0, 0, 0, 7]));
    let places = [(InterfaceId(0), PortId(1), Some(10)), (new, PortId(1), Some(20))];
    router.worker.queues.set_map(Arc::new(PortMap::new(places)));
    while router.worker.pipeline.deadline() <= router.now {
        router.exchange(&[]);
    }
    new
}

#[test]
fn a_reused_slot_keeps_nothing_of_its_earlier_interface() {
    let mut router = trunk([10, 20]);
    let first = InterfaceId(1);
    let mut id = first;
    for number in 1..=600 {
        // One frame is forwarded, and one waits for address resolution when the interface goes.
        let frames = [tagged(20, to_vlan(10)), tagged(10, frame("fd00:20::8", 0, 20))];
        assert!(router.tags_of(&frames).contains(&Some(10)));
        assert_eq!(router.stack.summary(id).traffic.received, 1);
        id = replace_vlan_20(&mut router, id, format!("name{number}"));
    }
    assert!(id.index() < 300, "slots are reused");
    assert_eq!(router.stack.counters().received, 1200);
    router.assert_totals_add_up();

    // The first interface's id refers to nothing, in the stack and as a socket's zone.
    assert_eq!(router.stack.interface_name(first), "(none)");
    let destination = |id| {
        std::net::SocketAddrV6::new("fe80::9".parse().unwrap(), 7, 0, sixhop_proto::scope_id(id))
    };
    assert!(router.stack.transport().source_for(destination(id)).is_ok());
    assert!(router.stack.transport().source_for(destination(first)).is_err());
}

#[test]
fn adding_and_removing_interfaces_does_not_leak_memory() {
    let (mut router, mut id) = (trunk([10, 20]), InterfaceId(1));
    let mut replace = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|number| id = replace_vlan_20(&mut router, id, format!("name{number}")));
    };
    replace(0..600);
    let growth = allocation_counter::measure(|| replace(600..1600)).bytes_current;
    assert!(growth < 16_000, "{growth} bytes for 1,000 interfaces");
}
