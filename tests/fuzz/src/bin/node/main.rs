//! Fuzzes a router and a host in the simulator with any sequence of packets, pauses and commands.
//!
//! The simulator checks each frame that they send, and at the end it checks that the counters add
//! up. After every step the tables must be within their limits.

#![cfg_attr(fuzzing, no_main)]

mod commands;
mod filter;
mod packets;
mod site;

use std::time::Duration;

use site::Site;
use sixhop_fuzz::{Fields, join_steps, samples, steps};
use sixhop_proto::wire::Mac;
use sixhop_tests::sim::ip;

sixhop_fuzz::target!(check, seeds, dictionary);

const MOST_STEPS: usize = 48;

/// The first bytes of a step are its index in this list and the port that it applies to.
const STEPS: [fn(&mut Site, Fields); 12] = [
    packets::any,
    packets::answer_tcp,
    packets::error,
    packets::replay,
    wait,
    commands::change_link,
    commands::change_tables,
    commands::send,
    commands::connect,
    commands::use_stream,
    commands::reload,
    filter::change,
];

fn check(input: &[u8]) -> bool {
    let mut steps = steps(input);
    let mut site = Site::new(steps.next().unwrap());
    for mut fields in steps.take(MOST_STEPS) {
        let step = fields.one_of(&STEPS);
        site.turn_to(fields.u8());
        step(&mut site, fields);
        site.run(Duration::from_millis(1));
        site.check_bounds();
    }
    site.finish()
}

/// From a millisecond to over two hours.
fn wait(site: &mut Site, mut fields: Fields) {
    site.run(Duration::from_millis(1 << (fields.u8() % 24)));
}

fn seeds() -> Vec<Vec<u8>> {
    let (router, host) = (0, 2);
    let mut seeds = Vec::new();
    for (port, address) in [(router, "fd00:1::1"), (host, "fd00:1::2")] {
        let frames = samples::frames(ip(address), Mac([2; 6]));
        let steps = Vec::from_iter(frames.iter().map(|frame| packets::step_for(port, frame)));
        let (introduction, syn) = (&steps[..4], &steps[steps.len() - 1..]);
        let talk =
            [vec![1, port, 0, 0x10, 0, 0, 9, 9, 5], vec![1, port, 0, 0x18, 0, 0, 9, 9, 5, 1, 2, 3]];
        let end = [vec![2, port, 0, 2, 0, 0, 5], vec![3, port, 0, 7, 1], vec![4, port, 16]];
        for middle in steps[4..].chunks(3).chain([&[syn, &talk].concat()[..]]) {
            seeds.push(join_steps(&[&[vec![0]], introduction, middle, &end].concat()));
        }
    }
    let commands = [
        vec![7, host, 0, 3, 0, 9],
        vec![7, host, 1, 2, 9, 0, 0],
        vec![8, host, 2, 0],
        vec![9, host, 0, 0, 0, 40],
        vec![4, host, 9],
        vec![9, host, 0, 1],
        vec![5, router, 1, 0],
        vec![6, router, 2, 9, 7],
        vec![9, host, 0, 2],
        vec![10, router, 3, 1],
        vec![10, host, 2, 0, 1],
        vec![4, host, 20],
    ];
    let with_options = |options: u8| join_steps(&[&[vec![options]], &commands[..]].concat());
    seeds.extend([0, 0x0f, 0x49, 0x70].map(with_options));
    // The router's second interface is an uplink.
    let on_uplink = samples::frames(ip("fd00:2::1"), Mac([2; 6]));
    let received = on_uplink.iter().map(|frame| packets::step_for(1, frame));
    seeds.push(join_steps(&Vec::from_iter([vec![0x49]].into_iter().chain(received))));
    // Each seed also runs with rules on both nodes, and with the presets on the router's far link.
    let change = STEPS.len() as u8 - 1;
    let filters = [vec![change, 1, 0, 1, 1], vec![change, host, 0, 0, 2]];
    let filtered = |seed: &Vec<u8>| {
        let mut all = Vec::from_iter(steps(seed).map(|mut it| it.rest().to_vec()));
        all.splice(1..1, filters.clone());
        join_steps(&all)
    };
    seeds.extend(Vec::from_iter(seeds.iter().map(filtered)));
    seeds
}

fn dictionary() -> Vec<Vec<u8>> {
    let starts = (0..STEPS.len() as u8).map(|step| join_steps(&[vec![], vec![step]]));
    starts.chain(samples::packet_words()).collect()
}
