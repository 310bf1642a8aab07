//! Runs a program on a batch of packets.
//!
//! The packets go through the rules together. Each operation runs over all the packets that have
//! reached it, so the cost of choosing the operation is shared, and cache misses overlap.

mod batch;
mod classify;
mod columns;
mod instructions;
mod matches;
mod packet_set;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use self::instructions::Instructions;
use self::{batch::Batch, classify::Classification, packet_set::PacketSet};
use crate::{
    Action, Decision, Environment, Packet, RuleId, Stage,
    lookup::{BATCH, MISS},
    program::{Operation, Program, Rule, Verdict, index::Index},
};

/// One worker's share of a counter. Only that worker writes it.
#[derive(Default)]
#[repr(align(16))]
pub(crate) struct Counter {
    pub packets: AtomicU64,
    pub bytes: AtomicU64,
}

impl Counter {
    #[inline]
    fn add(&self, packets: u64, bytes: u64) {
        self.packets.store(self.packets.load(Relaxed).wrapping_add(packets), Relaxed);
        self.bytes.store(self.bytes.load(Relaxed).wrapping_add(bytes), Relaxed);
    }
}

/// Runs the base chains of a stage on at most [`BATCH`] packets. Without `counters`, the evaluation
/// has no side effects.
pub(crate) fn evaluate(
    program: &Program,
    instructions: Instructions,
    counters: Option<&[Counter]>,
    stage: Stage,
    packets: &[Packet],
    environment: &mut dyn Environment,
    decisions: &mut [Decision],
) {
    decisions.fill(Decision::ACCEPT);
    let batch = Batch::new(stage.hook(), packets, decisions, &program.names, environment);
    let mut evaluation =
        Evaluation { program, instructions, counters, batch, refused: PacketSet::EMPTY };
    for base in &program.stages[stage as usize] {
        let undecided =
            evaluation.run_chain(base.chain, PacketSet::first(packets.len()) - evaluation.refused);

        evaluation.decide(base.policy, base.policy_id, undecided);
    }
}

/// The state of one call of [`evaluate`].
struct Evaluation<'a> {
    program: &'a Program,
    instructions: Instructions,
    counters: Option<&'a [Counter]>,
    batch: Batch<'a>,
    /// The packets that are dropped or rejected.
    refused: PacketSet,
}

impl Evaluation<'_> {
    /// Runs a chain, and returns the packets that leave it without a final verdict.
    fn run_chain(&mut self, chain: usize, mut packets: PacketSet) -> PacketSet {
        let mut returned = PacketSet::EMPTY;
        for block in &self.program.chains[chain].blocks {
            if let Some(index) = &block.index {
                if !packets.is_empty() {
                    packets = self.run_indexed(&block.rules, index, packets, &mut returned);
                }
                continue;
            }
            for rule in &block.rules {
                if packets.is_empty() {
                    return returned;
                }
                packets = self.run_rule(rule, packets, &mut returned);
            }
        }
        packets | returned
    }

    /// Runs the rules of a block on the packets that they are candidates for, and returns the packets
    /// that go on to the next block.
    #[inline(never)]
    fn run_indexed(
        &mut self,
        rules: &[Rule],
        index: &Index,
        packets: PacketSet,
        returned: &mut PacketSet,
    ) -> PacketSet {
        let mut classification = Classification::new(index, packets, self.instructions);
        let mut passed = PacketSet::EMPTY;
        if !classification.look_up(&mut self.batch) {
            let (mut rest, all) = (packets, self.batch.packets);
            while let Some(first) = rest.lowest() {
                let interfaces = |it: usize| (all[it].input, all[it].output);
                let group = rest.filter(|it| interfaces(it) == interfaces(first));
                rest = rest - group;
                passed |= self.run_indexed(rules, index, group, returned);
            }
            return passed;
        }
        let mut candidates = [0; BATCH];
        let (mut searching, mut waiting) = (packets, PacketSet::EMPTY);
        loop {
            let alike = searching - classification.individual;
            let shared = classification.find_candidates(searching - alike, &mut candidates);
            match index.actions.get(usize::from(shared)) {
                None => passed |= alike,
                Some(None) => {
                    alike.for_each(|it| candidates[it] = shared);
                    waiting |= alike;
                }
                Some(&Some(action)) => self.decide(action, rules[usize::from(shared)].id, alike),
            }
            for packet in searching - alike {
                let candidate = usize::from(candidates[packet]);
                match index.actions.get(candidate) {
                    None => passed.insert_if(packet, true),
                    Some(None) => waiting.insert_if(packet, true),
                    Some(&Some(action)) => {
                        self.decide_one(action, RuleId(rules[0].id.0 + candidate as u32), packet)
                    }
                }
            }
            // The earliest rule goes first, so that each rule runs once and on its packets in order.
            let Some(rule) = waiting.map(|it| candidates[it]).min() else { return passed };
            let group = waiting.filter(|it| candidates[it] == rule);
            waiting = waiting - group;
            searching = self.run_rule(&rules[usize::from(rule)], group, returned);
            classification.pass(rule.into());
        }
    }

    /// Runs a rule, and returns the packets that go on to the next one. It adds those that return
    /// from the chain to `returned`.
    fn run_rule(&mut self, rule: &Rule, packets: PacketSet, returned: &mut PacketSet) -> PacketSet {
        let (mut matching, mut departed) = (packets, PacketSet::EMPTY);
        for operation in &rule.operations {
            matching = match operation {
                &Operation::Compare { source, mask, range, is_negated } => {
                    self.batch.compare(source, mask, range, is_negated, matching)
                }
                Operation::Contains { lookup, is_negated } => {
                    let mut found = [MISS; BATCH];
                    let present = self.batch.look_up(lookup, matching, &mut found);
                    present.filter(|it| (found[it] == MISS) == *is_negated)
                }
                Operation::Never => PacketSet::EMPTY,
                Operation::Count(counter) => {
                    self.count(*counter, matching);
                    matching
                }
                Operation::Limit(bucket) => {
                    let bucket = &self.program.buckets[*bucket as usize];
                    let (now, packets) = (self.batch.environment.now(), self.batch.packets);
                    let takes_tokens = self.counters.is_some();
                    matching.filter(|it| bucket.admits(now, packets[it].bytes.len(), takes_tokens))
                }
                Operation::Log(log) => {
                    let Batch { environment, packets, hook, .. } = &mut self.batch;
                    for index in matching.filter(|_| self.counters.is_some()) {
                        environment.log(&packets[index], *hook, rule.id, log);
                    }
                    matching
                }
                Operation::ClampMss(mss) => self.batch.clamp(*mss, matching),
                Operation::Map { lookup, verdicts, catch_all } => {
                    let mut found = [MISS; BATCH];
                    let mut rest = self.batch.look_up(lookup, matching, &mut found);
                    let mut continuing = PacketSet::EMPTY;
                    while let Some(first) = rest.lowest() {
                        let group = rest.filter(|it| found[it] == found[first]);
                        rest = rest - group;
                        match verdicts.get(found[first] as usize).or(catch_all.as_ref()) {
                            None => {}
                            Some(Verdict::Continue) => continuing |= group,
                            Some(&it) => departed |= self.conclude(rule.id, it, group, returned),
                        }
                    }
                    continuing
                }
            };
            if matching.is_empty() {
                return packets - departed;
            }
        }
        packets - departed - self.conclude(rule.id, rule.verdict, matching, returned)
    }

    /// Counts the packets that a rule has matched and applies its verdict. Returns the packets that
    /// do not go on to the next rule.
    fn conclude(
        &mut self,
        rule: RuleId,
        verdict: Verdict,
        packets: PacketSet,
        returned: &mut PacketSet,
    ) -> PacketSet {
        if !matches!(verdict, Verdict::Final(_)) {
            self.count(rule.0, packets);
        }
        match verdict {
            Verdict::Final(action) => self.decide(action, rule, packets),
            Verdict::Continue => return PacketSet::EMPTY,
            Verdict::Jump(chain) => return packets - self.run_chain(chain as usize, packets),
            Verdict::Goto(chain) => *returned |= self.run_chain(chain as usize, packets),
            Verdict::Return => *returned |= packets,
        }
        packets
    }

    fn count(&self, counter: u32, packets: PacketSet) {
        if let Some(counters) = self.counters {
            let bytes = packets.map(|it| self.batch.packets[it].bytes.len() as u64).sum();
            counters[counter as usize].add(packets.len() as u64, bytes);
        }
    }

    /// Counts one packet for a rule, and gives it the rule's final verdict.
    #[inline(always)]
    fn decide_one(&mut self, action: Action, rule: RuleId, index: usize) {
        if let Some(counters) = self.counters {
            counters[rule.0 as usize].add(1, self.batch.packets[index].bytes.len() as u64);
        }
        let decision = &mut self.batch.decisions[index];
        (decision.action, decision.rule) = (action, rule);
        self.refused.insert_if(index, action != Action::Accept);
    }

    /// Counts packets for a rule or a policy, and gives them its final verdict.
    fn decide(&mut self, action: Action, rule: RuleId, packets: PacketSet) {
        let all = self.batch.packets;
        let (decisions, mut bytes) = (&mut self.batch.decisions[..all.len()], 0);
        for index in packets {
            bytes += all[index].bytes.len() as u64;
            decisions[index] = Decision { action, rule, ..decisions[index] };
        }
        if let Some(counters) = self.counters {
            counters[rule.0 as usize].add(packets.len() as u64, bytes);
        }
        if action != Action::Accept {
            self.refused |= packets;
        }
    }
}
