//! Reconfigure messages and their authentication (RFC 8415 §18.2.11, §20.4).

use super::*;

fn with_key(dhcp: DhcpConfig) -> Subscriber {
    Subscriber::bound(dhcp, provider().with(|it| it.key = Some(wire::ReconfigureKey([7; 16]))))
}

/// Returns a frame with the provider's next Reconfigure.
fn reconfigure(node: &mut Subscriber, kind: MessageType, destination: Option<Ipv6Addr>) -> Vec<u8> {
    let duid = parse(&node.client().duid);
    let message = node.server().reconfigure(duid, kind);
    node.server().frame(destination, &message)
}

#[test]
fn a_signed_reconfigure_causes_the_message_that_it_names() {
    for kind in [Renew, Rebind, InformationRequest] {
        let mut node = with_key(prefix_only());
        assert!(node.client().reconfigure);
        node.server().dns = vec![ip("2001:db8::54")];
        let frame = reconfigure(&mut node, kind, None);
        node.receive(frame);
        let sent = node.sent_within(secs(1));
        let [(_, message)] = &sent[..] else { panic!("{sent:?}") };
        assert_eq!((message.kind, message.server_id.is_some()), (kind, kind != Rebind));
        assert_eq!(node.client().dns, [ip("2001:db8::54")]);
        node.assert_logged(&format!("DHCPv6: the server asks for a new {kind}"));
    }
}

#[test]
fn a_reconfigure_that_is_not_authentic_is_discarded() {
    let mut node = with_key(prefix_only());
    let (older, newer) = (reconfigure(&mut node, Renew, None), reconfigure(&mut node, Renew, None));
    node.receive(newer.clone());
    assert_eq!(node.kinds_within(secs(1)), [Renew]);

    let multicast = reconfigure(&mut node, Renew, Some(ALL_NODES));
    node.server().key = Some(wire::ReconfigureKey([8; 16]));
    let wrong_key = reconfigure(&mut node, Renew, None);
    let unsigned = wire::Message {
        client_id: Some(parse(&node.client().duid)),
        server_id: Some(provider().duid),
        reconfigure: Some(Renew),
        ..wire::Message::new(Reconfigure, 0)
    };
    let unsigned = node.server().frame(None, &unsigned.emit());
    for frame in [newer, older, multicast, wrong_key, unsigned] {
        node.assert_drops(frame, "dhcp_unauthenticated");
    }
    assert_eq!(node.kinds_within(HOUR), []);
}

#[test]
fn a_second_reconfigure_is_ignored_until_the_first_is_answered() {
    let mut node = with_key(prefix_only());
    node.server().away = true;
    let (first, second) =
        (reconfigure(&mut node, Renew, None), reconfigure(&mut node, Rebind, None));
    node.receive(first);
    node.assert_drops(second, "dhcp_unexpected");
    assert_eq!(node.kinds_within(secs(15)), [Renew, Renew]);
}

#[test]
fn reconfigure_can_be_turned_off() {
    let mut node = with_key(prefix_only());
    node.reload(Some(DhcpConfig { reconfigure: false, ..prefix_only() }));
    assert!(!node.sent_within(secs(1))[0].1.reconfigure_accept);
    let frame = reconfigure(&mut node, Renew, None);
    node.assert_drops(frame, "dhcp_unauthenticated");
}

#[test]
fn a_new_link_local_address_is_made_known_to_the_server() {
    let mut node = with_key(prefix_only());
    node.change(|stack, now| stack.set_link_local(now, ETH0, ip("fe80::9")));
    let renew = node.watch(ACQUIRE).such_that(|sent| sent.dhcp().is_some()).one();
    assert_eq!((renew.source(), renew.dhcp().unwrap().kind), (ip("fe80::9"), Renew));
}

#[test]
fn the_key_and_its_replay_counter_survive_a_restart() {
    let mut node = with_key(prefix_only());
    let used = reconfigure(&mut node, Renew, None);
    node.receive(used.clone());
    node.run(secs(1));
    let mut node = restarts::restart(node, prefix_only(), 60);
    node.run(ACQUIRE);
    node.assert_drops(used, "dhcp_unauthenticated");
    let fresh = reconfigure(&mut node, Renew, None);
    node.receive(fresh);
    assert_eq!(node.counter("dhcp_reconfigures_in"), 1);
}
