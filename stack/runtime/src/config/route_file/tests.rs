use std::sync::Arc;

use proptest::prelude::*;
use sixhop_proto::route::Target;

use super::*;

const INTERFACES: &[&str] = &["lan", "wan"];

fn read_text(text: &str) -> Result<Vec<Route>, String> {
    read(text.as_bytes(), "routes", INTERFACES).map_err(|error| error.to_string())
}

/// A gateway is shown as `ADDRESS%INTERFACE*WEIGHT`.
fn shown(route: &Route) -> String {
    let target = match &route.target {
        Target::Via(paths) => {
            let paths =
                paths.iter().map(|p| format!("{}%{}*{}", p.gateway, p.interface.0, p.weight));
            paths.collect::<Vec<_>>().join(" ")
        }
        Target::OnLink(interface) => format!("on-link {}", interface.0),
        other => format!("{other:?}"),
    };
    format!("{} {target}", route.prefix)
}

fn routes(text: &str) -> Vec<String> {
    read_text(text).unwrap().iter().map(shown).collect()
}

/// As iproute2 6.1 prints them, with and without `-d` and `table all`.
const PRINTED: &str = "\
::1 dev lo proto kernel metric 256 pref medium
fd00:2::/64 dev wan proto kernel metric 256 expires 297sec pref medium
fd01::/32 via fd00:1::2 dev lan src fd00:1::1 metric 1024 mtu lock 1400 window 100 rtt 10ms \
rttvar 5ms ssthresh 4 cwnd 3 advmss 1300 reordering 3 initcwnd 10 features ecn rto_min lock 200ms \
initrwnd 10 quickack 1 congctl lock cubic fastopen_no_cookie 1 pref medium
fd02::/32 via fd00:9::2 dev wan metric 1024 onlink linkdown pref medium
fd03::/32 proto bird metric 1024 pref medium
\tnexthop via fe80::2 dev lan weight 3 
\tnexthop via fd00:9::3 dev wan weight 256 onlink linkdown 
blackhole fd04::/32 nhid 4 dev lo metric 1024 pref medium
unreachable fd05::/32 dev lo metric 1024 pref medium
prohibit fd06::/32 dev lo metric 1024 pref medium
fd0a::1 dev lan metric 1024 pref medium
fd0a::2 dev lo metric 1024 pref medium
unicast fd0d::/32 nhid 3 table main proto boot scope global metric 1024 pref medium
\tnh_info id 3 group 1,2/2 scope global proto unspec 
\tnexthop via fe80::2 dev lan weight 2 
\tnexthop via fe80::3 dev wan weight 1 
fd0f::/32 dev lan metric 1024 pref medium
fd0f::/32 dev wan metric 1024 pref medium
fe80::/64 dev docker0 proto kernel metric 256 pref medium
default via fe80::2 dev lan proto ra metric 1024 expires 97sec hoplimit 64 pref high
default via fe80::3 dev wan metric 2000 pref medium
anycast fd00:1:: dev lan table local proto kernel metric 0 pref medium
local fd00:1::1 dev lan table local proto kernel metric 0 pref medium
multicast ff00::/8 dev wan table local proto kernel metric 256 pref medium
";

#[test]
fn what_ip_prints_is_understood() {
    let expected = [
        "::/0 fe80::2%0*1",
        "fd00:2::/64 on-link 1",
        "fd01::/32 fd00:1::2%0*1",
        "fd02::/32 fd00:9::2%1*1",
        "fd03::/32 fe80::2%0*3 fd00:9::3%1*256",
        "fd04::/32 Blackhole",
        "fd05::/32 Unreachable",
        "fd06::/32 Prohibit",
        "fd0a::1/128 on-link 0",
        "fd0a::2/128 Unreachable",
        "fd0d::/32 fe80::2%0*2 fe80::3%1*1",
        "fd0f::/32 on-link 0",
    ];
    assert_eq!(routes(PRINTED), expected);
    let one_line =
        PRINTED.replace("\n\tnexthop", "\\\tnexthop").replace("\n\tnh_info", "\\\tnh_info");
    assert_eq!(routes(&one_line), expected);
}

#[test]
fn case_gaps_and_comments_change_nothing() {
    let typed =
        "# routes\n\n  DEFAULT\tVIA inet6 FE80::2\u{a0}Dev lan  # uplink\nBlackHole FD04::/32";
    assert_eq!(routes(typed), ["::/0 fe80::2%0*1", "fd04::/32 Blackhole"]);
}

#[test]
fn the_lowest_metric_wins_and_equals_share_the_load() {
    let text = "fd01::/32 via fe80::1 dev lan metric 20
                fd02::/32 via fe80::1 dev lan
                fd01::/32 via fe80::3 dev wan metric 10
                unreachable fd01::/32 metric 11
                fd01::/32 via fe80::2 dev lan metric 10
                fd01::/32 via fe80::2 dev lan metric 10
                fd02::/32 via fe80::2 dev lan pref high";
    assert_eq!(routes(text), ["fd01::/32 fe80::2%0*1 fe80::3%1*1", "fd02::/32 fe80::2%0*1"]);
}

#[test]
fn routes_share_their_paths() {
    let routes = read_text("fd01::/32 via fe80::1 dev lan\nfd02::/32 via fe80::1%lan").unwrap();
    let (Target::Via(first), Target::Via(second)) = (&routes[0].target, &routes[1].target) else {
        panic!("{routes:?}");
    };
    assert!(Arc::ptr_eq(first, second));
}

#[test]
fn a_wrong_line_is_named_with_its_fix() {
    let many: String = (1..=65).map(|n| format!("fd01::/32 via fe80::{n} dev lan\n")).collect();
    for (wrong, fix) in [
        ("fd01::1/32 dev lan", "write fd01::/32"),
        ("192.0.2.0/24 dev lan", "not an IPv6 address"),
        ("blakhole fd01::/32", "did you mean \"blackhole\"?"),
        ("fd01::/32", "add \"via ADDRESS dev NAME\""),
        ("fd01::/32 vai fe80::1", "did you mean \"via\"?"),
        ("fd01::/32 via", "add its value"),
        ("fd01::/32 via fe80::1", "name the interface"),
        ("fd01::/32 via fe80::1 dev lna", "did you mean \"lan\"?"),
        ("fd01::/32 via fe80::1%wan dev lan", "name only one"),
        ("fd01::/32 via ff02::2 dev lan", "unicast address"),
        ("fd01::/32 via fe80::1 via fe80::2 dev lan", "given twice"),
        ("fd01::/32 dev lan metric -1", "from 0 to 4294967295"),
        ("fd01::/32 dev lan pref top", "\"low\", \"medium\" or \"high\""),
        ("fd01::/32 dev lan proto via fe80::1", "has no value"),
        ("fd01::/32 nexthop via fe80::1 dev lan weight 0", "from 1 to 256"),
        ("fd01::/32 nexthop dev lan nexthop dev wan", "needs a gateway"),
        ("blackhole fd01::/32 via fe80::1 dev lan", "remove \"via\""),
        ("fd01::/32 nhid 7 metric 1024", "nexthop_compat_mode"),
        ("fd01::/32 from fd00:1::/64 dev lan", "by source address"),
        ("fd01::/32 dev lan table 7", "other than \"main\""),
        ("fd01::/32 encap seg6 mode encap segs 1 [ fd00::9 ] dev lan", "tunnels"),
        (&many, "more than 64 paths"),
    ] {
        let error =
            read_text(&format!("fd09::/32 dev lan\n\n{wrong}\nfd0a::/32 dev lan")).unwrap_err();
        assert!(error.starts_with("routes:3: ") && error.contains(fix), "{error}");
    }
    let error = |text| read_text(text).unwrap_err();
    assert!(error("nexthop via fe80::1 dev lan").starts_with("routes:1: \"nexthop\" follows no"));
    assert!(error("default\n nexthop via fe80::1 dev lan\n nexthop via x").starts_with("routes:3"));
}

#[test]
fn one_route_is_read_in_the_same_way_but_never_passed_over() {
    let parse = |text| parse_one(text, &["lan"]).map_err(|error| error.to_string());
    assert_eq!(shown(&parse("fd01::/32 via fd00:2::9").unwrap()), "fd01::/32 fd00:2::9%0*1");
    assert!(parse("fe80::/64 dev lan").unwrap_err().contains("link-local"));
    assert!(parse("local fd01::1 dev lan").unwrap_err().contains("interface's settings"));
    assert!(parse(" ").unwrap_err().contains("empty"));
}

#[test]
fn shuffled_words_give_a_route_or_a_message_fit_for_a_terminal() {
    let words: Vec<_> =
        PRINTED.split_whitespace().chain(["%", "é\x1b", "\\", "fe80::1%"]).collect();
    let line = prop::collection::vec(prop::sample::select(words), 0..8);
    let mut runner = prop::test_runner::TestRunner::deterministic();
    let outcome = runner.run(&line, |words| {
        match whole_route(&format!("fd01::/32 {}", words.join(" ")), Interfaces(INTERFACES)) {
            Ok(route) => prop_assert_ne!(route.target, Target::Via([].into())),
            Err(problem) => prop_assert!(!problem.contains(char::is_control)),
        }
        Ok(())
    });
    outcome.unwrap();
}
