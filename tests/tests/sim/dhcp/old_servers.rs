//! Servers that predate RFC 7550, and treat the address and the prefix as one request.

use super::*;

/// Ways to refuse an address that leave out the prefix too.
const REFUSALS: [fn(&mut wire::Message); 3] = [
    |answer| answer.status = answer.addresses.remove(0).status,
    |answer| answer.status = answer.addresses[0].status.clone(),
    |_| {},
];

/// Returns a client whose server answers with `refusal` if it `is_picky` about a message that asks for
/// an address.
fn subscriber(refusal: fn(&mut wire::Message), is_picky: fn(MessageType) -> bool) -> Subscriber {
    let dhcp = DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() };
    let mut node = Subscriber::starting(dhcp, Provider::delegating(PREFIX));
    node.server().set_script(move |request, answer| {
        if !request.addresses.is_empty() && is_picky(request.kind) {
            answer.prefixes.clear();
            refusal(answer);
        }
        true
    });
    node
}

#[track_caller]
fn assert_keeps_the_prefix(node: &mut Subscriber) {
    assert_eq!(node.prefixes(), [PREFIX]);
    node.run(DAY * 7);
    assert_eq!((node.client().reason, node.counter("dhcp_leases_lost")), (None, 0));
}

#[test]
fn the_address_is_left_out_for_a_server_that_would_otherwise_refuse_the_prefix_too() {
    for refusal in REFUSALS {
        for is_picky in [|_| true, |kind| kind != Solicit] as [fn(MessageType) -> bool; 2] {
            let mut node = subscriber(refusal, is_picky);
            node.advertise("fe80::1", "M", &[]);
            node.run(ACQUIRE);
            assert_keeps_the_prefix(&mut node);
        }
    }
}

#[test]
fn a_prefix_is_kept_when_the_m_flag_comes_after_the_lease() {
    for refusal in REFUSALS {
        let mut node = subscriber(refusal, |_| true);
        node.run(ACQUIRE);
        node.advertise("fe80::1", "M", &[]);
        assert_keeps_the_prefix(&mut node);
        node.flap_link();
        assert_eq!(node.sent_within(ACQUIRE).last().unwrap().1.kind, Rebind);
        assert_eq!(node.client().state, DhcpState::Bound);
    }
}

#[test]
fn the_prefix_alone_is_renewed_with_a_server_that_answers_nothing_else() {
    let mut node = subscriber(REFUSALS[0], |_| true);
    node.advertise("fe80::1", "M", &[]);
    node.run(ACQUIRE);
    node.server().set_script(|request, answer| {
        if request.kind == Solicit || !request.addresses.is_empty() {
            answer.prefixes.clear();
        }
        request.kind != Rebind
    });
    node.flap_link();
    assert_keeps_the_prefix(&mut node);
}

#[test]
fn the_prefix_is_kept_when_the_server_loses_the_binding_and_has_no_address() {
    let mut node = subscriber(REFUSALS[0], |_| false);
    node.server().addresses = vec![ip(ADDRESS)];
    node.advertise("fe80::1", "M", &[]);
    node.run(ACQUIRE);
    assert_eq!(node.leased_addresses(), [ADDRESS]);
    node.server().addresses.clear();
    node.server().knows_client = false;
    node.server().set_script(|request, answer| {
        answer.prefixes.retain(|_| request.kind == Renew || request.addresses.is_empty());
        true
    });
    node.run(DAY);
    assert_eq!((node.prefixes(), node.leased_addresses()), (vec![PREFIX.into()], vec![]));
    assert_eq!(node.counter("dhcp_leases_lost"), 1);
}

#[test]
fn the_address_is_asked_for_again_if_the_prefix_alone_is_refused_too() {
    let dhcp = DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() };
    let mut node = Subscriber::starting(dhcp, Provider::delegating(""));
    node.server().set_script(|_, answer| {
        answer.prefixes.clear();
        true
    });
    node.advertise("fe80::1", "M", &[]);
    node.run(secs(60));
    node.server().addresses = vec![ip(ADDRESS)];
    node.run(HOUR);
    assert_eq!(node.leased_addresses(), [ADDRESS]);
}

#[test]
fn a_prefix_is_requested_from_a_server_that_ignores_it_in_a_renew() {
    let mut node = Subscriber::bound(prefix_and_address(), provider().with(|it| it.renumber("")));
    node.server().renumber(PREFIX);
    node.server().set_script(|request, answer| {
        answer.prefixes.retain(|_| request.kind != Renew);
        true
    });
    assert_eq!(node.kinds_within(secs(60)), [Renew, Request]);
    assert_eq!([node.prefixes(), node.leased_addresses()], [[PREFIX], [ADDRESS]]);
}

#[test]
fn a_server_without_prefix_delegation_is_asked_rarely_and_its_address_is_kept() {
    let mut server = provider();
    server.set_script(|_, answer| {
        answer.prefixes.clear();
        true
    });
    let mut node = Subscriber::bound(prefix_and_address(), server);
    assert!(node.lease_messages_within(DAY).len() < 80);
    assert_eq!(
        (node.leased_addresses(), node.counter("dhcp_leases_lost")),
        (vec![ADDRESS.into()], 0)
    );
}
