//! The plain rule-by-rule walk over the model, which the compiled filter must agree with.

use std::{collections::HashMap, slice};

use super::Node;
use crate::{
    Action, Count, Decision, Environment, Packet, RuleId, Stage,
    model::{Limit, LimitUnit, Operand, Policy, RuleSet, Step, Table, Test, Value, Verdict},
    packet::{Transport, View},
};

/// What a counter or a limit belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    /// A rule's or a policy's own counter.
    Rule(RuleId),
    /// The step with this index in a rule.
    Step(RuleId, usize),
    /// The named object with the second index in the table with the first.
    Named(usize, usize),
}

pub struct Reference<'a> {
    rule_set: &'a RuleSet,
    /// The names of each slot.
    names: &'a [&'a [&'a str]],
    pub counts: HashMap<Owner, Count>,
    /// The tokens of each limit, and when they were counted.
    buckets: HashMap<Owner, (u64, u64)>,
    pub node: Node,
}

impl<'a> Reference<'a> {
    pub fn new(rule_set: &'a RuleSet, names: &'a [&'a [&'a str]]) -> Self {
        Self {
            rule_set,
            names,
            counts: HashMap::new(),
            buckets: HashMap::new(),
            node: Node::default(),
        }
    }

    pub fn evaluate(&mut self, stage: Stage, packet: &Packet) -> Decision {
        let transport = Transport::of(packet.bytes);
        let mut view = View { packet, transport, hook: stage.hook(), mss: None };
        let mut bases = Vec::new();
        for (table, it) in self.rule_set.tables.iter().enumerate() {
            for (chain, it) in it.chains.iter().enumerate() {
                let base = it.base.filter(|&it| Stage::of(it) == stage);
                bases.extend(base.map(|base| (base, table, chain, it.rules.len())));
            }
        }
        bases.sort_by_key(|&(base, table, chain, _)| {
            (base.priority, !base.sequence, !table, !chain)
        });
        let (mut action, mut rule) = (Action::Accept, RuleId::NONE);
        for (base, table, chain, length) in bases {
            (action, rule) = self.run_chain(table, chain, &mut view).unwrap_or_else(|| {
                let id = RuleId(self.first_id(table, chain) + length as u32);
                self.count(Owner::Rule(id), packet);
                (if base.policy == Policy::Accept { Action::Accept } else { Action::Drop }, id)
            });
            if action != Action::Accept {
                break;
            }
        }
        Decision { action, rule, mss: view.mss }
    }

    fn first_id(&self, table: usize, chain: usize) -> u32 {
        let tables = &self.rule_set.tables;
        let earlier = tables[..table].iter().flat_map(|it| &it.chains);
        earlier.chain(&tables[table].chains[..chain]).map(|it| it.rules.len() as u32 + 1).sum()
    }

    fn run_chain(&mut self, at: usize, chain: usize, view: &mut View) -> Option<(Action, RuleId)> {
        let table = &self.rule_set.tables[at];
        'rules: for (id, rule) in
            (self.first_id(at, chain)..).map(RuleId).zip(&table.chains[chain].rules)
        {
            let mut verdict = Verdict::Continue;
            for (index, step) in rule.steps.iter().enumerate() {
                if let Step::Reject(kind) = step {
                    self.count(Owner::Rule(id), view.packet);
                    return Some((Action::Reject(*kind), id));
                }
                let Some(next) = self.run_step(at, id, index, step, view) else { continue 'rules };
                verdict = next;
                if verdict != Verdict::Continue {
                    break;
                }
            }
            self.count(Owner::Rule(id), view.packet);
            match verdict {
                Verdict::Accept => return Some((Action::Accept, id)),
                Verdict::Drop => return Some((Action::Drop, id)),
                Verdict::Continue => {}
                Verdict::Jump(target) => {
                    if let Some(decision) = self.run_chain(at, target, view) {
                        return Some(decision);
                    }
                }
                Verdict::Goto(target) => return self.run_chain(at, target, view),
                Verdict::Return => return None,
            }
        }
        None
    }

    /// Returns `None` if the step ends its rule without a verdict.
    fn run_step(
        &mut self,
        at: usize,
        id: RuleId,
        index: usize,
        step: &Step,
        view: &mut View,
    ) -> Option<Verdict> {
        let (table, packet) = (&self.rule_set.tables[at], view.packet);
        let mut goes_on = true;
        match step {
            Step::Match(it) => {
                let values = self.read(&it.key, view)?;
                goes_on = it.is_negated
                    != match &it.test {
                        Test::Value(value) => self.contains(slice::from_ref(value), &values),
                        Test::Set(set) => self.find(table, *set, &values).is_some(),
                    };
            }
            Step::VerdictMap { key, map } => {
                let values = self.read(key, view)?;
                return self.find(table, *map, &values);
            }
            Step::Verdict(verdict) => return Some(*verdict),
            Step::Never | Step::Reject(_) => goes_on = false,
            Step::Counter => self.count(Owner::Step(id, index), packet),
            Step::NamedCounter(it) => self.count(Owner::Named(at, *it), packet),
            Step::Limit(limit) => goes_on = self.admits(Owner::Step(id, index), limit, packet),
            Step::NamedLimit(it) => {
                goes_on = self.admits(Owner::Named(at, *it), &table.limits[*it].1, packet);
            }
            Step::Log(log) => self.node.log(packet, view.hook, id, log),
            Step::ClampMss(mss) => goes_on = view.clamp(*mss, &mut self.node),
        }
        goes_on.then_some(Verdict::Continue)
    }

    fn read(&mut self, key: &[Operand], view: &View) -> Option<Vec<u128>> {
        let read = |it: &Operand| {
            let mask = if it.field.is_interface() { u128::MAX } else { it.mask };
            Some(view.read(it.field, &mut self.node)? & mask)
        };
        key.iter().map(read).collect()
    }

    fn find(&self, table: &Table, set: usize, values: &[u128]) -> Option<Verdict> {
        let set = &table.sets[set];
        let element = set.elements.iter().find(|it| self.contains(&it.key, values));
        element.map(|it| it.verdict).or(set.catch_all)
    }

    fn contains(&self, key: &[Value], values: &[u128]) -> bool {
        key.iter().zip(values).all(|(expected, &value)| match expected {
            Value::Range(low, high) => (*low..=*high).contains(&value),
            Value::Name(name) => match value as u16 {
                Packet::NO_INTERFACE => name.matches(""),
                Packet::LOOPBACK => name.matches("lo"),
                slot => self.names[usize::from(slot)].iter().any(|it| name.matches(it)),
            },
        })
    }

    fn count(&mut self, owner: Owner, packet: &Packet) {
        let count = self.counts.entry(owner).or_default();
        count.packets += 1;
        count.bytes += packet.bytes.len() as u64;
    }

    fn admits(&mut self, owner: Owner, limit: &Limit, packet: &Packet) -> bool {
        let (nanos, burst) = (limit.period * 1_000_000_000, u64::from(limit.burst));
        let (cost, size) = match limit.unit {
            LimitUnit::Packets => {
                (nanos / limit.rate, nanos / limit.rate * if burst == 0 { 5 } else { burst })
            }
            LimitUnit::Bytes => (
                nanos * packet.bytes.len() as u64 / limit.rate,
                nanos * (limit.rate + burst) / limit.rate,
            ),
        };
        let now = self.node.now;
        let (tokens, then) = self.buckets.entry(owner).or_insert((size, now));
        (*tokens, *then) = (size.min(*tokens + now - *then), now);
        let has_tokens = *tokens >= cost;
        *tokens -= if has_tokens { cost } else { 0 };
        has_tokens != limit.is_over
    }
}
