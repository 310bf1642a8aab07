//! Seeded runs on faulty links and with corrupted frames. Traffic must recover, and no state may
//! leak.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sixhop_proto::{time::Instant, wire::checksum};

use crate::prelude::*;

const SERVER: &str = "fd00:2::7";

struct Site {
    net: Net,
    links: [LinkId; 2],
    routers: [NodeId; 2],
    hosts: Vec<NodeId>,
    server: NodeId,
}

/// Three hosts, two routers, and a server beyond them.
fn site(seed: u64) -> Site {
    let mut net = Net::new(seed);
    let links = [net.link(), net.link()];
    let routers = [1, 2].map(|number| {
        let side = |link| InterfaceConfig {
            advertise: Some(AdvertiseConfig {
                dns: vec![ip(SERVER)],
                ..AdvertiseConfig::new(secs(30))
            }),
            ..interface(&format!("fe80::{number} fd00:{link}::{number}/64"))
        };
        net.add(router([side(1), side(2)]), &links)
    });
    let kinds = [
        interface(""),
        with(interface(""), |it| {
            (it.address_mode, it.nd.optimistic_dad) = (AddressMode::StablePrivacy, true)
        }),
        with(interface(""), |it| it.host.temporary_addresses = true),
    ];
    let hosts = kinds.map(|interface| net.add(host([interface]), &links[..1])).to_vec();
    let server = net
        .add(with(host([interface("fd00:2::7/64")]), |it| it.services.echo = Some(7)), &links[1..]);
    Site { net, links, routers, hosts, server }
}

impl Site {
    fn ping_round(&mut self, size: usize) {
        for &host in &self.hosts {
            _ = self.net.ping_from(host, None, ip(SERVER), size);
        }
        self.net.watch(secs(1));
    }

    #[track_caller]
    fn assert_recovers_within(&mut self, seconds: u64, seed: u64) {
        (0..seconds).for_each(|_| self.ping_round(8));
        for _ in 0..5 {
            for &host in &self.hosts {
                assert!(
                    self.net.ping(host, ip(SERVER)),
                    "seed {seed}, {host:?}:\n{}",
                    self.net.log(host)
                );
            }
        }
    }

    /// Asserts that, long after the routers have gone, no state remains except the Router
    /// Solicitation timer.
    fn assert_nothing_leaks(&mut self) {
        let Self { net, routers, hosts, server, .. } = self;
        for router in *routers {
            (0..2).for_each(|interface| net.set_link(router, interface, |link| link.up = false));
        }
        net.watch(secs(31 * 86_400));
        for &node in hosts.iter().chain([&*server]).chain(&*routers) {
            let (sizes, counters) = (net.stack(node).sizes(), net.stack(node).counters());
            assert_eq!((sizes.neighbors, sizes.connections, counters.queued), (0, 0, 0));
            for learned in net.stack(node).learned(net.now()) {
                assert_eq!(
                    (learned.routes.len(), learned.prefixes.len(), learned.dns.len()),
                    (0, 0, 0)
                );
            }
            assert_eq!(
                [AddressOrigin::Slaac, AddressOrigin::Temporary]
                    .map(|it| net.addresses(node, it).len()),
                [0, 0]
            );
            net.set_link(node, 0, |link| link.up = false);
            assert_eq!(net.deadline(node), Instant::NEVER, "{node:?} has a timer left");
        }
    }
}

#[test]
fn traffic_recovers_after_loss_reordering_and_flapping() {
    for seed in 0..12 {
        let (mut site, mut rng) = (site(seed), StdRng::seed_from_u64(seed));
        let everyone = [&site.routers[..], &site.hosts, &[site.server]].concat();
        for _ in 0..12 {
            *site.net.faults(*site.links.choose(&mut rng).unwrap()) = Faults {
                loss: rng.random_range(0.0..0.7),
                jitter: millis(rng.random_range(0..1500)),
                reflects: rng.random_bool(0.2),
                mute: everyone.choose_multiple(&mut rng, 1).copied().collect(),
                deaf: everyone.choose_multiple(&mut rng, 1).copied().collect(),
                ..Faults::default()
            };
            let node = *everyone.choose(&mut rng).unwrap();
            match rng.random_range(0..4) {
                0 => [false, true]
                    .into_iter()
                    .for_each(|up| site.net.set_link(node, 0, |link| link.up = up)),
                1 => site.net.set_link(node, 0, |link| link.mac.0[3] += 1),
                _ => {}
            }
            (0..rng.random_range(1..30)).for_each(|_| site.ping_round(rng.random_range(0..4000)));
        }
        site.links.into_iter().for_each(|link| *site.net.faults(link) = Faults::default());
        site.assert_recovers_within(90, seed);
        site.assert_nothing_leaks();
    }
}

#[test]
fn hosts_avoid_a_router_whose_link_is_unidirectional() {
    for seed in 0..12 {
        let mut site = site(seed);
        site.assert_recovers_within(10, seed);
        let broken = site.routers[seed as usize % 2];
        for link in site.links {
            let faults = site.net.faults(link);
            if seed % 4 < 2 { faults.deaf.push(broken) } else { faults.mute.push(broken) }
        }
        // ReachableTime, the delay and the probes.
        site.assert_recovers_within(45 + 5 + 3 + 4, seed);
        site.assert_nothing_leaks();
    }
}

#[test]
fn nodes_survive_corrupted_frames() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut site = site(1);
    site.net.run(secs(8));
    site.hosts.iter().for_each(|host| _ = site.net.ping_from(*host, None, ip(SERVER), 2000));
    let samples = site.net.watch(secs(8));
    for round in 0..60_000 {
        let mut frame = samples.choose(&mut rng).unwrap().frame.clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(12..frame.len().min(160));
            frame[at] =
                *[0, 1, 2, 3, 6, 17, 24, 25, 31, 43, 44, 51, 58, 60, 130, 137, 255, rng.random()]
                    .choose(&mut rng)
                    .unwrap();
        }
        if rng.random_bool(0.2) {
            frame.truncate(rng.random_range(54..=frame.len()));
            sixhop_proto::wire::ipv6::set_length(&mut frame[14..]);
        }
        // With a correct checksum, the corruption reaches more code.
        let (headers, message) = frame.split_at_mut(54);
        let address = |end: usize| Ipv6Addr::from(*headers[..end].last_chunk::<16>().unwrap());
        checksum::fill(address(38), address(54), headers[20], message);
        let node = *[site.routers[0], site.hosts[2], site.server].choose(&mut rng).unwrap();
        frame[..6].copy_from_slice(&site.net.mac(node, 0).0);
        site.net.feed_worker(node, round % 2, 0, vec![frame]);
        site.net.watch(millis(2));
    }
    let reasons = site.net.stack(site.routers[0]).counters().dropped;
    assert!(reasons.len() >= 20, "the damage reached few rules: {reasons:?}");
}
