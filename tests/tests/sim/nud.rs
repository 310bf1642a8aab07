//! Neighbor Unreachability Detection: RFC 4861 §7.3, and appendix C row by row.

use std::time::Duration;

use NeighborState::*;
use sixhop_proto::wire::udp::Datagram;

use crate::prelude::*;

/// `None` is "no entry".
type States = &'static [Option<NeighborState>];

const OTHER_MAC: Mac = Mac([6, 9, 9, 9, 9, 9]);
const RESOLVED: States = &[Some(Reachable), Some(Stale), Some(Delay), Some(Probe)];
const US: &str = "fe80::1";
const THEM: &str = "fe80::2";

/// A node of `role` whose entry for the peer is in `state`.
fn in_state(role: Role, state: Option<NeighborState>) -> (SingleNode, Peer) {
    let mut node = SingleNode::new(StackConfig { role, ..host([advertising(US)]) });
    let peer = node.peer(THEM);
    if role == Role::Host {
        // A Redirect is taken only from the first hop.
        node.add_routes([route("::/0", 0, &["fe80::9"])]);
    }
    if state.is_some() {
        node.send_to(THEM);
    }
    if state.is_some_and(|state| state != Incomplete) {
        node.receive(peer.advertise(ip(US), "S", Some(peer.mac)));
    }
    if matches!(state, Some(Stale | Delay | Probe)) {
        // A different MAC address without the Override flag only makes the entry STALE.
        node.receive(peer.advertise(ip(US), "", Some(OTHER_MAC)));
    }
    if matches!(state, Some(Delay | Probe)) {
        node.send_to(THEM);
    }
    node.watch(if state == Some(Probe) { secs(5) } else { Duration::ZERO });
    assert_eq!(node.state_of(peer.address), state);
    (node, peer)
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Offered {
    Nothing,
    Same,
    Other,
}

impl Offered {
    fn mac(self, peer: &Peer) -> Option<Mac> {
        match self {
            Self::Nothing => None,
            Self::Same => Some(peer.mac),
            Self::Other => Some(OTHER_MAC),
        }
    }
}

#[test]
fn appendix_c_rows_for_neighbor_advertisements() {
    use Offered::*;
    let (incomplete, reachable) = (&[Some(Incomplete)][..], &[Some(Reachable)][..]);
    let unconfirmed = &RESOLVED[1..];
    // From these states, with these flags and this option: to this state (or none for
    // "unchanged"), with this MAC cached, and whether the Router flag is taken.
    let rows: &[(States, &[&str], _, _, _, _)] = &[
        // The entry becomes STALE, and the packet that waited moves it on to DELAY.
        (incomplete, &["", "O"], Same, Some(Delay), Same, true),
        (incomplete, &["S", "SO"], Same, Some(Reachable), Same, true),
        (incomplete, &["", "O", "S", "SO"], Nothing, None, Nothing, true),
        (RESOLVED, &["S"], Same, Some(Reachable), Same, true),
        (RESOLVED, &["", "O"], Nothing, None, Same, true),
        // The appendix says "unchanged", and §7.2.5, which governs, says this.
        (RESOLVED, &["S", "SO"], Nothing, Some(Reachable), Same, true),
        (reachable, &["S"], Other, Some(Stale), Same, false),
        (unconfirmed, &["S"], Other, None, Same, false),
        (RESOLVED, &["SO"], Same, Some(Reachable), Same, true),
        (RESOLVED, &["SO"], Other, Some(Reachable), Other, true),
        (RESOLVED, &[""], Same, None, Same, true),
        (unconfirmed, &[""], Other, None, Same, false),
        // Likewise §7.2.5 I a.
        (reachable, &[""], Other, Some(Stale), Same, false),
        (RESOLVED, &["O"], Same, None, Same, true),
        (RESOLVED, &["O"], Other, Some(Stale), Other, true),
    ];
    for &(states, flag_sets, offered, after, cached, takes_router_flag) in rows {
        for (&before, flags) in
            states.iter().flat_map(|state| flag_sets.iter().map(move |it| (state, it)))
        {
            let (mut node, peer) = in_state(Role::Host, before);
            let sent =
                node.receive(peer.advertise(ip(US), &format!("R{flags}"), offered.mac(&peer)));
            let entry = node.entry(peer.address).unwrap();
            let row = format!("{before:?}, {flags:?}, {offered:?}");
            assert_eq!(Some(entry.state), after.or(before), "{row}");
            assert_eq!((entry.mac, entry.router), (cached.mac(&peer), takes_router_flag), "{row}");
            let released = before == Some(Incomplete) && offered != Nothing;
            assert_eq!(sent.of(ECHO_REQUEST).len(), usize::from(released), "{row}");
        }
    }
}

#[test]
fn appendix_c_rows_for_other_messages() {
    use Offered::*;
    let rows: &[(States, _, _, _)] = &[
        (&[None], Same, Some(Stale), Same),
        (&[Some(Incomplete)], Same, Some(Delay), Same),
        (&[None, Some(Incomplete)], Nothing, None, Nothing),
        (RESOLVED, Other, Some(Stale), Other),
        (RESOLVED, Same, None, Same),
        (RESOLVED, Nothing, None, Same),
    ];
    for kind in [NEIGHBOR_SOLICITATION, ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT, REDIRECT] {
        for &(states, offered, after, cached) in rows {
            for &before in states {
                let role = if kind == ROUTER_SOLICITATION { Role::Router } else { Role::Host };
                let (mut node, peer) = in_state(role, before);
                let mac = offered.mac(&peer);
                let source_mac = Vec::from_iter(mac.map(NdOption::SourceLinkAddress));
                let sent = node.receive(match kind {
                    NEIGHBOR_SOLICITATION => {
                        peer.nd(ip(US), Body::NeighborSolicitation { target: ip(US) }, &source_mac)
                    }
                    ROUTER_SOLICITATION => {
                        peer.nd(ALL_ROUTERS, Body::RouterSolicitation, &source_mac)
                    }
                    ROUTER_ADVERTISEMENT => peer.nd(
                        ALL_NODES,
                        Body::RouterAdvertisement(Peer::router_header(600)),
                        &source_mac,
                    ),
                    _ => {
                        let body =
                            Body::Redirect { target: peer.address, destination: ip("fd09::1") };
                        node.peer("fe80::9").nd(
                            ip(US),
                            body,
                            &Vec::from_iter(mac.map(NdOption::TargetLinkAddress)),
                        )
                    }
                });
                // A Neighbor Solicitation is answered at once, and that is a packet to send.
                let expected = match after.or(before) {
                    Some(Stale) if kind == NEIGHBOR_SOLICITATION => Some(Delay),
                    None if kind == NEIGHBOR_SOLICITATION => Some(Incomplete),
                    state => state,
                };
                let row = format!("type {kind}, {before:?}, {offered:?}");
                assert_eq!(node.state_of(peer.address), expected, "{row}");
                assert_eq!(
                    node.entry(peer.address).and_then(|it| it.mac),
                    cached.mac(&peer),
                    "{row}"
                );
                let released = before == Some(Incomplete) && offered != Nothing;
                assert_eq!(sent.of(ECHO_REQUEST).len(), usize::from(released), "{row}");
            }
        }
    }
}

#[test]
fn appendix_c_rows_for_sending_and_timeouts() {
    let (mut node, peer) = in_state(Role::Host, None);
    assert_eq!(
        node.send_to(THEM).soliciting(peer.address).one().destination(),
        solicited_node(peer.address)
    );
    for _ in 0..2 {
        assert_eq!(node.watch(secs(1)).soliciting(peer.address).len(), 1);
        assert_eq!(node.state_of(peer.address), Some(Incomplete));
    }
    assert!(node.watch(secs(1)).soliciting(peer.address).is_empty());
    assert_eq!(node.state_of(peer.address), None);

    let (mut node, peer) = in_state(Role::Host, Some(Reachable));
    node.run(millis(14_999));
    assert_eq!(node.state_of(peer.address), Some(Reachable));
    assert!(node.watch(secs(600)).soliciting(peer.address).is_empty(), "no traffic, no probes");
    assert_eq!(node.state_of(peer.address), Some(Stale));
    assert_eq!(node.first_hop(THEM), Some(peer.mac));
    assert!(node.watch(millis(4999)).soliciting(peer.address).is_empty());
    assert_eq!(node.state_of(peer.address), Some(Delay));
    let probes = node.watch(millis(2999)).soliciting(peer.address);
    assert_eq!(probes.each(|it| (it.destination(), it.to_mac())), [(peer.address, peer.mac); 3]);
    assert_eq!(probes.gaps(), [secs(1); 2]);
    assert_eq!(node.state_of(peer.address), Some(Probe));
    node.run(millis(2));
    assert_eq!(node.state_of(peer.address), None);
}

/// The segments of a client's handshake with the discard service.
fn segment(peer: &Peer, flags: u8, sequence: u32, acknowledgement: u32, data: &[u8]) -> Vec<u8> {
    let ports = Datagram { source_port: 40_000, destination_port: 9, payload: &[] }.emit();
    let rest = [0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
    let message =
        [&ports[..4], &sequence.to_be_bytes(), &acknowledgement.to_be_bytes(), &rest, data]
            .concat();
    peer.raw(ip(US), protocol::TCP, 64, &peer.summed(ip(US), protocol::TCP, message))
}

#[test]
fn appendix_c_row_for_upper_layers_a_working_connection_causes_no_probes() {
    let mut node = SingleNode::new(with(host([interface(US)]), |it| it.services.discard = Some(9)));
    let peer = node.peer(THEM);
    node.receive(peer.solicit(ip(US)));
    let syn_ack = node.receive(segment(&peer, 0x02, 0, 0, &[])).one();
    assert_eq!(node.state_of(peer.address), Some(Delay), "a SYN shows nothing of our direction");
    let acknowledgement =
        u32::from_be_bytes(syn_ack.packet().payload()[4..8].try_into().unwrap()).wrapping_add(1);
    for second in 0..300 {
        node.feed_to(0, 0, vec![segment(&peer, 0x10, 1 + second, acknowledgement, b"x")]);
        assert_eq!(node.state_of(peer.address), Some(Reachable));
        assert!(node.watch(secs(1)).soliciting(peer.address).is_empty());
    }
    // A peer that does not receive our acknowledgments retransmits the same data.
    for _ in 0..60 {
        node.feed_to(0, 0, vec![segment(&peer, 0x10, 300, acknowledgement, b"x")]);
        node.run(secs(1));
    }
    assert!(!node.watch(Duration::ZERO).soliciting(peer.address).is_empty());
}

#[test]
fn reachable_time_varies_between_half_and_one_and_a_half_times_the_base() {
    let (mut node, peer) = in_state(Role::Host, Some(Reachable));
    let mut times = std::collections::BTreeSet::new();
    for _ in 0..8 {
        node.receive(peer.advertise(ip(US), "S", None));
        let start = node.now();
        while node.state_of(peer.address) == Some(Reachable) {
            node.run(millis(100));
        }
        times.insert(node.now() - start);
        node.run(secs(3 * 3600));
    }
    assert!(
        times.len() > 4 && times.iter().all(|time| (secs(15)..=millis(45_100)).contains(time)),
        "{times:?}"
    );
}

#[test]
fn transit_traffic_flows_on_while_its_next_hop_is_probed() {
    let mut node = SingleNode::router();
    let (sender, receiver) = (node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.receive_on(1, receiver.advertise(ALL_ROUTERS, "", Some(receiver.mac)));
    let mut probes = 0;
    for _ in 0..2000 {
        let sent = node.receive(sender.echo(receiver.address, &[]));
        assert_eq!(sent.of(ECHO_REQUEST).one().to_mac(), receiver.mac);
        // Only every third probe is answered.
        probes += node.watch(millis(100)).soliciting(receiver.address).len();
        if probes % 3 == 0 && node.state_of(receiver.address) == Some(Probe) {
            node.receive_on(1, receiver.advertise(ip("fe80::1"), "S", None));
        }
    }
    assert!(probes >= 9, "{probes}");
}

#[test]
fn a_next_hop_that_silently_changes_its_mac_is_found_again() {
    let (mut node, peer) = in_state(Role::Host, Some(Probe));
    node.run(secs(3));
    assert_eq!(node.send_to(THEM).one().destination(), solicited_node(peer.address));
    let released = node.receive(peer.advertise(ip(US), "SO", Some(OTHER_MAC)));
    assert_eq!(released.one().to_mac(), OTHER_MAC);
}

#[test]
fn a_static_neighbor_is_never_probed_or_replaced() {
    let mut node = SingleNode::host();
    let peer = node.known_peer(0, THEM);
    node.receive(peer.advertise(ALL_NODES, "O", Some(OTHER_MAC)));
    node.receive(Peer { mac: OTHER_MAC, ..peer }.solicit(ip(US)));
    node.change_link(0, |link| link.up = false);
    node.change_link(0, |link| link.up = true);
    assert_eq!(node.change(|stack, now| stack.flush_neighbors(now, ETH0)), 0);
    node.run(START_UP);
    assert_eq!(node.first_hop(THEM), Some(peer.mac));
    assert!(node.watch(secs(86_400)).soliciting(peer.address).is_empty());
    assert_eq!(node.state_of(peer.address), Some(Static));
}
