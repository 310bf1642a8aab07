//! Fuzzes the route file reader, in every encoding.

#![cfg_attr(fuzzing, no_main)]

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use sixhop::fuzzing::read_routes;
use sixhop_fuzz::{assert_printable, words};
use sixhop_proto::route::{MAX_PATHS, Path, Route, Target};

sixhop_fuzz::target!(check, seeds, dictionary);

const INTERFACES: [&str; 2] = ["east", "west"];

const AS_IP_PRINTS_IT: &str = "\
fd00:1::/64 dev east proto kernel metric 256 pref medium
fd00:9::/48 via fe80::1%west metric 10 mtu lock 1280 expires 30sec onlink
fd00:9::/48 via fe80::2 dev east metric 10
blackhole fd00::/8 dev lo
prohibit fd00:7::7 table main
local fd00:1::1 dev east table local
";

fn seeds() -> Vec<Vec<u8>> {
    let mut packed = GzEncoder::new(Vec::new(), Compression::none());
    packed.write_all(b"default via fe80::1 dev east").unwrap();
    vec![
        include_bytes!("../../../../apps/examples/core-router.routes").into(),
        AS_IP_PRINTS_IT.into(),
        as_windows_saves_it("fd00::/8 dev west # \u{1f600}\n"),
        packed.finish().unwrap(),
    ]
}

fn dictionary() -> Vec<Vec<u8>> {
    let more = "nexthop weight nh_info from encap throw anycast multicast unicast unreachable high \
        low inet6 any all ::/0 ff00::/8 fe80::/64 /128 4294967296 \u{feff}";
    words(&format!("{AS_IP_PRINTS_IT} {more}"))
}

fn check(file: &[u8]) -> bool {
    let outcome = read_routes(file, &INTERFACES);
    // Text that starts with other bytes could be detected as another encoding.
    if let Ok(text) = str::from_utf8(file)
        && text.starts_with(|first: char| first == '#' || first.is_ascii_lowercase())
        && !text.contains(['\0', '\r'])
    {
        assert_eq!(read_routes(&as_windows_saves_it(text), &INTERFACES), outcome);
    }
    let Ok(routes) = outcome.map_err(|error| assert_printable(&error.to_string())) else {
        return false;
    };
    assert!(routes.is_sorted_by(|a, b| a.prefix <= b.prefix));
    let printed = String::from_iter(routes.iter().map(line));
    // Routes of one prefix that differed only in the form of their lines may now be joined.
    let again = read_routes(printed.as_bytes(), &INTERFACES).unwrap();
    let is_single = |all: &[Route]| all.is_sorted_by(|a, b| a.prefix < b.prefix);
    assert!(again.len() <= routes.len() && (again == routes || !is_single(&routes)));
    !routes.is_empty()
}

fn as_windows_saves_it(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn line(route: &Route) -> String {
    let next_hop = |Path { interface, gateway, weight }| {
        assert!((1..=256).contains(&weight) && gateway.is_none_or(|it| !it.is_multicast()));
        let via = gateway.map(|it| format!("via {it}")).unwrap_or_default();
        format!(" nexthop {via} dev {} weight {weight}\n", INTERFACES[interface.index()])
    };
    assert!(route.target.paths().count() <= MAX_PATHS);
    let (kind, tunnel) = match route.target {
        Target::OnLink(_) | Target::Via(_) => ("unicast", ""),
        Target::Foreign => ("unicast", "encap mpls 1"),
        Target::Blackhole => ("blackhole", ""),
        Target::Unreachable => ("unreachable", ""),
        Target::Prohibit => ("prohibit", ""),
    };
    let mut text = format!("{kind} {} pref {:?}", route.prefix, route.preference);
    text.extend(route.metric.map(|it| format!(" metric {it}")));
    text.extend(route.mtu.map(|it| format!(" mtu {it}")));
    text.extend(route.lifetime.seconds().map(|it| format!(" expires {it}")));
    text + " " + tunnel + "\n" + &String::from_iter(route.target.paths().map(next_hop))
}
