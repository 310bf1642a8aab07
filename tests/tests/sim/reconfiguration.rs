//! An interface's configuration changes while it runs.

use std::time::Duration;

use sixhop_proto::{DeviceSetup, LinkState, wire::nd_option::DomainName};

use crate::prelude::*;

const ADDRESSES: &str = "fe80::1 fd00:1::1/64";

/// Applies `config` to the first interface, and returns the advertisements of the following `time`.
fn reconfigure(node: &mut SingleNode, config: InterfaceConfig, time: Duration) -> Traffic {
    node.watch(Duration::ZERO);
    node.change(|stack, now| {
        stack.reconfigure(now, ETH0, InterfaceConfig { name: "eth0".into(), ..config });
        stack.reconcile_interfaces(now);
    });
    node.watch(time).of(ROUTER_ADVERTISEMENT)
}

fn offering(change: impl FnOnce(&mut AdvertiseConfig)) -> InterfaceConfig {
    let advertise = Some(with(AdvertiseConfig::default(), change));
    InterfaceConfig { advertise, ..interface(ADDRESSES) }
}

fn settled(config: InterfaceConfig) -> SingleNode {
    let mut node = SingleNode::new(router([config, interface("fe80::1 fd00:2::1/64")]));
    node.watch(secs(60));
    node
}

fn keeps_its_router_lifetime(sent: &Traffic) -> bool {
    let is_kept = |it: &SentFrame| it.router_advertisement().router_lifetime == Lifetime(1800);
    !sent.is_empty() && sent.iter().all(is_kept)
}

#[test]
fn an_unchanged_configuration_has_no_effect() {
    let mut node = settled(advertising(ADDRESSES));
    let peer = node.peer("fd00:1::7");
    let solicitation = Body::NeighborSolicitation { target: ip("fd00:1::1") };
    node.receive(peer.nd(ip("fd00:1::1"), solicitation, &[peer.source_mac()]));
    node.change(|stack, now| {
        stack.reconfigure(
            now,
            ETH0,
            InterfaceConfig { name: "eth0".into(), ..advertising(ADDRESSES) },
        );
    });
    assert!(node.watch(secs(4)).is_empty());
    reconfigure(&mut node, advertising("fe80::1 fd00:1::1/64 fd00:3::1/64"), Duration::ZERO);
    assert_eq!(node.first_hop("fd00:1::7"), Some(peer.mac));
}

#[test]
fn a_prefix_that_a_reload_removes_is_deprecated() {
    let mut node = settled(advertising(ADDRESSES));
    let sent = reconfigure(&mut node, advertising("fe80::1 fd00:3::1/64"), secs(3 * 3600));
    let new = prefix_option("fd00:3::/64", "LA", 2_592_000, 604_800);
    assert_eq!(
        sent[0].nd().options[2..],
        [new.clone(), prefix_option("fd00:1::/64", "LA", 7200, 0)]
    );
    assert_eq!(sent.last().unwrap().nd().options[2..], [new]);
    assert!(keeps_its_router_lifetime(&sent));
}

#[test]
fn removed_routes_servers_and_names_are_withdrawn_until_they_would_have_expired() {
    let route = |prefix| AdvertisedRoute {
        prefix: parse(prefix),
        preference: Preference::Medium,
        lifetime: Lifetime(1800),
    };
    let mut node = settled(offering(|it| {
        it.route = vec![route("::/0"), route("fd01::/48")];
        (it.dns, it.search) = (vec![ip("fd00::53"), ip("fd00::54")], vec!["old.test".into()]);
    }));
    let sent = reconfigure(&mut node, offering(|it| it.dns = vec![ip("fd00::54")]), secs(3600));
    let servers = |server, lifetime| NdOption::DnsServers { servers: vec![ip(server)], lifetime };
    let kept = servers("fd00::54", Lifetime(1800));
    // A withdrawal of ::/0 would cost the hosts their default route.
    let expected = [
        route_option("fd01::/48", Preference::Medium, 0),
        servers("fd00::53", Lifetime::ZERO),
        NdOption::SearchList {
            names: vec![DomainName::from_text("old.test")],
            lifetime: Lifetime::ZERO,
        },
        kept.clone(),
    ];
    assert_eq!(sent[0].nd().options[3..], expected);
    assert_eq!(sent.last().unwrap().nd().options[3..], [kept]);
    assert!(keeps_its_router_lifetime(&sent));
}

#[test]
fn advertising_can_be_turned_off_and_on_by_a_reload() {
    let mut node = settled(advertising(ADDRESSES));
    let sent = reconfigure(&mut node, interface(ADDRESSES), secs(3600));
    assert_eq!(sent.each(|it| it.router_advertisement().router_lifetime), [Lifetime::ZERO; 3]);
    let sent = reconfigure(&mut node, advertising(ADDRESSES), secs(40));
    assert!(sent.len() == 3 && keeps_its_router_lifetime(&sent));
}

#[test]
fn a_decrementing_prefix_counts_from_when_it_was_added() {
    let counting = |prefix| AdvertisedPrefix {
        valid_lifetime: Lifetime(1000),
        preferred_lifetime: Lifetime(1000),
        decrement: true,
        ..AdvertisedPrefix::new(parse(prefix))
    };
    let [old, new] = ["fd00:a::/64", "fd00:b::/64"];
    let mut node = settled(offering(|it| it.prefix = Some(vec![counting(old)])));
    let both = offering(|it| it.prefix = Some(vec![counting(old), counting(new)]));
    let sent = reconfigure(&mut node, both, secs(1)).one();
    let expected = [prefix_option(old, "LA", 935, 935), prefix_option(new, "LA", 1000, 1000)];
    assert_eq!(sent.nd().options[2..], expected);
}

#[test]
fn a_change_of_addresses_leaves_no_gap() {
    let mut node = settled(interface(ADDRESSES));
    reconfigure(&mut node, interface("fe80::9 fd00:1::1/48"), Duration::ZERO);
    let own = &node.own(AddressOrigin::Static)[0];
    assert_eq!((own.prefix_length, own.state), (48, AddressState::Preferred));
    let link_local = |node: &SingleNode| {
        let all = node.own(AddressOrigin::LinkLocal).into_iter();
        let usable = all.filter(|it| it.interface == "eth0" && it.state == AddressState::Preferred);
        usable.map(|it| it.address).collect::<Vec<_>>()
    };
    assert_eq!(link_local(&node), [ip("fe80::1")]);
    node.watch(START_UP);
    assert_eq!(link_local(&node), [ip("fe80::9")]);
    reconfigure(&mut node, interface("fd00:1::1/48"), START_UP);
    assert_eq!(link_local(&node), [ip("fe80::ff:fe00:101")]);
}

#[test]
fn a_host_that_stops_accepting_advertisements_forgets_its_routers() {
    let mut net = Net::new(1);
    let lan = net.link();
    net.add(router([advertising(ADDRESSES)]), &[lan]);
    let id = net.add(host([interface("fe80::2")]), &[lan]);
    for accept in [true, false, true] {
        let config = with(interface("fe80::2"), |it| it.host.accept_advertisements = accept);
        net.stack(id).reconfigure(net.now(), ETH0, config);
        net.run(secs(10));
        assert_eq!(net.addresses(id, AddressOrigin::Slaac).len(), usize::from(accept));
        assert_eq!(net.stack(id).route_to(net.now(), ip("fd09::1")).is_some(), accept);
    }
}

#[test]
fn a_removed_interface_leaves_no_state_behind() {
    let mut node = settled(advertising(ADDRESSES));
    node.known_peer(0, "fe80::a");
    node.add_routes([route("fd01::/16", 0, &["fe80::a"]), route("fd02::/16", 1, &["fe80::a"])]);
    node.change(|stack, now| stack.remove_interfaces(now, &[ETH0]));
    let last = node.watch(secs(3600)).such_that(|it| it.interface == 0).one();
    assert_eq!(last.router_advertisement().router_lifetime, Lifetime::ZERO);
    let is_routed = |to| node.stack(node.id).route_to(node.now(), ip(to)).is_some();
    assert_eq!(["fd01::1", "fd00:1::5", "fd02::1"].map(is_routed), [false, false, true]);

    let link = LinkState { up: true, mtu: 1500, mac: node.mac(node.id, 0) };
    let config = InterfaceConfig { name: "eth0".into(), ..advertising("fe80::5 fd00:5::1/64") };
    let device = DeviceSetup { link, offloaded_checksums: false };
    assert_eq!(node.change(|stack, now| stack.add_interface(now, config, device)), ETH0);
    let first = node.watch(START_UP).of(ROUTER_ADVERTISEMENT).one();
    assert_eq!(first.source(), ip("fe80::5"));
    assert_eq!(first.nd().options[2..], [prefix_option("fd00:5::/64", "LA", 2_592_000, 604_800)]);
    assert!(node.entry(ip("fe80::a")).is_none());
}
