//! A state file. Whatever it holds, an edge router that starts from it must get its prefix again.

#![cfg_attr(fuzzing, no_main)]

use sixhop::Config;
use sixhop_fuzz::{assert_printable, words};
use sixhop_proto::report::DhcpState;
use sixhop_tests::sim::{Net, Provider, parse, secs};

sixhop_fuzz::target!(check, seeds, dictionary);

/// The sample's time also stands for the time of the start.
const SAMPLE: &str = include_str!("../../../../stack/runtime/src/state/tests/version_1.json");
const PREFIX: &str = "2001:db8:0:200::/56";
const ROUTER: &str = "role = 'router'
    interface.wan = { driver = 'tap', role = 'uplink', dhcp.prefix_length = 56 }
    interface.lan = { driver = 'tap', delegated = { from = 'wan', subnet = 7 }, advertise = {} }";

fn seeds() -> Vec<Vec<u8>> {
    let compact: String = SAMPLE.split_whitespace().collect();
    let after_a_reboot = compact.replace("0f1e2d3c", "").replace("1790000000", "1789999000");
    let renumbered = compact.replace(":0:2", ":0:3");
    [compact, after_a_reboot, renumbered].map(Vec::from).into()
}

fn dictionary() -> Vec<Vec<u8>> {
    let extremes = "0 4294967295 18446744073709551615 ::/0 ::/128 ff02::/64 fe80::/64 /1 /65 []";
    words(&format!("{SAMPLE} {extremes}"))
}

fn check(input: &[u8]) -> bool {
    let read = sixhop::fuzzing::read_state(input, SAMPLE.as_bytes());
    let Ok((state, saved_at, downtime)) = read.inspect_err(|error| assert_printable(error)) else {
        return false;
    };
    let (config, _) = sixhop::fuzzing::engine_settings(Config::from_toml(ROUTER).unwrap());
    let mut net = Net::new(1);
    let links = [net.link(), net.link()];
    net.add_provider(links[0], Provider::delegating(PREFIX));
    let node = net.add(config, &links);
    net.stack(node).restore(net.now(), state, saved_at, downtime);
    net.run(secs(60));

    let client = net.stack(node).dhcp_clients(net.now()).remove(0);
    assert_eq!(client.state, DhcpState::Bound, "{client:?}");
    assert!(client.prefixes.iter().any(|it| it.prefix == parse(PREFIX)), "{client:?}");
    assert_printable(&net.log(node));
    true
}
