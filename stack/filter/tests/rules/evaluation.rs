//! What the property tests cannot show, because their reference reads fields with the same code.

use std::num::NonZeroU16;

use sixhop_filter::{
    Action, Decision, Environment, Filter, Packet, RuleId, Stage, clamp_mss,
    model::{Hook, Log},
};

use crate::{chain, read};

const TCP: u8 = 6;
/// A SYN to port 22, with a No-Operation option that puts an MSS of 1440 at an odd offset.
const SYN: [u8; 28] =
    [0, 9, 0, 22, 0, 0, 0, 0, 0, 0, 0, 0, 0x70, 2, 0, 0, 0, 0, 0, 0, 1, 2, 4, 0x05, 0xa0, 0, 0, 0];

/// A node without routes, which counts its log records.
#[derive(Default)]
struct Node {
    records: usize,
}

impl Environment for Node {
    fn now(&self) -> u64 {
        0
    }

    fn route(&mut self, _: &Packet, _: u128, _: Option<u16>) -> Option<u16> {
        None
    }

    fn address_type(&mut self, _: &Packet, _: u128, _: Option<u16>) -> u8 {
        0
    }

    fn route_mtu(&mut self, _: &Packet) -> u32 {
        1280
    }

    fn log(&mut self, _: &Packet, _: Hook, _: RuleId, _: &Log) {
        self.records += 1;
    }
}

fn packet(next_header: u8, payload: &[&[u8]]) -> Vec<u8> {
    let payload = payload.concat();
    let start = [0x6b, 0x81, 0x23, 0x45, 0, payload.len() as u8, next_header, 64];
    let [source, destination] = [0xfd01, 0xfd02].map(|it: u128| (it << 112 | 1).to_be_bytes());
    [&start[..], &source, &destination, &payload].concat()
}

fn compile(rules: &str) -> Filter {
    Filter::compile(read(&chain("prerouting", "accept", rules)), 2).unwrap()
}

fn decide(filter: &Filter, packet: &Packet) -> Decision {
    filter.evaluate(0, Stage::Prerouting, packet, &mut Node::default())
}

fn matches(condition: &str, bytes: &[u8]) -> bool {
    let packet = Packet { input: 0, ..Packet::new(bytes) };
    decide(&compile(&format!("{condition} drop")), &packet).action == Action::Drop
}

#[test]
fn fields_that_do_not_fill_their_bytes_are_read() {
    assert!(matches("ip6 dscp ef ip6 ecn not-ect ip6 flowlabel 0x12345", &packet(TCP, &[&SYN])));
}

#[test]
fn only_a_packet_in_transit_has_its_hop_limit_decremented() {
    let rules = read(&chain("postrouting", "accept", "ip6 hoplimit 63 drop"));
    let (filter, bytes) = (Filter::compile(rules, 1).unwrap(), packet(TCP, &[&SYN]));
    for (input, action) in [(0, Action::Drop), (Packet::NO_INTERFACE, Action::Accept)] {
        let packet = Packet { input, ..Packet::new(&bytes) };
        assert_eq!(
            filter.explain(Stage::Postrouting, &packet, &mut Node::default()).action,
            action
        );
    }
}

#[test]
fn the_transport_header_is_found_behind_extension_headers() {
    let bytes = packet(0, &[&[60, 0, 0, 0, 0, 0, 0, 0], &[TCP, 1], &[0; 14], &SYN]);
    assert!(matches("tcp dport 22 exthdr dst exists exthdr rt missing", &bytes));
    assert!(!matches("ip6 nexthdr tcp", &bytes));
}

#[test]
fn an_authentication_header_counts_as_the_transport_protocol() {
    assert!(matches("meta l4proto ah", &packet(51, &[&[TCP, 1], &[0; 10], &SYN])));
}

#[test]
fn a_later_fragment_has_a_protocol_but_no_ports() {
    let bytes = packet(44, &[&[TCP, 0, 0, 0x10, 0, 0, 0, 7], &SYN]);
    assert!(matches("meta l4proto tcp frag frag-off 2 frag id 7", &bytes));
    assert!(!matches("tcp dport 22", &bytes) && !matches("tcp dport != 22", &bytes));
}

#[test]
fn a_truncated_extension_header_leaves_no_protocol() {
    assert!(!matches("meta l4proto != udp", &packet(60, &[&[60, 0], &[0; 6], &[TCP]])));
}

#[test]
fn a_link_local_source_passes_the_reverse_path_check() {
    let (condition, mut bytes) = ("fib saddr . iif oif missing", packet(TCP, &[&SYN]));
    assert!(matches(condition, &bytes));
    bytes[8..10].copy_from_slice(&[0xfe, 0x80]);
    assert!(!matches(condition, &bytes));
}

#[test]
fn a_slot_matches_by_the_names_that_it_was_last_bound_to() {
    let (filter, bytes) = (compile("iifname \"vlan*\" drop"), packet(TCP, &[&SYN]));
    for (names, action) in [(["guest", "vlan7"], Action::Drop), (["lan", "eth0"], Action::Accept)] {
        filter.bind(8192, &names);
        assert_eq!(decide(&filter, &Packet { input: 8192, ..Packet::new(&bytes) }).action, action);
    }
}

#[test]
fn explaining_has_no_side_effect() {
    let filter = compile("counter log limit rate 1/hour burst 1 packets drop");
    let (bytes, mut node) = (packet(TCP, &[&SYN]), Node::default());
    let explained = filter.explain(Stage::Prerouting, &Packet::new(&bytes), &mut node);
    assert_eq!(filter.describe(explained.rule).unwrap().location().line, 3);
    assert_eq!((node.records, filter.counters().rules[0].statements[0].packets), (0, 0));
    assert_eq!(decide(&filter, &Packet::new(&bytes)), explained);
}

#[test]
fn workers_share_a_limit() {
    let (filter, bytes) =
        (compile("limit rate 1/hour burst 500 packets drop"), packet(TCP, &[&SYN]));
    let (filter, packet) = (&filter, &Packet::new(&bytes));
    std::thread::scope(|scope| {
        for worker in 0..2 {
            scope.spawn(move || {
                for _ in 0..1000 {
                    filter.evaluate(worker, Stage::Prerouting, packet, &mut Node::default());
                }
            });
        }
    });
    let matched: Vec<_> = filter.counters().rules.iter().map(|it| it.matched.packets).collect();
    assert_eq!(matched, [500, 1500]);
}

#[test]
fn clamping_lowers_the_mss_without_changing_the_checksums_sum() {
    let sum = |bytes: &[u8]| {
        let words = bytes[40..].as_chunks().0.iter().map(|&it| u32::from(u16::from_be_bytes(it)));
        words.sum::<u32>() % 0xffff
    };
    let mut bytes = packet(TCP, &[&SYN]);
    let mss = |rule| decide(&compile(rule), &Packet::new(&bytes)).mss.map(NonZeroU16::get);
    assert_eq!(mss("tcp option maxseg size set rt mtu"), Some(1220));
    assert_eq!(mss("tcp option maxseg size set 9000"), None);
    let before = sum(&bytes);
    clamp_mss(&mut bytes, NonZeroU16::new(1220).unwrap(), true);
    assert!(matches("tcp option maxseg size 1220", &bytes));
    assert_eq!(sum(&bytes), before);
}

#[test]
fn a_large_set_finds_each_of_its_elements_but_no_neighbor() {
    let address = |it: u128| 0xfd01 << 112 | (it % 50) << 64 | (it / 50) << 1;
    let elements = (0..5000).map(|it| std::net::Ipv6Addr::from(address(it)).to_string());
    let filter = compile(&format!("ip6 saddr {{ {} }} drop", Vec::from_iter(elements).join(",")));
    let mut bytes = packet(TCP, &[&SYN]);
    for (number, offset) in (0..5000).flat_map(|it| [(it, 0), (it, 1)]) {
        bytes[8..24].copy_from_slice(&(address(number) + offset).to_be_bytes());
        assert_eq!(decide(&filter, &Packet::new(&bytes)).action == Action::Drop, offset == 0);
    }
}

#[test]
fn evaluation_allocates_nothing() {
    let rule =
        |it| format!("ip6 saddr . tcp dport {{ fd01::/16 . {it} }} log limit rate 9/second\n");
    let filter = compile(&(0..100).map(rule).collect::<String>());
    let (bytes, mut node) = (packet(TCP, &[&SYN]), Node::default());
    let (packets, mut decisions) = ([Packet::new(&bytes); 64], [Decision::ACCEPT; 64]);
    let evaluate =
        || filter.evaluate_batch(0, Stage::Prerouting, &packets, &mut node, &mut decisions);
    assert_eq!(allocation_counter::measure(evaluate).count_total, 0);
    assert_eq!(node.records, 64);
}
