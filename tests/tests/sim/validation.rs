//! Invalid ND messages change nothing, and are counted under the rule that they broke.

use sixhop_proto::wire::extension::Fragment;

use crate::prelude::*;

const US: &str = "fe80::1";

/// A node with a default router at fe80::9.
fn node(role: Role) -> SingleNode {
    let mut node =
        SingleNode::new(StackConfig { role, ..host([advertising("fe80::1 fd00:1::1/64")]) });
    node.add_routes([route("::/0", 0, &["fe80::9"])]);
    node.send_to("fe80::9");
    node
}

fn state(node: &SingleNode) -> String {
    let (stack, now) = (node.stack(node.id), node.now());

    format!(
        "{:?}",
        (
            stack.neighbors(now, ETH0),
            stack.learned(now),
            stack.addresses(now),
            stack.destinations()
        )
    )
}

#[track_caller]
fn assert_rejected(role: Role, frame: Vec<u8>, reason: &str) {
    let mut node = node(role);
    let before = state(&node);
    assert!(node.assert_drops(frame, reason).is_empty());
    assert_eq!(state(&node), before, "{reason}");
}

fn peer(address: &str) -> Peer {
    Peer::new(address, parse("02:00:00:00:01:01"))
}

/// A valid message of each type, each of which changes the state of a node in its role.
fn valid_messages() -> [(Role, Vec<u8>); 5] {
    let (source, target) =
        (peer("fe80::9").source_mac(), NdOption::TargetLinkAddress(peer("fe80::9").mac));
    let advertisement = peer("fe80::9").advertise(ip(US), "S", Some(peer("fe80::9").mac));
    let message = |body, option: &NdOption| Message { body, options: vec![option.clone()] }.emit();
    [
        (Role::Router, message(Body::RouterSolicitation, &source)),
        (Role::Host, message(Body::RouterAdvertisement(Peer::router_header(600)), &source)),
        (Role::Host, message(Body::NeighborSolicitation { target: ip(US) }, &source)),
        (Role::Host, advertisement[54..].to_vec()),
        (
            Role::Host,
            message(Body::Redirect { target: ip("fe80::8"), destination: ip("fd09::1") }, &target),
        ),
    ]
}

#[test]
fn every_message_type_is_checked_against_the_common_rules() {
    let (peer, us) = (peer("fe80::9"), ip(US));
    for (role, valid) in valid_messages() {
        let option = valid.len() - 8;
        let changed =
            |change: &dyn Fn(&mut Vec<u8>)| peer.icmp(us, 255, with(valid.clone(), change));
        assert_rejected(role, peer.icmp(us, 254, valid.clone()), "nd_hop_limit");
        assert_rejected(role, with(changed(&|_| {}), |frame| frame[56] ^= 1), "bad_checksum");
        assert_rejected(role, changed(&|it| it[1] = 1), "nd_code");
        assert_rejected(role, changed(&|it| it.truncate(option - 1)), "nd_too_short");
        assert_rejected(
            role,
            changed(&|it| it.extend([200, 0, 0, 0, 0, 0, 0, 0])),
            "nd_option_length",
        );
        assert_rejected(role, changed(&|it| it[option + 1] = 2), "nd_option_length");
        assert_rejected(role, changed(&|it| it.push(0)), "nd_option_length");
        assert_rejected(role, changed(&|it| it[option + 2] = 0xff), "nd_link_address");
        let atomic =
            Fragment { protocol: protocol::ICMP, offset: 0, more: false, identification: 1 };
        let payload =
            [&atomic.emit()[..], &peer.summed(us, protocol::ICMP, valid.clone())].concat();
        assert_rejected(role, peer.raw(us, protocol::FRAGMENT, 255, &payload), "nd_fragmented");
    }
}

#[test]
fn unknown_options_and_reserved_bits_are_ignored() {
    for (role, mut valid) in valid_messages() {
        let option = valid.len() - 8;
        valid.splice(option..option, [[200, 2, 1, 1, 1, 1, 1, 1], [0; 8]].concat());
        let reserved = if valid[0] == ROUTER_ADVERTISEMENT { 5 } else { 7 };
        valid[reserved] |= 3;
        let mut node = node(role);
        let before = state(&node);
        node.receive(peer("fe80::9").icmp(ip(US), 255, valid));
        assert_ne!(state(&node), before);
        assert!(node.stack(node.id).counters().dropped.is_empty());
    }
}

#[test]
fn each_message_type_is_checked_against_its_own_rules() {
    use {Body::*, Role::*};
    let (router, global, anonymous, us) = (peer("fe80::9"), peer("fd00:1::9"), peer("::"), ip(US));
    let mac = [router.source_mac()];
    let redirect =
        |target, destination| Redirect { target: ip(target), destination: ip(destination) };
    let multicast_target = with(router.advertise(us, "O", None)[54..].to_vec(), |it| it[8] = 0xff);
    for (role, frame, reason) in [
        (
            Router,
            anonymous.nd(ALL_ROUTERS, RouterSolicitation, &mac),
            "nd_unspecified_link_address",
        ),
        (Host, router.nd(us, RouterSolicitation, &mac), "nd_ignored"),
        (Host, global.advertise_router(Peer::router_header(600), &[]), "nd_source_not_link_local"),
        (Host, router.nd(us, NeighborSolicitation { target: ALL_NODES }, &mac), "nd_bad_target"),
        (
            Host,
            anonymous.nd(us, NeighborSolicitation { target: us }, &[]),
            "nd_unspecified_destination",
        ),
        (
            Host,
            anonymous.nd(solicited_node(us), NeighborSolicitation { target: us }, &mac),
            "nd_unspecified_link_address",
        ),
        (Host, router.icmp(us, 255, multicast_target), "nd_bad_target"),
        (Host, router.advertise(ALL_NODES, "S", Some(router.mac)), "nd_solicited_multicast"),
        (Host, global.nd(us, redirect("fe80::8", "fd09::1"), &[]), "nd_source_not_link_local"),
        (
            Host,
            peer("fe80::7").nd(us, redirect("fe80::8", "fd09::1"), &[]),
            "nd_redirect_not_first_hop",
        ),
        (Host, router.nd(us, redirect("fe80::8", "fd00:1::5"), &[]), "nd_redirect_not_first_hop"),
        (Host, router.nd(us, redirect("fe80::8", "ff0e::1"), &[]), "nd_redirect_destination"),
        (Host, router.nd(us, redirect("fd00:1::8", "fd09::1"), &[]), "nd_redirect_target"),
        (Router, router.nd(us, redirect("fe80::8", "fd09::1"), &[]), "nd_ignored"),
        (Host, peer(US).solicit(ip("fd00:1::1")), "nd_looped_back"),
    ] {
        assert_rejected(role, frame, reason);
    }
}
