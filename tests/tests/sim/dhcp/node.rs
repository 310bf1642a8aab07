//! The client in the node: leased addresses, commands, reloads and the client's port.

use std::task::Waker;

use sixhop_proto::DatagramSocket;

use super::*;

#[test]
fn a_leased_address_is_a_checked_host_address_with_the_leases_lifetimes() {
    let mut node = Subscriber::starting(address_only(), provider());
    node.watch(ACQUIRE).soliciting(ip(ADDRESS)).one();
    let address = node.own(AddressOrigin::Dhcp).remove(0);
    assert_eq!((address.prefix_length, address.state), (128, AddressState::Preferred));
    assert!(node.send_to("2001:db8::78").is_empty(), "no prefix is on-link");
    node.server().away = true;
    node.run(DAY);
    assert_eq!(node.own(AddressOrigin::Dhcp)[0].state, AddressState::Deprecated);
    node.run(DAY);
    assert!(node.leased_addresses().is_empty());
}

/// Runs until the client probes its leased address, and answers for another node.
fn claim_leased_address(node: &mut Subscriber) {
    while node.own(AddressOrigin::Dhcp).is_empty() {
        node.run(millis(100));
    }
    let owner = Peer::at(node.own(AddressOrigin::Dhcp)[0].address, node.mac(node.id, 0));
    node.receive(owner.advertise(ALL_NODES, "O", Some(owner.mac)));
}

#[test]
fn a_duplicate_address_is_declined_and_the_prefix_is_kept() {
    let mut node = Subscriber::starting(prefix_and_address(), provider());
    claim_leased_address(&mut node);
    assert_eq!(node.client().reason, Some(DhcpReason::DuplicateAddress));
    let decline = node.sent_within(secs(1)).pop().unwrap().1;
    assert_eq!(
        (decline.kind, listed(&decline.addresses)),
        (Decline, vec![format!("{ADDRESS}/128")])
    );
    assert!(decline.prefixes.is_empty() && node.leased_addresses().is_empty());

    node.server().addresses = vec![ip("2001:db8::78")];
    assert_eq!(node.kinds_within(HOUR), [Renew]);
    assert_eq!([node.prefixes(), node.leased_addresses()], [[PREFIX], ["2001:db8::78"]]);
}

#[test]
fn a_server_that_keeps_leasing_a_duplicate_is_asked_less_and_less_often() {
    let mut node = Subscriber::starting(address_only(), provider());
    for _ in 0..8 {
        node.server().addresses = provider().addresses;
        claim_leased_address(&mut node);
    }
    assert!(node.now() - sixhop_proto::time::Instant::START > secs(120));
}

#[test]
fn release_returns_everything_and_stays_silent_until_renew() {
    let mut node = Subscriber::bound(prefix_and_address(), provider());
    assert!(node.change(|stack, now| stack.release_dhcp(now, ETH0)));
    assert!(node.prefixes().is_empty() && node.leased_addresses().is_empty());
    node.run(secs(5));
    node.flap_link();
    let sent = node.sent_within(DAY);
    let [(_, release)] = &sent[..] else { panic!("{sent:?}") };
    assert_eq!((release.kind, listed(&release.prefixes)), (Release, vec![PREFIX.into()]));
    assert_eq!(listed(&release.addresses), ["2001:db8::77/128"]);
    assert_eq!(node.client().reason, Some(DhcpReason::Released));

    assert!(node.change(|stack, now| stack.renew_dhcp(now, ETH0)));
    assert_eq!(node.kinds_within(ACQUIRE), [Solicit, Request]);
}

#[test]
fn an_unanswered_release_is_sent_four_times_before_any_solicit() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().set_script(|request, _| request.kind != Release);
    node.change(|stack, now| stack.release_dhcp(now, ETH0) && stack.renew_dhcp(now, ETH0));
    assert_eq!(node.kinds_within(HOUR), [Release, Release, Release, Release, Solicit, Request]);
}

#[test]
fn renew_asks_the_server_at_once() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.change(|stack, now| stack.renew_dhcp(now, ETH0));
    assert_eq!(node.kinds_within(millis(1)), [Renew]);

    let mut node = Subscriber::starting(prefix_only(), provider().with(|it| it.away = true));
    node.run(DAY);
    node.server().away = false;
    node.change(|stack, now| stack.renew_dhcp(now, ETH0));
    node.run(secs(3));
    assert_eq!(node.prefixes(), [PREFIX]);
}

#[test]
fn removing_the_table_or_the_interface_releases_nothing() {
    let removals: [fn(&mut Subscriber); _] = [
        |node| node.reload(None),
        |node| node.change(|stack, now| stack.remove_interfaces(now, &[ETH0])),
    ];
    for remove in removals {
        let mut node = Subscriber::bound(prefix_and_address(), provider());
        remove(&mut node);
        assert!(node.leased_addresses().is_empty());
        assert_eq!(node.kinds_within(DAY * 3), []);
        assert!(node.stack(node.id).dhcp_clients(node.now()).is_empty());
    }
}

#[test]
fn a_reload_that_adds_the_table_uses_the_flags_that_are_known() {
    let mut node = Subscriber::starting(DhcpConfig::default(), provider());
    node.reload(None);
    node.run(secs(5));
    node.advertise("fe80::1", "O", &[]);
    assert_eq!(node.kinds_within(HOUR), []);
    node.reload(Some(DhcpConfig::default()));
    assert_eq!(node.kinds_within(HOUR), [InformationRequest]);
}

#[test]
fn a_reload_tells_the_server_only_what_has_changed() {
    let other_length = DhcpConfig { prefix_length: Some(48), ..prefix_and_address() };
    let other_iaid = DhcpConfig { iaid: Some(2), ..prefix_and_address() };
    for (dhcp, kinds, last_listed) in [
        (prefix_and_address(), &[][..], &[][..]),
        (other_length, &[Renew], &[PREFIX, "::/48"]),
        (address_only(), &[Renew, Release], &[PREFIX]),
        (other_iaid, &[Release, Solicit, Request], &[PREFIX]),
    ] {
        let mut node = Subscriber::bound(prefix_and_address(), provider());
        node.reload(Some(dhcp.clone()));
        let sent = node.sent_within(HOUR);
        assert_eq!(sent.iter().map(|(_, it)| it.kind).collect::<Vec<_>>(), kinds);
        assert_eq!(
            sent.last().map(|(_, it)| listed(&it.prefixes)).unwrap_or_default(),
            last_listed
        );
        assert_eq!(node.prefixes().len(), usize::from(dhcp.prefix_length.is_some()));
        assert_eq!(node.leased_addresses(), [ADDRESS]);
    }
}

#[test]
fn a_malformed_message_is_counted_and_triggers_no_error() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    let frame = node.server().frame(None, &[7, 0, 0, 0, 0, 1, 0, 9]);
    assert!(node.assert_drops(frame, "dhcp_malformed").is_empty());
}

#[test]
fn an_uplink_receives_packets_for_its_leased_address() {
    let wan = InterfaceConfig {
        role: Some(Role::Router),
        uplink: Some(UplinkConfig::default()),
        ..client_interface(Some(prefix_and_address()))
    };
    let mut node = SingleNode::starting(router([wan, interface("fd00:1::1/64")]));
    let link = node.links[0];
    node.add_provider(link, provider());
    node.run(ACQUIRE);
    let echo = node.known_peer(1, "fd00:1::7").echo(ip(ADDRESS), b"");
    assert_eq!(node.receive_on(1, echo).of(ECHO_REPLY).one().source(), ip(ADDRESS));
}

#[test]
fn nothing_that_is_sent_to_a_global_address_reaches_the_client() {
    let mut node = Subscriber::bound(address_only(), provider());
    let frame = node.server().frame(Some(ip(ADDRESS)), &[7, 0, 0, 0]);
    node.assert_drops(frame, "no_listener");
}

#[test]
fn a_socket_on_the_clients_port_gets_only_what_the_client_does_not_take() {
    let mut node = Subscriber::starting(prefix_only(), provider());
    let socket = DatagramSocket::udp(node.stack(node.id).transport(), parse("[::]:546")).unwrap();
    node.run(ACQUIRE);
    assert_eq!(node.prefixes(), [PREFIX]);
    assert!(socket.poll_receive(Waker::noop()).is_pending());
    let frame = node.server().frame(None, b"other");
    node.receive(frame);
    assert!(socket.poll_receive(Waker::noop()).is_ready());
}
