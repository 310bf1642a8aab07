//! Changing the rules and the presets of a running node.

use sixhop_proto::FilterInterface;

use super::*;

const STATEFUL: &str = "policy drop; ct state established accept";

fn named(name: &str, inbound: Inbound) -> InterfaceConfig {
    InterfaceConfig { name: name.into(), inbound, ..interface("fe80::1 fd00:2::1/64") }
}

#[test]
fn new_rules_keep_the_connections() {
    let mut router =
        Router::with_rules(&chain("forward", &format!("{STATEFUL}; iifname eth0 accept")));
    let (near, far) = (router.near, router.far);
    assert!(router.forwards(0, udp(near, far.address, (4000, 53))));
    router.set_rules(&chain("forward", STATEFUL));
    assert!(router.forwards(1, udp(far, near.address, (53, 4000))));
    assert!(!router.forwards(0, udp(near, far.address, (4001, 53))));
}

#[test]
fn connections_survive_the_change_from_rules_to_a_preset() {
    let mut router = Router::with_rules(&chain("forward", "ct state established accept"));
    let (near, far) = (router.near, router.far);
    assert!(router.forwards(0, udp(near, far.address, (4000, 53))));
    let config = &named("eth1", Inbound::Established);
    router.own_stack().set_filter(None, &[FilterInterface { id: ETH1, config, device: None }]);
    assert!(router.forwards(1, udp(far, near.address, (53, 4000))));
    assert!(!router.forwards(1, udp(far, near.address, (53, 4001))));
}

#[test]
fn every_worker_applies_new_rules_to_its_next_batch() {
    let mut router = Router::new(two_links());
    let frame = udp(router.near, router.far.address, (4000, 53));
    for (verdict, forwarded) in [("drop", 0), ("accept", 2), ("drop", 0)] {
        router.set_rules(&chain("forward", verdict));
        (0..2).for_each(|worker| router.feed_to(worker, 0, vec![frame.clone()]));
        assert_eq!(router.watch(millis(0)).len(), forwarded);
    }
}

#[test]
fn idle_workers_let_go_of_rules_that_have_been_removed() {
    let (mut router, rules) =
        (Router::new(two_links()), compile(&chain("forward", "ct state new drop")));
    router.own_stack().set_filter(Some(rules.clone()), &[]);
    router.run(millis(1));
    router.own_stack().set_filter(None, &[]);
    router.run(millis(1));
    assert_eq!(Arc::strong_count(&rules), 1);
    assert_eq!(router.own_stack().filter(), Default::default());
}

#[test]
fn connections_are_tracked_only_while_something_needs_them() {
    let mut router = Router::with_rules(&chain("forward", "udp dport 53 drop"));
    assert!(!router.own_stack().filter().tracking);
    for (inbound, is_tracking) in [(Inbound::Established, true), (Inbound::All, false)] {
        router.change(|stack, now| stack.reconfigure(now, ETH1, named("eth1", inbound)));
        assert_eq!(router.own_stack().filter().tracking, is_tracking);
    }
}

#[test]
fn rules_match_an_interface_that_is_added_after_them() {
    let mut router = Router::with_rules(&chain("forward", "iifname \"guest*\" drop"));
    let link = sixhop_proto::LinkState { up: true, mtu: 1500, mac: Mac([2, 0, 0, 0, 9, 9]) };
    let config = InterfaceConfig { name: "guests".into(), ..Default::default() };
    let device = sixhop_proto::DeviceSetup { link, offloaded_checksums: false };
    let id = router.change(|stack, now| stack.add_interface(now, config, device));
    let frame = udp(Peer::new("fd00:3::7", link.mac), router.far.address, (1, 2));
    router.feed_to(0, id.index() as u16, vec![frame]);
    assert_eq!(router.counter("filter_drop"), 1);
}

#[test]
fn rules_match_an_interface_by_its_devices_name() {
    let mut router = Router::new(two_links());
    let (config, device) = (&named("eth1", Inbound::All), Some("enp2s0".into()));
    let rules = compile(&chain("forward", "oifname enp2s0; oifname eth1; oifname eth0"));
    router.own_stack().set_filter(Some(rules), &[FilterInterface { id: ETH1, config, device }]);
    router.forwards(0, udp(router.near, router.far.address, (1, 2)));
    assert_eq!(router.matches(), [1, 1, 0]);
}
