//! Neighbor Discovery under an Authentication Header (RFC 4302).

use sixhop_proto::wire::{authentication, ipv6::Header};

use crate::prelude::*;

fn key(spi: u32, byte: u8) -> Key {
    Key { spi, secret: Secret(vec![byte; 32]) }
}

fn keyed(interface: InterfaceConfig, keys: &[Key], required: bool) -> InterfaceConfig {
    InterfaceConfig {
        authentication: Some(AuthenticationConfig { keys: keys.to_vec(), required }),
        ..interface
    }
}

/// `frame`, an ND message of `peer`'s, with an Authentication Header put in.
fn signed(peer: Peer, key: &Key, frame: &[u8]) -> Vec<u8> {
    let destination = Ipv6Addr::from(*frame[..54].last_chunk::<16>().unwrap());
    let header =
        Header { source: peer.address, destination, protocol: protocol::ICMP, hop_limit: 255 };
    peer.frame(&authentication::sign(key, 1, header, &frame[54..]))
}

#[test]
fn only_nodes_that_share_a_key_can_resolve_each_other() {
    let mut net = Net::new(1);
    let link = net.link();
    let (old, new) = (key(256, 1), key(257, 2));
    let router = net.add(
        router([keyed(advertising("fd00:1::1/64"), &[old.clone(), new.clone()], true)]),
        &[link],
    );
    let member = net.add(host([keyed(interface(""), &[new, old], true)]), &[link]);
    let keyless = net.add(host([interface("fd00:1::7/64")]), &[link]);
    let mistaken = net.add(host([keyed(interface("fd00:1::8/64"), &[key(256, 9)], true)]), &[link]);
    let sent = net.watch(secs(10)).by(router).of(ROUTER_ADVERTISEMENT);
    assert!(
        !sent.is_empty()
            && sent.iter().all(|it| it.packet().next_header() == protocol::AUTHENTICATION)
    );
    assert_eq!(
        [member, keyless, mistaken].map(|it| net.ping(it, ip("fd00:1::1"))),
        [true, false, false]
    );
    assert!(
        net.count(router, "nd_unauthenticated") > 0 && net.count(router, "bad_authentication") > 0
    );
    assert!(net.count(keyless, "unknown_key") > 0);
}

#[test]
fn the_signature_covers_every_immutable_byte() {
    let key = key(256, 1);
    let mut node =
        SingleNode::new(host([keyed(interface("fe80::1"), std::slice::from_ref(&key), true)]));
    let peer = node.known_peer(0, "fe80::7");
    let good = signed(peer, &key, &peer.solicit(ip("fe80::1")));
    for at in 14..good.len() {
        let answered = !node
            .receive(with(good.clone(), |it| it[at] ^= 1))
            .of(NEIGHBOR_ADVERTISEMENT)
            .is_empty();
        assert_eq!(
            answered,
            at < 18,
            "byte {at}: only the traffic class and the flow label are free"
        );
    }
}

#[test]
fn only_a_signed_advertisement_can_expire_an_address_at_once() {
    let key = key(256, 1);
    let mut node =
        SingleNode::new(host([keyed(interface("fe80::1"), std::slice::from_ref(&key), false)]));
    let router = node.peer("fe80::9");
    let offer = |valid| {
        router.advertise_router(
            Peer::router_header(600),
            &[prefix_option("fd00:1::/64", "A", valid, 0)],
        )
    };
    node.receive(offer(86_400));
    node.receive(offer(0));
    assert_eq!(node.own(AddressOrigin::Slaac)[0].valid_seconds, Some(7200));
    node.receive(signed(router, &key, &offer(0)));
    assert_eq!(node.own(AddressOrigin::Slaac), []);
}

#[test]
fn debug_output_does_not_reveal_a_key() {
    let key = key(256, 1);
    assert!(!format!("{key:?}").contains("1, 1"));
}
