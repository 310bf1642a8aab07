//! Link changes and restarts (RFC 8415 §18.2.12, RFC 9096 §3.1, §3.2).

use sixhop_dhcp::Record;

use super::*;

/// The time on the clock that continues across restarts, when a node stops.
const STOPPED_AT: u64 = 1_000_000;

fn record(node: &Subscriber) -> Record {
    node.stack(node.id).dhcp_record(ETH0, node.now(), STOPPED_AT).unwrap()
}

/// Returns a node that starts from the saved record of `old`, which stopped `seconds` ago. It has
/// the same provider.
pub(super) fn restart(mut old: Subscriber, dhcp: DhcpConfig, seconds: u64) -> Subscriber {
    let saved = serde_json::to_string(&record(&old)).unwrap();
    let mut provider = std::mem::replace(old.server(), provider());
    provider.received.clear();
    let mut node = Subscriber::starting(dhcp, provider);
    let record = serde_json::from_str(&saved).unwrap();
    node.change(|stack, now| stack.restore_dhcp(ETH0, now, STOPPED_AT + seconds, &record));
    node
}

#[test]
fn a_prefix_is_kept_while_the_link_is_down_and_rebound_when_it_returns() {
    let mut node = Subscriber::bound(prefix_and_address(), provider());
    node.change_link(0, |link| link.up = false);
    assert_eq!(node.kinds_within(DAY), []);
    assert_eq!(
        (node.prefixes(), node.client().reason),
        (vec![PREFIX.into()], Some(DhcpReason::LinkDown))
    );
    node.change_link(0, |link| link.up = true);
    assert_eq!(node.kinds_within(ACQUIRE), [Rebind]);
    assert_eq!((node.client().state, node.counter("dhcp_leases_lost")), (DhcpState::Bound, 0));
}

#[test]
fn a_lease_expires_while_the_link_is_down() {
    let mut node = Subscriber::bound(prefix_and_address(), provider());
    node.change_link(0, |link| link.up = false);
    node.run(DAY * 2);
    assert!(node.prefixes().is_empty() && node.leased_addresses().is_empty());
}

#[test]
fn a_lease_is_renewed_at_t1_although_the_rebind_and_the_solicits_have_failed() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().set_script(|request, _| request.kind == Renew);
    node.flap_link();
    node.run(HOUR * 11);
    assert_eq!(node.client().state, DhcpState::Soliciting);
    node.run(HOUR + secs(60));
    assert_eq!((node.client().state, node.prefixes()), (DhcpState::Bound, vec![PREFIX.into()]));
}

#[test]
fn a_client_that_is_past_t1_and_gets_no_answer_both_solicits_and_rebinds() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().away = true;
    node.flap_link();
    node.sent_within(DAY);
    let (log, kinds) = (node.logged(), node.kinds_within(HOUR));
    let count = |kind| kinds.iter().filter(|it| **it == kind).count();
    assert!((5..=7).contains(&count(Solicit)) && (6..=30).contains(&count(Rebind)), "{kinds:?}");
    assert_eq!(node.logged(), log);
}

#[test]
fn an_unanswered_rebind_after_a_link_change_leads_to_a_solicit_that_keeps_the_prefix() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().away = true;
    node.flap_link();
    let mut sent = node.lease_messages_within(HOUR);
    let solicits = sent.split_off(sent.iter().position(|(_, it)| it.kind == Solicit).unwrap());
    assert_backs_off(&sent, 1.0, 4.0);
    assert!((secs(10)..=secs(11)).contains(&(solicits[0].0 - sent[0].0)));
    assert_backs_off(&solicits, 1.0, 600.0);
    assert_eq!([listed(&solicits[0].1.prefixes), node.prefixes()], [[PREFIX]; 2]);

    node.server().away = false;
    node.server().renumber(NEW_PREFIX);
    node.run(secs(660));
    assert_eq!(node.prefixes(), [NEW_PREFIX]);
}

#[test]
fn an_address_alone_is_confirmed_after_a_link_change() {
    let mut node = Subscriber::bound(address_only(), provider());
    node.flap_link();
    let sent = node.sent_within(HOUR);
    let [(_, confirm)] = &sent[..] else { panic!("{sent:?}") };
    assert_eq!(
        (confirm.kind, listed(&confirm.addresses)),
        (Confirm, vec![format!("{ADDRESS}/128")])
    );
    assert_eq!(node.leased_addresses(), [ADDRESS]);
}

#[test]
fn an_address_stays_if_nobody_answers_the_confirm() {
    let mut node = Subscriber::bound(address_only(), provider());
    node.server().away = true;
    node.flap_link();
    assert_eq!(node.kinds_within(HOUR), [Confirm; 4]);
    assert_eq!(
        (node.client().state, node.leased_addresses()),
        (DhcpState::Bound, vec![ADDRESS.into()])
    );
}

#[test]
fn an_address_that_is_not_on_the_new_link_is_replaced() {
    let mut node = Subscriber::bound(address_only(), provider());
    node.server().addresses = vec![ip("2001:db8:9::9")];
    node.flap_link();
    assert_eq!(node.kinds_within(ACQUIRE), [Confirm, Solicit, Request]);
    assert_eq!(node.leased_addresses(), ["2001:db8:9::9"]);
}

#[test]
fn settings_alone_are_requested_again_after_a_link_change() {
    let mut node = Subscriber::starting(DhcpConfig::default(), provider());
    node.advertise("fe80::1", "O", &[]);
    node.kinds_within(ACQUIRE);
    node.flap_link();
    assert_eq!(node.kinds_within(ACQUIRE), [InformationRequest]);
}

#[test]
fn a_restart_keeps_the_prefix_with_its_remaining_lifetime_and_rebinds() {
    let mut node = restart(Subscriber::bound(prefix_only(), provider()), prefix_only(), 3600);
    assert_eq!(node.client().prefixes[0].valid_seconds.unwrap() / 60, 47 * 60 - 1);
    assert_eq!(node.client().dns, provider().dns);
    assert_eq!(node.kinds_within(ACQUIRE), [Rebind]);
}

#[test]
fn a_prefix_that_changed_while_the_node_was_stopped_ends_with_the_first_reply() {
    let mut node = Subscriber::bound(prefix_only(), provider().with(|it| it.withdraws = false));
    node.server().renumber(NEW_PREFIX);
    let mut node = restart(node, prefix_only(), 60);
    node.run(ACQUIRE);
    assert_eq!(node.prefixes(), [NEW_PREFIX]);
}

#[test]
fn a_prefix_that_expired_while_the_node_was_stopped_is_only_a_hint() {
    let mut node = restart(Subscriber::bound(prefix_only(), provider()), prefix_only(), 172_800);
    assert!(node.prefixes().is_empty());
    let solicit = node.sent_within(ACQUIRE).remove(0).1;
    assert_eq!((solicit.kind, listed(&solicit.prefixes)), (Solicit, vec![PREFIX.into()]));
}

#[test]
fn the_duid_and_the_iaid_stay_the_same_with_another_mac_address() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.change_link(0, |link| link.mac = parse("02:00:00:00:09:09"));
    node.flap_link();
    let after_flap = node.sent_within(ACQUIRE).remove(0).1;
    let mut node = restart(node, prefix_only(), 60);
    node.change_link(0, |link| link.mac = parse("02:00:00:00:08:08"));
    for message in [after_flap, node.sent_within(ACQUIRE).remove(0).1] {
        assert_eq!(message.client_id, Some(parse("00:03:00:01:02:00:00:00:01:01")));
        assert_eq!(message.prefixes[0].iaid, 1);
    }
}

#[test]
fn a_configured_identity_replaces_the_saved_one_with_its_leases() {
    let duid = Some(parse("00:02:00:00:ab:11:42"));
    let dhcp = DhcpConfig { duid: duid.clone(), iaid: Some(9), ..prefix_only() };
    let mut node = restart(Subscriber::bound(prefix_only(), provider()), dhcp, 60);
    assert!(node.prefixes().is_empty());
    let solicit = node.sent_within(ACQUIRE).remove(0).1;
    assert_eq!((solicit.kind, solicit.client_id, solicit.prefixes[0].iaid), (Solicit, duid, 9));
}

#[test]
fn a_renewal_only_extends_the_record_and_a_new_prefix_does_not() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    let at = |node: &mut Subscriber| {
        node.run(DAY / 2);
        let seconds = node.now().as_nanos() / 1_000_000_000;
        node.stack(node.id).dhcp_record(ETH0, node.now(), seconds).unwrap()
    };
    let (first, second) = (at(&mut node), at(&mut node));
    node.server().renumber(NEW_PREFIX);
    assert!(second.only_extends(&first) && !first.only_extends(&second));
    assert!(!at(&mut node).only_extends(&second));
}

#[test]
fn a_missing_prefix_is_asked_for_after_a_confirm() {
    let mut node = Subscriber::bound(prefix_and_address(), provider().with(|it| it.renumber("")));
    node.server().renumber(PREFIX);
    node.flap_link();
    assert_eq!(node.kinds_within(ACQUIRE), [Confirm, Renew]);
    assert_eq!(node.prefixes(), [PREFIX]);
}
