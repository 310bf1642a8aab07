//! The public interface of a compiled rule set.

use std::{fmt, slice, sync::atomic::Ordering::Relaxed};

use crate::{
    CompileError, Decision, Environment, Packet, RuleId, Stage,
    evaluate::{Counter, Instructions, evaluate},
    lookup::BATCH,
    model::{Chain, Location, Rule, RuleSet, Table},
    program::{Program, compile},
};

/// Unused counters after each worker's, so that two workers never write one cache line.
const PADDING: usize = 8;

/// A compiled rule set with its counters and limits, which all workers share.
///
/// Counters, limits and logging are side effects, so a packet must be evaluated once for each stage.
pub struct Filter {
    rule_set: RuleSet,
    program: Program,
    pub(crate) instructions: Instructions,
    /// The table and the index in it of each of the program's chains.
    chains: Vec<(usize, usize)>,
    /// The counters of each worker.
    counters: Vec<Box<[Counter]>>,
}

/// The rule or policy that a [`RuleId`] stands for.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a> {
    /// The table.
    pub table: &'a Table,
    /// The chain.
    pub chain: &'a Chain,
    /// The rule, or `None` for the chain's policy.
    pub rule: Option<&'a Rule>,
}

impl<'a> Origin<'a> {
    /// Returns the file and line of the rule or the policy.
    pub fn location(&self) -> &'a Location {
        self.rule.map_or(&self.chain.location, |it| &it.location)
    }
}

/// The value of a counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// The packets. A GSO packet counts as one, as in Linux.
    pub packets: u64,
    /// Their bytes, with the IPv6 headers.
    pub bytes: u64,
}

/// The counters of a rule or a policy.
#[derive(Clone, Debug)]
pub struct RuleCount<'a> {
    /// The rule or policy.
    pub id: RuleId,
    /// What the ID stands for.
    pub origin: Origin<'a>,
    /// The packets that passed all of the rule's matches and limits, or that reached the policy.
    pub matched: Count,
    /// The values of the rule's anonymous `counter` statements, in order.
    pub statements: Vec<Count>,
}

/// A named counter.
#[derive(Clone, Debug)]
pub struct NamedCount<'a> {
    /// The counter's table.
    pub table: &'a Table,
    /// The counter's name.
    pub name: &'a str,
    /// The counter's value.
    pub count: Count,
}

/// All the counters of a filter, summed over the workers, in the order of the rule set.
#[derive(Clone, Debug)]
pub struct Counters<'a> {
    /// Every rule. The rules of a base chain are followed by its policy.
    pub rules: Vec<RuleCount<'a>>,
    /// The named counters.
    pub named: Vec<NamedCount<'a>>,
}

impl Filter {
    /// Compiles a rule set for this number of workers.
    pub fn compile(rule_set: RuleSet, workers: usize) -> Result<Self, CompileError> {
        let program = compile(&rule_set)?;
        let tables = rule_set.tables.iter().enumerate();
        let chains = tables.flat_map(|(at, it)| (0..it.chains.len()).map(move |chain| (at, chain)));
        let new_counters =
            |_| (0..program.counters + PADDING).map(|_| Counter::default()).collect();
        let counters = (0..workers).map(new_counters).collect();
        Ok(Self {
            chains: chains.collect(),
            counters,
            program,
            instructions: Instructions::detect(),
            rule_set,
        })
    }

    /// Returns the rule set that was compiled.
    pub fn rule_set(&self) -> &RuleSet {
        &self.rule_set
    }

    /// Sets the names by which rules match the interface in a slot: its own and its device's. It
    /// takes logarithmic time, and workers may be evaluating packets meanwhile.
    ///
    /// # Panics
    ///
    /// If `slot` is not below [`Packet::SLOTS`].
    pub fn bind(&self, slot: u16, names: &[&str]) {
        assert!(slot < Packet::SLOTS, "{slot} is not the slot of an interface");
        self.program.names.bind(slot, names);
    }

    /// Returns a number that is equal for two slots if no rule can tell their interfaces apart.
    pub(crate) fn positions(&self, slot: u16) -> u32 {
        self.program.names.positions(slot)
    }

    /// Returns whether a stage has a base chain. If it has none, it accepts every packet.
    #[inline]
    pub fn has_chains(&self, stage: Stage) -> bool {
        !self.program.stages[stage as usize].is_empty()
    }

    /// Returns whether a rule has a `ct` expression, which turns connection tracking on.
    #[inline]
    pub fn needs_tracking(&self) -> bool {
        self.program.needs_tracking
    }

    /// Runs the chains of a stage on one packet. See [`Self::evaluate_batch`].
    pub fn evaluate(
        &self,
        worker: usize,
        stage: Stage,
        packet: &Packet,
        environment: &mut dyn Environment,
    ) -> Decision {
        self.evaluate_one(Some(&self.counters[worker]), stage, packet, environment)
    }

    /// Runs the chains of a stage on packets, and writes a decision for each. Only one thread at a
    /// time may use a worker's number, or counts are lost.
    ///
    /// # Panics
    ///
    /// If the filter was compiled for fewer workers, or `decisions` is shorter than `packets`.
    pub fn evaluate_batch(
        &self,
        worker: usize,
        stage: Stage,
        packets: &[Packet],
        environment: &mut dyn Environment,
        decisions: &mut [Decision],
    ) {
        let (counters, decisions) = (&self.counters[worker], &mut decisions[..packets.len()]);
        for (packets, decisions) in packets.chunks(BATCH).zip(decisions.chunks_mut(BATCH)) {
            evaluate(
                &self.program,
                self.instructions,
                Some(counters),
                stage,
                packets,
                environment,
                decisions,
            );
        }
    }

    /// Returns the decision that a packet would get now. It counts nothing, logs nothing and takes
    /// no tokens from a limit.
    pub fn explain(
        &self,
        stage: Stage,
        packet: &Packet,
        environment: &mut dyn Environment,
    ) -> Decision {
        self.evaluate_one(None, stage, packet, environment)
    }

    fn evaluate_one(
        &self,
        counters: Option<&[Counter]>,
        stage: Stage,
        packet: &Packet,
        environment: &mut dyn Environment,
    ) -> Decision {
        let mut decision = [Decision::ACCEPT];
        evaluate(
            &self.program,
            self.instructions,
            counters,
            stage,
            slice::from_ref(packet),
            environment,
            &mut decision,
        );
        decision[0]
    }

    /// Returns the rule or policy with this ID, or `None` for [`RuleId::NONE`].
    pub fn describe(&self, id: RuleId) -> Option<Origin<'_>> {
        let index = self.program.chains.partition_point(|it| it.first <= id).checked_sub(1)?;
        let table = &self.rule_set.tables[self.chains[index].0];
        let chain = &table.chains[self.chains[index].1];
        let place = (id.0 - self.program.chains[index].first.0) as usize;
        let is_policy = place == chain.rules.len() && chain.base.is_some();
        let rule = chain.rules.get(place);
        (rule.is_some() || is_policy).then_some(Origin { table, chain, rule })
    }

    /// Returns the values of all counters.
    pub fn counters(&self) -> Counters<'_> {
        let chains = self.rule_set.tables.iter().flat_map(|it| &it.chains);
        let ids = (0..chains.map(|it| it.rules.len() as u32 + 1).sum()).map(RuleId);
        let mut statements = self.program.counter_statements.iter().peekable();
        let rules = ids.filter_map(|id| {
            let own = std::iter::from_fn(|| statements.next_if(|(rule, _)| *rule == id));
            let statements = own.map(|&(_, counter)| self.sum(counter)).collect();
            Some(RuleCount { id, origin: self.describe(id)?, matched: self.sum(id.0), statements })
        });
        let tables = self.rule_set.tables.iter().zip(&self.program.named_counters);
        let named = tables.flat_map(|(table, &first)| {
            let counters = (first..).zip(&table.counters);
            counters.map(move |(it, name)| NamedCount { table, name, count: self.sum(it) })
        });
        Counters { rules: rules.collect(), named: named.collect() }
    }

    fn sum(&self, counter: u32) -> Count {
        let shares = self.counters.iter().map(|it| &it[counter as usize]);
        shares.fold(Count::default(), |sum, it| Count {
            packets: sum.packets.wrapping_add(it.packets.load(Relaxed)),
            bytes: sum.bytes.wrapping_add(it.bytes.load(Relaxed)),
        })
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter").field("chains", &self.chains.len()).finish_non_exhaustive()
    }
}
