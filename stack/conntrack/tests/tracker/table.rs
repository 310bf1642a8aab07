//! The table's bounds, its behavior under floods, and its use by several threads.

use std::{ops::Range, thread};

use sixhop_conntrack::{Confirmed, Direction, State::*, TableFull};

use crate::{Node, packets::*};

fn flows(numbers: Range<u32>) -> impl Iterator<Item = Flow> {
    numbers.map(Flow::numbered)
}

fn open_tcp(node: &Node, flow: Flow) {
    node.pass(&flow.tcp(SYN, 0, 0, 0));
    node.pass(&flow.reversed().tcp(SYN | ACK, 0, 1, 0));
    assert_eq!(node.pass(&flow.tcp(ACK, 1, 1, 0)), Established);
}

#[test]
fn a_flood_evicts_no_established_connection() {
    let node = Node::new(8192);
    flows(0..3000).for_each(|flow| open_tcp(&node, flow));
    for flow in flows(0..3000) {
        node.pass(&flow.udp());
        node.pass(&flow.reversed().udp());
    }
    for flow in flows(10_000..30_000) {
        node.pass(&flow.udp());
        node.pass(&flow.tcp(SYN, 0, 0, 0));
        node.pass(&flow.reversed().tcp(SYN | ACK, 0, 1, 0));
    }
    assert_eq!(node.tracker.count(), 8192);
    for reply in flows(0..3000).map(Flow::reversed) {
        assert_eq!(
            [node.pass(&reply.tcp(ACK, 1, 1, 0)), node.pass(&reply.udp())],
            [Established; 2]
        );
    }
}

#[test]
fn a_flood_of_datagrams_does_not_evict_a_handshake() {
    let (node, flow) = (Node::new(100), Flow::numbered(0));
    node.pass(&flow.tcp(SYN, 0, 0, 0));
    flows(1..1000).for_each(|flow| _ = node.pass(&flow.udp()));
    assert_eq!(node.pass(&flow.reversed().tcp(SYN | ACK, 0, 1, 0)), Established);
}

#[test]
fn a_flood_that_gets_replies_leaves_a_new_flow_time_for_its_own() {
    let node = Node::new(800);
    for flow in flows(0..2000) {
        node.pass(&flow.udp());
        node.pass(&flow.reversed().udp());
    }
    flows(2000..2090).for_each(|flow| _ = node.pass(&flow.udp()));
    assert_eq!(node.pass(&Flow::numbered(2000).reversed().udp()), Established);
}

#[test]
fn lasting_pings_do_not_keep_new_connections_out() {
    let mut node = Node::new(10);
    for _ in 0..3 {
        for flow in flows(0..10) {
            node.pass(&flow.icmp(128, flow.source.1 as u8, &[]));
            node.pass(&flow.reversed().icmp(129, flow.source.1 as u8, &[]));
        }
        node.wait(3.0);
    }
    assert_eq!(node.try_pass(&Flow::numbered(10).udp()).unwrap().1, Some(Confirmed::Evicted));
}

#[test]
fn a_table_of_established_connections_refuses_a_new_one() {
    let node = Node::new(10);
    flows(0..10).for_each(|flow| open_tcp(&node, flow));
    assert_eq!(node.try_pass(&Flow::numbered(10).udp()), Err(TableFull));
}

#[test]
fn an_expired_connection_makes_room_before_any_is_evicted() {
    let mut node = Node::new(2);
    node.pass(&Flow::numbered(0).tcp(SYN, 0, 0, 0));
    node.pass(&Flow::numbered(1).udp());
    node.now += 40 * SECOND;
    let confirm = |number| node.try_pass(&Flow::numbered(number).udp()).unwrap().1;
    assert_eq!([confirm(2), confirm(3)], [Some(Confirmed::Created), Some(Confirmed::Evicted)]);
}

#[test]
fn one_expiry_removes_a_bounded_number_of_connections() {
    let mut node = Node::new(100_000);
    flows(0..5000).for_each(|flow| _ = node.pass(&flow.udp()));
    node.now += 40 * SECOND;
    assert_eq!(node.tracker.expire(node.now), 128);
    node.wait(0.1);
    assert_eq!(node.tracker.count(), 0);
}

#[test]
fn a_table_works_after_its_memory_has_been_released() {
    let mut node = Node::new(100_000);
    flows(0..500).for_each(|flow| open_tcp(&node, flow));
    for _ in 0..2 {
        flows(0..70_000).for_each(|flow| assert_eq!(node.pass(&flow.udp()), New));
        node.wait(40.0);
        assert_eq!(node.tracker.count(), 500);
        flows(0..500).for_each(|flow| assert_eq!(node.pass(&flow.tcp(ACK, 1, 1, 0)), Established));
    }
}

/// One thread makes the table grow, evict, move connections and shrink, while two others each see
/// one direction of the same flows.
#[test]
fn threads_see_their_flows_while_the_table_changes() {
    let node = Node::new(8192);
    flows(0..300).for_each(|flow| _ = node.pass(&flow.udp()));
    flows(1000..1300).for_each(|flow| open_tcp(&node, flow));
    thread::scope(|scope| {
        let flood = scope.spawn(|| {
            for _ in 0..4 {
                flows(2000..14_000).for_each(|flow| _ = node.pass(&flow.udp()));
                node.tracker.flush(0, |entry| entry.tcp_state.is_none());
            }
        });
        let flood = std::sync::Arc::new(flood);
        for direction in [Direction::Original, Direction::Reply] {
            let (node, flood) = (&node, flood.clone());
            scope.spawn(move || {
                let packets = Vec::from_iter(
                    flows(1000..1300)
                        .map(|it| [it, it.reversed()][direction as usize].tcp(ACK, 1, 1, 0)),
                );
                let packets = Vec::from_iter(packets.iter().map(Vec::as_slice));
                let (mut found, mut now) = (vec![None; packets.len()], 0);
                while now == 0 || !flood.is_finished() {
                    now += SECOND / 100;
                    node.tracker.lookup_batch(now, &packets, &mut found);
                    for (packet, ct) in packets.iter().zip(&found) {
                        let ct =
                            ct.unwrap_or_else(|| node.tracker.track(now, packet, |_, _| true).ct);
                        assert_eq!((ct.state, ct.direction), (Established, direction));
                    }
                }
            });
        }
    });
    assert_eq!(node.tracker.count(), 300);
}
