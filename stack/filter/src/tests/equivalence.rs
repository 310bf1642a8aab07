//! The compiled filter agrees with the rule-by-rule walk on decisions, counters and log records.

use rand::Rng;

use super::{
    Node,
    generate::{Generator, NAMES},
    reference::{Owner, Reference},
};
use crate::{Decision, Filter, Stage, evaluate::Instructions, model::Step};

const STAGE: Stage = Stage::Postrouting;

/// Compares the two on one rule set, and returns the number of rules that matched a packet.
fn compare(seed: u64, length: usize, batches: usize, is_one_by_one: bool) -> usize {
    let mut generator = Generator::new(seed, is_one_by_one);
    let rule_set = generator.rule_set(length);
    let mut filter = Filter::compile(rule_set.clone(), 2).unwrap();
    if seed % 2 == 1 {
        filter.instructions = Instructions::PORTABLE;
    }
    (0..).zip(NAMES).for_each(|(slot, names)| filter.bind(slot, names));
    let (mut reference, mut node) = (Reference::new(&rule_set, NAMES), Node::default());

    for batch in 0..batches {
        let count = if is_one_by_one { 1 } else { generator.random.random_range(1..=70) };
        let mut bytes: Vec<_> = (0..count).map(|_| generator.bytes(batch % 3 == 0)).collect();
        if batch % 3 == 1 {
            // The packets share their traffic class, flow label and hop limit.
            let first = bytes[0].clone();
            bytes.iter_mut().for_each(|it| [1, 3, 7].into_iter().for_each(|at| it[at] = first[at]));
        }
        let mut packets: Vec<_> = bytes.iter().map(|it| generator.packet(it)).collect();
        if batch % 2 == 1 {
            // As in most real batches, the packets share their interfaces, or have plain ones.
            let (first, is_shared) = (packets[0], batch % 4 == 1);
            for it in &mut packets {
                let plain = (2 + it.input % 3, 2 + it.output % 3);
                (it.input, it.output) = if is_shared { (first.input, first.output) } else { plain };
            }
        }
        node.now += generator.random.random_range(0..100_000_000);
        reference.node.now = node.now;
        let mut decisions = vec![Decision::ACCEPT; count];
        filter.evaluate_batch(batch % 2, STAGE, &packets, &mut node, &mut decisions);
        for (packet, decision) in packets.iter().zip(decisions) {
            assert_eq!(decision, reference.evaluate(STAGE, packet), "seed {seed}: {packet:x?}");
        }
    }
    node.records.sort();
    reference.node.records.sort();
    assert!(node.records == reference.node.records, "seed {seed}: the log differs");
    let expected = |owner| reference.counts.get(&owner).copied().unwrap_or_default();
    let counters = filter.counters();
    let matched = counters.rules.iter().filter(|it| it.matched.packets > 0).count();
    for it in counters.rules {
        assert_eq!(it.matched, expected(Owner::Rule(it.id)), "seed {seed}: {:?}", it.origin.rule);
        let steps = it.origin.rule.iter().flat_map(|it| it.steps.iter().enumerate());
        let steps = steps.filter(|(_, step)| **step == Step::Counter);
        let statements: Vec<_> = steps.map(|(at, _)| expected(Owner::Step(it.id, at))).collect();
        assert_eq!(it.statements, statements, "seed {seed}: {:?}", it.origin.rule);
    }
    let named =
        [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(table, at)| expected(Owner::Named(table, at)));
    assert_eq!(counters.named.iter().map(|it| it.count).collect::<Vec<_>>(), named, "seed {seed}");
    matched
}

#[test]
fn batches_agree_with_the_walk_on_short_chains() {
    let matched: usize = (0..120).map(|seed| compare(seed, seed as usize % 40, 6, false)).sum();
    assert!(matched > 500, "only {matched} rules matched a packet");
}

#[test]
fn batches_agree_with_the_walk_on_chains_of_every_width() {
    for (seed, length) in (1000..).zip([200, 256, 257, 500, 600, 1024, 1030, 2100]) {
        let matched = compare(seed, length, 8, false);
        assert!(matched > length / 10, "seed {seed}: only {matched} rules matched a packet");
    }
}

#[test]
fn limits_agree_with_the_walk() {
    let matched: usize = (2000..2100).map(|seed| compare(seed, 20, 100, true)).sum();
    assert!(matched > 500, "only {matched} rules matched a packet");
}
