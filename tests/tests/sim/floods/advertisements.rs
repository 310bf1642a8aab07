//! Floods of Router Advertisements, which aim at a host's lists.

use super::{kinds::*, *};
use crate::prelude::*;

const RATE: u64 = 2000;

fn made_addresses(town: &Town, host: NodeId) -> Vec<String> {
    let made = town.addresses(host, AddressOrigin::Slaac);
    made.iter().map(|it| it.address.to_string()[..7].into()).collect()
}

/// Switches on a second real router, with a prefix of its own, which the resident must then use.
fn admit_router(flood: &mut Flood, seconds: u64) {
    let lan = flood.town.lan;
    flood.town.add(router([advertising("fe80::9 fd00:3::1/64")]), &[lan]);
    flood.run(secs(seconds));
    let (town, resident) = (&flood.town, flood.town.resident);
    assert!(town.learned(resident).routes.iter().any(|it| it.router == ip("fe80::9")));
    assert!(made_addresses(town, resident).contains(&"fd00:3:".into()));
    assert!(flood.ping(resident, ip("fd00:3::1")));
}

#[test]
fn forged_routers_get_no_traffic_and_are_forgotten_with_all_that_they_said() {
    for kind in [ROUTERS, PREFIXES_WITHOUT_ROUTERS] {
        let mut flood = Flood::new(Town::new(), kind, RATE);
        let resident = flood.town.resident;
        let before = flood.town.learned(resident);
        flood.run(millis(10));
        for _ in 0..40 {
            assert!(flood.ping(resident, SERVER));
            flood.run(millis(80));
        }
        let after = flood.town.learned(resident);
        assert_eq!(made_addresses(&flood.town, resident), ["fd00:2:"]);
        assert_eq!((after.routes.len(), after.prefixes.len()), (1, before.prefixes.len()));
        assert_eq!((after.dns.len(), after.search.len(), after.nat64.len()), (0, 0, 0));
        assert_eq!(flood.town.log(resident).matches("too much is advertised").count(), 1);
        // Its second advertisement shows that it is no part of the flood.
        admit_router(&mut flood, 22);
        let questions = flood.town.count(resident, "neighbor_solicitations_out");
        assert!(questions < 1000, "every host on the link would send {questions}");
        flood.finish();
    }
}

#[test]
fn a_host_that_starts_in_a_flood_of_routers_finds_the_real_one() {
    for kind in [ROUTERS, PREFIXES_WITHOUT_ROUTERS] {
        let mut flood = Flood::new(Town::new(), kind, RATE);
        let newcomer = flood.town.add_newcomer();
        flood.victims.push((newcomer, 0));
        flood.run(secs(7));
        assert!(flood.ping(newcomer, SERVER), "{}", flood.town.log(newcomer));
        assert_eq!(made_addresses(&flood.town, newcomer), ["fd00:2:"]);
        flood.finish();
    }
}

#[test]
fn ever_new_prefixes_in_a_real_routers_name_leave_the_first_and_room_for_another_router() {
    let mut flood = Flood::new(Town::new(), PREFIXES_IN_THE_ROUTERS_NAME, RATE);
    let resident = flood.town.resident;
    flood.run_in_use(2);
    admit_router(&mut flood, 5);
    let (made, learned) = (made_addresses(&flood.town, resident), flood.town.learned(resident));
    assert_eq!((made.len(), &*made[0]), (16, "fd00:2:"));
    assert_eq!((learned.prefixes.len(), learned.routes.len()), (64, 128 + 2));
    assert_eq!((learned.dns.len(), learned.search.len(), learned.nat64.len()), (16, 16, 8));
    flood.finish();
}

#[test]
fn a_minute_after_a_flood_a_router_is_believed_without_a_question() {
    let mut flood = Flood::new(Town::new(), ROUTERS, RATE);
    flood.run(secs(1));
    let Flood { mut town, .. } = flood;
    let (resident, mute) = (town.resident, Peer::new("fe80::9", town.mac(town.resident, 0)));
    for (pause, routers) in [(59, 1), (61, 2)] {
        town.run(secs(pause));
        town.feed(resident, 0, mute.advertise_router(Peer::router_header(600), &[]));
        assert_eq!(town.learned(resident).routes.len(), routers);
    }
}
