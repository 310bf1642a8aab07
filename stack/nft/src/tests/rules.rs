//! Matches and statements.

use sixhop_filter::model::*;

use super::{read, steps, table_with};

fn protocol(number: u8) -> Step {
    Step::is(Field::Protocol, Value::exactly(number))
}

#[test]
fn a_port_implies_its_protocol_once() {
    let port = |field, port: u16| Step::is(field, Value::exactly(port));
    assert_eq!(
        steps("tcp sport 1 tcp dport ssh"),
        [protocol(6), port(Field::SOURCE_PORT, 1), port(Field::DESTINATION_PORT, 22)]
    );
}

#[test]
fn flags_without_an_operator_match_any_of_them() {
    assert_eq!(steps("ct state established,related"), [Step::has_any(Field::CtState, 6u8)]);
    assert_eq!(steps("ct state == new"), [Step::is(Field::CtState, Value::exactly(8u8))]);
}

#[test]
fn a_reset_puts_its_match_before_the_counter() {
    let expected = [protocol(6), Step::Counter, Step::Reject(Reject::TcpReset)];
    assert_eq!(steps("counter reject with tcp reset"), expected);
}

#[test]
fn spellings_of_one_rule_are_read_alike() {
    for (first, second) in [
        ("tcp dport https", "meta l4proto 6 th dport 0x1bb"),
        ("tcp dport 010", "tcp dport \"8\""),
        ("th dport 53", "@th,16,16 eq 53"),
        ("th dport < 1024", "th dport 0 - 1023"),
        ("th dport 1024/6", "th dport 1024-2047"),
        ("ip6 saddr 2001:db8::1/126", "ip6 saddr [2001:0DB8::]-2001:db8::3"),
        ("ip6 saddr ::ffff:1.2.3.4", "ip6 saddr ::ffff:102:304"),
        ("(ip6 saddr & ::ff) == ::1", "ip6 saddr and ::ff ::1"),
        ("tcp flags syn / syn,ack", "tcp flags & (syn|ack) == syn"),
        ("tcp flags != 0x2 / 0x2,0x10", "tcp flags & (syn or ack) != syn"),
        ("tcp flags syn", "tcp flags & syn != 0"),
        ("tcp flags ! fin,rst", "tcp flags & (fin | rst) == 0x0"),
        ("meta nfproto ipv6 accept", "accept"),
        ("meta protocol { ip, ip6 } accept", "meta nfproto vmap { ipv4 : drop, ipv6 : accept }"),
        ("iif lo", "meta iifname \"lo\""),
        ("iifname eth*", "iifname \"eth*\""),
        ("fib saddr . mark . iif oif missing", "fib saddr . iif oif eq 0"),
        ("reject", "reject with icmpx type port-unreachable"),
        ("reject with icmpx admin-prohibited", "reject with icmpv6 type 1"),
        (
            "limit rate 2 kbytes/second burst 1 kbytes",
            "limit rate 2048bytes / second burst 1024 bytes",
        ),
        ("counter packets 5 bytes 300 # handle 4", "counter"),
        ("log flags tcp sequence,options flags ip options level warn", "log"),
        ("tcp dport 22 \\\n# a comment\n  accept", "tcp\u{a0}dport 22 accept;"),
    ] {
        assert!(!steps(first).is_empty(), "{first}");
        assert_eq!(steps(first), steps(second), "{first}");
    }
}

#[test]
fn a_colon_after_an_address_starts_its_verdict() {
    let spaced = table_with("ip6 saddr vmap { ::1 : accept, fe80:: : drop, 1::/16 : jump other }");
    for tight in [
        "{::1:accept,fe80:::drop,1::/16:jump other}",
        "{\n::1: accept,\nfe80::: drop\n, 1::/16: jump other,\n}",
    ] {
        assert_eq!(table_with(&format!("ip6 saddr vmap {tight}")).sets, spaced.sets);
    }
    assert_eq!(spaced.sets[0].elements.len(), 3);
}

#[test]
fn statements_keep_their_arguments() {
    let limit = Limit { unit: LimitUnit::Packets, rate: 3, period: 60, burst: 7, is_over: true };
    let log = Log { prefix: "a \\ %s ".into(), level: LogLevel::Info };
    assert_eq!(
        steps(
            "limit rate over 3/minute burst 7 packets log prefix \"a \\ %s \" level info \
             tcp option maxseg size set rt mtu tcp option maxseg size set 1400"
        ),
        [
            Step::Limit(limit),
            Step::Log(log),
            Step::ClampMss(Mss::RouteMtu),
            Step::ClampMss(Mss::Fixed(1400))
        ]
    );
}

#[test]
fn a_rule_keeps_its_place_and_wording() {
    let table = table_with("tcp dport {22,\n 80} counter packets 1 bytes 2 accept comment \"web\"");
    let rule = &table.chains[1].rules[0];
    assert_eq!(rule.location.to_string(), "rules.nft:3");
    assert_eq!(rule.text, "tcp dport { 22, 80 } counter accept comment \"web\"");
    assert_eq!(rule.comment.as_deref(), Some("web"));
}

#[test]
fn an_anonymous_chain_becomes_a_chain() {
    let table = table_with("iifname a jump { tcp dport 22 accept; drop; }");
    assert_eq!(table.chains[1].rules[0].steps[1], Step::Verdict(Verdict::Jump(2)));
    assert_eq!(table.chains[2].rules.len(), 2);
}

#[test]
fn rules_share_a_named_set_counter_and_limit() {
    let table = &read(
        "table ip6 t { counter n { packets 1 bytes 2 }; limit l { rate 5/second }
         chain c { udp dport @s counter name n; tcp dport @s limit name \"l\" counter name \"n\" }
         set s { typeof tcp dport; counter; elements = { 1 counter packets 0 bytes 0 comment \"x\" } } }",
    )
    .tables[0];
    assert_eq!((table.sets.len(), table.counters.len(), table.limits.len()), (1, 1, 1));
}
