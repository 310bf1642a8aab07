//! What the M and O flags make the client ask for, and Information-request (RFC 8415 §18.2.6).

use super::*;

/// Returns a node with an empty `dhcp` table, which has had an advertisement with `flags`.
fn advertised(flags: &str, provider: Provider) -> Subscriber {
    let mut node = Subscriber::starting(DhcpConfig::default(), provider);
    node.run(secs(3));
    node.advertise("fe80::1", flags, &[]);
    node
}

#[test]
fn the_flags_choose_between_an_address_settings_and_nothing() {
    for (flags, kinds, state) in [
        ("M", &[Solicit, Request][..], DhcpState::Bound),
        ("MO", &[Solicit, Request], DhcpState::Bound),
        ("O", &[InformationRequest], DhcpState::Informed),
        ("", &[], DhcpState::Idle),
    ] {
        let mut node = advertised(flags, provider());
        assert_eq!(node.kinds_within(HOUR), kinds, "{flags}");
        let client = node.client();
        assert_eq!((client.state, client.dns.is_empty()), (state, flags.is_empty()));
        assert_eq!(client.addresses.len(), usize::from(flags.contains('M')));
        assert_eq!(client.reason, flags.is_empty().then_some(DhcpReason::NotRequested));
    }
}

#[test]
fn a_prefix_is_asked_for_whatever_the_flags_say() {
    for flags in ["", "O", "M"] {
        let dhcp = DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() };
        let mut node = Subscriber::starting(dhcp, provider());
        node.advertise("fe80::1", flags, &[]);
        assert_eq!(node.kinds_within(HOUR), [Solicit, Request], "{flags}");
        assert_eq!(node.prefixes(), [PREFIX]);
        assert_eq!(node.leased_addresses().len(), usize::from(flags == "M"));
    }
}

#[test]
fn an_address_is_asked_for_if_no_router_advertises() {
    let mut node = Subscriber::starting(DhcpConfig::default(), provider());
    assert_eq!(node.kinds_within(secs(15)), []);
    assert_eq!(node.kinds_within(ACQUIRE), [Solicit, Request]);
    assert_eq!(node.leased_addresses(), [ADDRESS]);
}

#[test]
fn an_m_flag_that_appears_later_adds_an_address_to_the_prefix() {
    let dhcp = DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() };
    let mut node = Subscriber::bound(dhcp, provider());
    node.advertise("fe80::1", "M", &[]);
    assert_eq!(node.kinds_within(HOUR), [Renew]);
    assert_eq!([node.prefixes(), node.leased_addresses()], [[PREFIX], [ADDRESS]]);
}

#[test]
fn an_address_is_deprecated_and_left_to_expire_once_the_m_flag_is_cleared() {
    let mut node = advertised("M", provider());
    node.kinds_within(ACQUIRE);
    node.advertise("fe80::1", "", &[]);
    assert_eq!(node.own(AddressOrigin::Dhcp)[0].state, AddressState::Deprecated);
    assert!(node.client().dns.is_empty());
    assert_eq!(node.kinds_within(DAY), []);
    assert_eq!(node.leased_addresses(), [ADDRESS]);
    assert_eq!(node.kinds_within(DAY), []);
    assert!(node.leased_addresses().is_empty());
}

#[test]
fn an_address_is_renewed_when_the_m_flag_returns() {
    let mut node = advertised("M", provider());
    for flags in ["", "M"] {
        node.kinds_within(ACQUIRE);
        node.advertise("fe80::1", flags, &[]);
    }
    assert_eq!(node.kinds_within(ACQUIRE), [Confirm, Renew]);
    assert_eq!(node.own(AddressOrigin::Dhcp)[0].state, AddressState::Preferred);
}

#[test]
fn routers_that_disagree_do_not_restart_the_client() {
    let mut node = advertised("M", provider());
    for router in ["fe80::3", "fe80::1"].repeat(50) {
        node.advertise(router, if router == "fe80::1" { "M" } else { "" }, &[]);
        node.run(secs(1));
    }
    assert_eq!(node.kinds_within(secs(1)), [Solicit, Request]);
}

#[test]
fn settings_are_refreshed_at_the_information_refresh_time() {
    for (given, used) in [(None, 86_400), (Some(7200), 7200), (Some(5), 600)] {
        let mut node = advertised("O", provider());
        node.server().set_script(move |_, answer| {
            answer.information_refresh_time = given;
            true
        });
        let sent = node.sent_within(secs(used * 7 / 2));
        assert_eq!(sent.len(), 4);
        assert!(gaps(&sent).iter().all(|gap| (0.0..1.01).contains(&(gap - used as f64))));
        let request = &sent[0].1;
        assert!(!request.has_ia() && request.requested.contains(&code::INFORMATION_REFRESH_TIME));
    }
}

#[test]
fn information_requests_back_off_to_inf_max_rt() {
    let mut node = advertised("O", provider());
    node.server().set_script(|_, answer| {
        answer.inf_max_rt = Some(120);
        true
    });
    node.sent_within(ACQUIRE);
    node.server().away = true;
    assert_backs_off(&node.sent_within(DAY + HOUR), 1.0, 120.0);
    assert_eq!(
        (node.client().reason, node.client().dns),
        (Some(DhcpReason::NoAnswer), provider().dns)
    );
}

#[test]
fn settings_are_dropped_once_the_o_flag_is_cleared() {
    let mut node = advertised("O", provider());
    node.run(ACQUIRE);
    node.advertise("fe80::1", "", &[]);
    assert!(node.client().dns.is_empty());
}

#[test]
fn settings_are_requested_alone_while_the_server_leases_nothing() {
    let mut node = advertised("MO", Provider::delegating(""));
    node.run(ACQUIRE);
    let client = node.client();
    assert_eq!((client.state, client.dns), (DhcpState::Soliciting, provider().dns));
}

#[test]
fn a_change_of_the_advertised_prefixes_causes_a_renew_at_most_every_30_seconds() {
    let mut node = Subscriber::starting(prefix_only(), provider());
    let announce = |node: &mut Subscriber, number: u64| {
        let option = prefix_option(&format!("2001:db8:{number}::/64"), "L", 9000, 9000);
        node.advertise("fe80::1", "", &[option]);
        node.run(secs(6));
    };
    (0..10).for_each(|_| announce(&mut node, 1));
    assert_eq!(node.kinds_within(secs(0)), [Solicit, Request]);
    (2..12).for_each(|number| announce(&mut node, number));
    let sent = node.sent_within(HOUR);
    assert_eq!(gaps(&sent), [30.0, 30.0]);
}

#[test]
fn a_router_that_appears_cuts_a_long_wait_between_solicits_short() {
    let mut node = Subscriber::starting(prefix_only(), provider().with(|it| it.away = true));
    node.run(DAY);
    node.server().away = false;
    node.advertise("fe80::1", "", &[]);
    node.run(secs(2));
    assert_eq!(node.prefixes(), [PREFIX]);
}
