//! Floods of Router Advertisements, which target a host's lists.

use super::{kinds::*, *};
use crate::prelude::*;

const RATE: u64 = 2000;

fn slaac_prefixes(network: &Topology, host: NodeId) -> Vec<String> {
    let made = network.addresses(host, AddressOrigin::Slaac);
    made.iter().map(|it| it.address.to_string()[..7].into()).collect()
}

/// Starts a second real router with its own prefix, which the active host must then use.
fn admit_router(flood: &mut Flood, seconds: u64) {
    let lan = flood.network.lan;
    flood.network.add(router([advertising("fe80::9 fd00:3::1/64")]), &[lan]);
    flood.run(secs(seconds));
    let (network, active_host) = (&flood.network, flood.network.active_host);
    assert!(network.learned(active_host).routes.iter().any(|it| it.router == ip("fe80::9")));
    assert!(slaac_prefixes(network, active_host).contains(&"fd00:3:".into()));
    assert!(flood.ping(active_host, ip("fd00:3::1")));
}

#[test]
fn forged_routers_have_no_lasting_effect_on_a_host() {
    for kind in [ROUTERS, PREFIXES_WITHOUT_ROUTERS] {
        let mut flood = Flood::new(Topology::new(), kind, RATE);
        let active_host = flood.network.active_host;
        let before = flood.network.learned(active_host);
        flood.run(millis(10));
        for _ in 0..40 {
            assert!(flood.ping(active_host, SERVER));
            flood.run(millis(80));
        }
        let after = flood.network.learned(active_host);
        assert_eq!(slaac_prefixes(&flood.network, active_host), ["fd00:2:"]);
        assert_eq!((after.routes.len(), after.prefixes.len()), (1, before.prefixes.len()));
        assert_eq!((after.dns.len(), after.search.len(), after.nat64.len()), (0, 0, 0));
        assert_eq!(flood.network.log(active_host).matches("too much is advertised").count(), 1);
        // The router's second advertisement distinguishes it from the flood.
        admit_router(&mut flood, 22);
        let solicitations = flood.network.count(active_host, "neighbor_solicitations_out");
        assert!(solicitations < 1000, "every host on the link would send {solicitations}");
        flood.finish();
    }
}

#[test]
fn a_host_that_starts_in_a_flood_of_routers_finds_the_real_one() {
    for kind in [ROUTERS, PREFIXES_WITHOUT_ROUTERS] {
        let mut flood = Flood::new(Topology::new(), kind, RATE);
        let new_host = flood.network.add_new_host();
        flood.victims.push((new_host, 0));
        flood.run(secs(7));
        assert!(flood.ping(new_host, SERVER), "{}", flood.network.log(new_host));
        assert_eq!(slaac_prefixes(&flood.network, new_host), ["fd00:2:"]);
        flood.finish();
    }
}

#[test]
fn a_prefix_flood_in_a_real_routers_name_leaves_room_for_another_router() {
    let mut flood = Flood::new(Topology::new(), PREFIXES_IN_THE_ROUTERS_NAME, RATE);
    let active_host = flood.network.active_host;
    flood.run_in_use(2);
    admit_router(&mut flood, 5);
    let (made, learned) =
        (slaac_prefixes(&flood.network, active_host), flood.network.learned(active_host));
    assert_eq!((made.len(), &*made[0]), (16, "fd00:2:"));
    assert_eq!((learned.prefixes.len(), learned.routes.len()), (64, 128 + 2));
    assert_eq!((learned.dns.len(), learned.search.len(), learned.nat64.len()), (16, 16, 8));
    flood.finish();
}

#[test]
fn flood_protection_ends_a_minute_after_the_flood() {
    let mut flood = Flood::new(Topology::new(), ROUTERS, RATE);
    flood.run(secs(1));
    let Flood { mut network, .. } = flood;
    let (active_host, mute) =
        (network.active_host, Peer::new("fe80::9", network.mac(network.active_host, 0)));
    for (pause, routers) in [(59, 1), (61, 2)] {
        network.run(secs(pause));
        network.feed(active_host, 0, mute.advertise_router(Peer::router_header(600), &[]));
        assert_eq!(network.learned(active_host).routes.len(), routers);
    }
}
