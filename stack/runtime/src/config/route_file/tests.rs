use std::sync::Arc;

use proptest::prelude::*;
use sixhop_proto::{config::InterfaceId, route::Target};

use super::*;

fn interfaces() -> InterfaceList<'static> {
    let mut interfaces = InterfaceList::new(["lan", "wan"]);
    interfaces.add_own_address("fd00:1::1".parse().unwrap(), Some(InterfaceId(0)));
    interfaces.add_own_address("fe80::99".parse().unwrap(), Some(InterfaceId(0)));
    interfaces
}

fn read_text(text: &str) -> Result<Parsed, InputError> {
    read(text.as_bytes(), "routes", &interfaces())
}

/// Shows a path as `GATEWAY%INTERFACE*WEIGHT`, and leaves out the metric 1024.
fn shown(route: &Route) -> String {
    let mut words = vec![route.prefix.to_string()];
    match &route.target {
        Target::Via(paths) => words.extend(paths.iter().map(|path| {
            let gateway = path.gateway.map(|it| it.to_string()).unwrap_or_default();
            format!("{gateway}%{}*{}", path.interface.index(), path.weight)
        })),
        Target::OnLink(interface) => words.push(format!("on-link {}", interface.index())),
        other => words.push(format!("{other:?}")),
    }
    words.extend(route.metric.filter(|it| *it != 1024).map(|it| format!("metric {it}")));
    words.extend(route.mtu.map(|it| format!("mtu {it}")));
    words.extend(route.lifetime.seconds().map(|it| format!("for {it}s")));
    words.join(" ")
}

fn routes(text: &str) -> Vec<String> {
    read_text(text).unwrap().routes.iter().map(shown).collect()
}

fn warnings(text: &str) -> Vec<String> {
    read_text(text).unwrap().warnings
}

/// Routes as iproute2 6.1 prints them, with and without `-d` and `table all`.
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
        "::/0 fe80::2%0*1 for 97s",
        "::/0 fe80::3%1*1 metric 2000",
        "fd00:2::/64 on-link 1 metric 256 for 297s",
        "fd01::/32 fd00:1::2%0*1 mtu 1400",
        "fd02::/32 fd00:9::2%1*1",
        "fd03::/32 fe80::2%0*3 fd00:9::3%1*256",
        "fd04::/32 Blackhole",
        "fd05::/32 Unreachable",
        "fd06::/32 Prohibit",
        "fd0a::1/128 on-link 0",
        "fd0a::2/128 Unreachable",
        "fd0d::/32 fe80::2%0*2 fe80::3%1*1",
        "fd0f::/32 on-link 0",
        "fd0f::/32 on-link 1",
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
fn the_routes_of_a_prefix_are_all_kept_in_order_of_rank() {
    let text = "fd01::/32 via fe80::1 dev lan metric 20
                fd02::/32 via fe80::1 dev lan
                fd01::/32 via fe80::3 dev wan metric 10
                unreachable fd01::/32 metric 11
                fd01::/32 via fe80::2 dev lan metric 10
                fd01::/32 via fe80::2 dev lan metric 10
                fd02::/32 via fe80::2 dev lan pref high";
    let expected = [
        "fd01::/32 fe80::2%0*1 fe80::3%1*1 metric 10",
        "fd01::/32 Unreachable metric 11",
        "fd01::/32 fe80::1%0*1 metric 20",
        "fd02::/32 fe80::2%0*1",
        "fd02::/32 fe80::1%0*1",
    ];
    assert_eq!(routes(text), expected);
}

#[test]
fn a_path_needs_no_gateway() {
    let text = "fd01::/32 nexthop dev lan nexthop dev wan weight 3
                fd02::/32 nexthop dev lan nexthop via fe80::2 dev wan";
    assert_eq!(routes(text), ["fd01::/32 %0*1 %1*3", "fd02::/32 %0*1 fe80::2%1*1"]);
}

#[test]
fn equal_routes_that_expire_at_different_times_stay_separate() {
    let text = "default via fe80::1 dev lan expires 5\ndefault via fe80::2 dev lan expires 9sec";
    assert_eq!(routes(text), ["::/0 fe80::1%0*1 for 5s", "::/0 fe80::2%0*1 for 9s"]);
}

#[test]
fn whatever_is_not_obeyed_gets_a_warning() {
    let on_link = Some("on-link 0");
    for (rest, outcome, warning) in [
        ("from fd00:1::/64 dev tun0", None, "by source address"),
        ("dev tun0 table 7", None, "other than \"main\""),
        ("encap seg6 mode encap segs 1 [ fd00::9 ] dev tun0", Some("Foreign"), "tunnels"),
        ("nexthop encap mpls 7 via fe80::2 dev wan nexthop dev lan", on_link, "tunnels"),
        ("dev lan src fd00:1::1", on_link, "not obey \"src\""),
        ("dev lan hoplimit 9", on_link, "not obey \"hoplimit\""),
        ("dev lan congctl lock bbr", on_link, "not obey \"congctl\""),
        ("dev lan mtu big", on_link, "\"mtu\" is not a number"),
        ("dev lan mtu 576", Some("on-link 0 mtu 1280"), "1280 is used"),
        ("dev lan expires 1h", on_link, "\"expires\" is not a number"),
        ("dev lan expires -3sec", None, "is over"),
        ("dev lan expires 60", Some("on-link 0 for 60s"), "nothing renews it"),
        ("via fd00:1::1 dev wan", Some("fd00:1::1%1*1"), "own address"),
        ("via fe80::99 dev lan", Some("fe80::99%0*1"), "own address"),
    ] {
        let text = format!("default dev lan\nfd01::/32 {rest}");
        assert_eq!(routes(&text)[1..], Vec::from_iter(outcome.map(|it| format!("fd01::/32 {it}"))));
        let [found] = &warnings(&text)[..] else { panic!("{rest}: {:?}", warnings(&text)) };
        assert!(found.starts_with("routes:2: ") && found.contains(warning), "{found}");
    }
}

#[test]
fn only_the_kernels_own_routes_are_skipped_without_a_warning() {
    let own = "fe80::/64 dev docker0 proto kernel metric 256\n2 ::1 dev lo table 255 proto 2\ndefault dev lan";
    assert_eq!(warnings(own), [""; 0]);
    for added in ["local fd0e::/32 dev lo", "multicast ff3e::/16 dev lan", "fe80::7 dev lan"] {
        assert!(warnings(added)[0].contains("left out"), "{added}");
    }
}

#[test]
fn a_link_local_gateway_may_equal_the_address_of_another_interface() {
    assert_eq!(warnings("default via fe80::99 dev wan"), [""; 0]);
}

#[test]
fn a_file_without_routes_gets_a_warning() {
    assert_eq!(warnings("# nothing\n"), ["routes: the file has no routes"]);
}

#[test]
fn a_warning_for_many_routes_is_given_once() {
    let text: String = (1..=500).map(|n| format!("fd01:{n}::/32 dev lan src fd00::1\n")).collect();
    let [warning] = &warnings(&text)[..] else { panic!("{:?}", warnings(&text)) };
    assert!(warning.starts_with("routes:1: ") && warning.ends_with("499 later routes)"));
}

#[test]
fn a_prefix_with_too_many_routes_keeps_the_best() {
    let text: String = (1..=70).rev().map(|n| format!("default dev lan metric {n}\n")).collect();
    let Parsed { routes, warnings } = read_text(&text).unwrap();
    assert_eq!(Vec::from_iter(routes.iter().flat_map(|it| it.metric)), Vec::from_iter(1..=64));
    assert!(warnings[0].contains("at most 64 routes"), "{warnings:?}");
}

#[test]
fn every_invalid_route_is_reported_once() {
    let text = "fd01::/32 dev lna
                  nexthop via fe80::1 dev lna
                fd02::/32 dev lan
                fd03::/32
                fd04::/32 gateway fe80::1";
    let error = read_text(text).unwrap_err();
    assert_eq!(Vec::from_iter(error.errors().flat_map(|it| it.line())), [1, 4, 5]);
    assert!(error.to_string().ends_with("(and 2 more errors)"), "{error}");
}

#[test]
fn reading_stops_after_a_hundred_errors() {
    assert_eq!(read_text(&"nonsense\n".repeat(5000)).unwrap_err().errors().count(), 100);
}

#[test]
fn routes_share_their_paths() {
    let routes = read_text("fd01::/32 via fe80::1 dev lan\nfd02::/32 via fe80::1%lan");
    let routes = routes.unwrap().routes;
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
        ("fd01::/32 gateway fe80::1", "did you mean \"via\"?"),
        ("blackhole fd01::/32 via fe80::1 dev lan", "remove \"via\""),
        ("fd01::/32 nhid 7 metric 1024", "nexthop_compat_mode"),
        (&many, "more than 64 paths"),
    ] {
        let error = read_text(&format!("fd09::/32 dev lan\n\n{wrong}\nfd0a::/32 dev lan"))
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("routes:3: ") && error.contains(fix), "{error}");
    }
    let error = |text| read_text(text).unwrap_err().to_string();
    assert!(error("nexthop via fe80::1 dev lan").starts_with("routes:1: \"nexthop\" follows no"));
    assert!(error("default\n nexthop via fe80::1 dev lan\n nexthop via x").starts_with("routes:3"));
}

#[test]
fn a_single_route_that_a_file_would_leave_out_is_an_error() {
    for (text, problem) in [
        ("fe80::/64 dev lan", "link-local"),
        ("local fd01::1 dev lan", "interface's settings"),
        ("local fd01::1 dev lan proto kernel", "interface's settings"),
        ("fd01::/32 from fd00:1::/64 dev lan", "by source address"),
        ("fd01::/32 dev lan table 7", "other than \"main\""),
        ("fd01::/32 encap mpls 7 dev lan", "tunnels"),
        ("fd01::/32 via fd00:1::1 dev lan", "own address"),
        (" ", "empty"),
    ] {
        let error = parse_one(text, &interfaces()).unwrap_err().to_string();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn the_only_interface_need_not_be_named() {
    let parsed = parse_one("fd01::/32 via fd00:2::9", &InterfaceList::new(["lan"])).unwrap();
    assert_eq!(shown(&parsed.routes[0]), "fd01::/32 fd00:2::9%0*1");
}

#[test]
fn shuffled_words_give_a_route_or_a_message_fit_for_a_terminal() {
    let words: Vec<_> =
        PRINTED.split_whitespace().chain(["%", "é\x1b", "\\", "fe80::1%"]).collect();
    let line = prop::collection::vec(prop::sample::select(words), 0..8);
    let mut runner = prop::test_runner::TestRunner::deterministic();
    let outcome = runner.run(&line, |words| {
        match parse_one(&format!("fd01::/32 {}", words.join(" ")), &interfaces()) {
            Ok(parsed) => prop_assert_ne!(&parsed.routes[0].target, &Target::Via([].into())),
            Err(problem) => prop_assert!(!problem.to_string().contains(char::is_control)),
        }
        Ok(())
    });
    outcome.unwrap();
}
