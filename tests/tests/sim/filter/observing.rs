//! The filter in reports, traces and explanations.

use sixhop_proto::{
    trace::{CaptureFilter, PacketTrace, Record, Topic, Transit, explanation::*},
    wire::ipv6::Header,
};

use super::*;

const RULES: &str = "chain forward {
    type filter hook forward priority 0; policy drop;
    ct state established accept
    udp dport 53 counter accept
    tcp dport 25 reject with icmpv6 type admin-prohibited
}
chain output {
    type filter hook output priority 0;
    icmpv6 type echo-request drop
}";

/// Returns the traces of the packets that `act` causes.
pub(super) fn traces(router: &mut Router, act: impl FnOnce(&mut Router)) -> Vec<PacketTrace> {
    let mut subscription =
        router.own_stack().subscribe(Topic::Traces(CaptureFilter::default()), None);
    act(router);
    let records = std::iter::from_fn(|| subscription.take());
    records
        .filter_map(|it| if let Record::PacketTrace(it) = it { Some(it) } else { None })
        .collect()
}

/// Returns the hook, the verdict and the line of each decision.
fn brief(decisions: &[FilterDecision]) -> Vec<String> {
    decisions
        .iter()
        .map(|it| format!("{} {} {}", it.hook, it.verdict, it.line.unwrap_or(0)))
        .collect()
}

fn explain(
    router: &Router,
    protocol: u8,
    port: u16,
    state: Option<ConnectionState>,
) -> Explanation {
    let (source, destination) = (router.near.address, router.far.address);
    let header = Header { source, destination, protocol, hop_limit: 64 };
    let assumed = Assumed { state, ..Assumed::default() };
    let transit =
        Transit { ingress: ETH0, header, flow_label: 0, ports: (4000, port), length: 64, assumed };
    router.own_stack().explain_transit(router.now(), transit)
}

#[test]
fn the_report_sums_the_counters_of_all_workers() {
    let mut router = Router::with_rules(RULES);
    let [accepted, dropped] =
        [53, 54].map(|port| udp(router.near, router.far.address, (4000, port)));
    (0..2).for_each(|worker| router.feed_to(worker, 0, vec![accepted.clone(), dropped.clone()]));
    let report = router.own_stack().filter();
    let (chain, rule) = (&report.chains[0], &report.chains[0].rules[1]);
    assert_eq!(
        (&*rule.file, rule.line, &*rule.text),
        ("rules.nft", 4, "udp dport 53 counter accept")
    );
    assert_eq!((rule.packets, rule.bytes, &rule.counters[..]), (2, 104, &[(2, 104)][..]));
    assert_eq!((chain.policy.as_deref(), chain.policy_packets), (Some("drop"), 2));
}

#[test]
fn a_trace_names_the_deciding_rule_on_either_path() {
    let mut router = Router::with_rules(RULES);
    let (near, far) = (router.near, router.far.address);
    for (frame, decision, is_fast) in [
        (udp(near, far, (4000, 53)), "forward accept 4", false),
        (udp(near, far, (4000, 53)), "forward accept 4", true),
        (udp(near, far, (4000, 54)), "forward drop 2", true),
        (syn(near, far, (4000, 25)), "forward reject 5", false),
    ] {
        let all = traces(&mut router, |router| _ = router.receive(frame));
        let trace = all.iter().find(|it| it.origin == Origin::Transit).unwrap();
        assert_eq!(brief(&router.own_stack().describe_decisions(&trace.decisions)), [decision]);
        assert_eq!(
            (trace.fast, trace.drop_reason().is_none()),
            (is_fast, decision.contains("accept"))
        );
    }
}

#[test]
fn the_fast_path_drops_what_the_input_hook_does_not_pass() {
    let mut router = Router::with_rules(&chain("input", "drop"));
    let frame = syn(router.near, ip(ROUTER), (4000, 22));
    let [trace] = traces(&mut router, |router| _ = router.receive(frame))[..] else { panic!() };
    assert!(trace.fast);
    assert_eq!(brief(&router.own_stack().describe_decisions(&trace.decisions)), ["input drop 1"]);
}

#[test]
fn a_trace_names_the_rule_that_drops_the_nodes_own_packet() {
    let mut router = Router::with_rules(RULES);
    let [trace] = traces(&mut router, |router| _ = router.send_to("fd00:2::7"))[..] else {
        panic!()
    };
    assert_eq!(brief(&router.own_stack().describe_decisions(&trace.decisions)), ["output drop 9"]);
}

#[test]
fn a_trace_does_not_blame_a_rule_of_a_later_rule_set() {
    let mut router = Router::with_rules(RULES);
    let [trace] = traces(&mut router, |router| _ = router.send_to("fd00:2::7"))[..] else {
        panic!()
    };
    router.set_rules(&format!("\n{RULES}"));
    assert_eq!(brief(&router.own_stack().describe_decisions(&trace.decisions)), ["output drop 0"]);
}

#[test]
fn explain_follows_the_protocol_the_port_and_the_state() {
    let router = Router::with_rules(RULES);
    let established = Some(ConnectionState::Established);
    for (protocol, port, state, decision, error) in [
        (protocol::UDP, 53, None, "forward accept 4", None),
        (protocol::TCP, 53, None, "forward drop 2", None),
        (protocol::TCP, 53, established, "forward accept 3", None),
        (protocol::TCP, 25, None, "forward reject 5", Some((1, 1))),
    ] {
        let it = explain(&router, protocol, port, state);
        assert_eq!((brief(&it.filter), it.error), (vec![decision.to_owned()], error));
        assert_eq!(it.outcome == Outcome::Sent, decision.contains("accept"));
        assert_eq!(it.connection_state, state.or(Some(ConnectionState::New)));
    }
}

#[test]
fn explain_sees_the_connection_table() {
    let mut router = Router::with_rules(RULES);
    let (near, far) = (router.near, router.far);
    router.set_rules(&chain("forward", "ct state established accept; iifname eth0 drop"));
    assert_eq!(explain(&router, protocol::UDP, 99, None).outcome, Outcome::Dropped);
    router.receive_on(1, udp(far, near.address, (99, 4000)));
    assert_eq!(explain(&router, protocol::UDP, 99, None).outcome, Outcome::Sent);
}

#[test]
fn explain_counts_nothing() {
    let router = Router::with_rules(RULES);
    let before = router.own_stack().filter();
    assert_eq!(explain(&router, protocol::UDP, 53, None).filter.len(), 1);
    assert_eq!(router.own_stack().filter(), before);
}

#[test]
fn explain_runs_the_output_hook_for_the_nodes_own_packet() {
    let router = Router::with_rules(RULES);
    let content = Content { protocol: protocol::ICMP, ..Content::default() };
    let it = router.own_stack().explain_local_with(
        router.now(),
        None,
        router.far.address,
        None,
        content,
    );
    assert_eq!(
        (it.outcome, brief(&it.filter)),
        (Outcome::Dropped, vec!["output drop 9".to_owned()])
    );
}
