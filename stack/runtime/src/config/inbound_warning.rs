//! Finds the rules that open a port which `inbound = "established"` keeps closed.

use std::collections::HashSet;

use sixhop_filter::model::{
    Field, Hook, Match, Operand, Rule, RuleSet, Step, Table, Test, Value, Verdict, ct_state,
};

/// The one port that the preset itself leaves open.
const IKE: Value = Value::Range(500, 500);

/// Returns the first rule in a forward chain that accepts a destination port from the interface
/// that has these `names`.
///
/// A rule without an interface is as likely to be meant for packets from the inside. So a rule
/// counts only if it, or a jump that leads to it, names the interface, or if it selects nothing but a
/// host, by its interface identifier. Rules that may be meant for answers never count.
pub fn first_opened_port<'a>(rules: &'a RuleSet, names: &[String]) -> Option<&'a Rule> {
    rules.tables.iter().find_map(|table| {
        let is_forward = |index: &usize| {
            table.chains[*index].base.is_some_and(|base| base.hook == Hook::Forward)
        };
        let mut pending: Vec<_> =
            (0..table.chains.len()).filter(is_forward).map(|chain| (chain, false)).collect();
        let mut seen = HashSet::new();
        let sets = Sets::new(table, names);
        while let Some((chain, is_named)) = pending.pop() {
            for rule in &table.chains[chain].rules {
                let applies = sets.names_interface(rule).filter(|_| admits_new(rule));
                let Some(is_named) = applies.map(|it| it || is_named) else { continue };
                if (is_named || selects_only_host(rule)) && accepts_port(table, rule) {
                    return Some(rule);
                }
                if ends_chain(rule) {
                    break;
                }
                let called = sets.called_chains(rule, is_named).filter(|it| seen.insert(*it));
                pending.extend(called);
            }
        }
        None
    })
}

/// What the sets of one table say about the interface.
struct Sets<'a> {
    names: &'a [String],
    /// By set, the verdict of the first element that starts with one of the names.
    verdicts: Vec<Option<Verdict>>,
}

impl<'a> Sets<'a> {
    fn new(table: &Table, names: &'a [String]) -> Self {
        let verdicts = table.sets.iter().map(|set| {
            let mut elements = set.elements.iter();
            elements.find(|it| has_name(&it.key[0], names)).map(|it| it.verdict)
        });
        Self { names, verdicts: verdicts.collect() }
    }

    /// Returns whether `rule` names the interface as its input, or `None` if it excludes it.
    fn names_interface(&self, rule: &Rule) -> Option<bool> {
        let mut is_named = false;
        for Match { is_negated, test, .. } in matches_on(rule, Field::InputInterface) {
            let is_listed = match test {
                Test::Value(value) => has_name(value, self.names),
                Test::Set(set) => self.verdicts[*set].is_some(),
            };
            (is_listed != *is_negated).then_some(())?;
            is_named |= is_listed;
        }
        Some(is_named)
    }

    /// Returns the chains that `rule` jumps to, each with whether the interface was named on the way.
    fn called_chains(&self, rule: &Rule, is_named: bool) -> impl Iterator<Item = (usize, bool)> {
        rule.steps.iter().filter_map(move |step| {
            let (verdict, is_named) = match step {
                Step::Verdict(verdict) => (*verdict, is_named),
                Step::VerdictMap { key, map } if key[0].field == Field::InputInterface => {
                    (self.verdicts[*map]?, true)
                }
                _ => return None,
            };
            match verdict {
                Verdict::Jump(chain) | Verdict::Goto(chain) => Some((chain, is_named)),
                _ => None,
            }
        })
    }
}

fn has_name(value: &Value, names: &[String]) -> bool {
    matches!(value, Value::Name(name) if names.iter().any(|it| name.matches(it)))
}

fn matches_on(rule: &Rule, field: Field) -> impl Iterator<Item = &Match> {
    rule.steps.iter().filter_map(move |step| match step {
        Step::Match(it) if it.key[0].field == field => Some(it),
        _ => None,
    })
}

/// Returns whether `rule` ignores the destination's prefix, as a rule for a delegated one must, and
/// says nothing else about the packet's direction.
fn selects_only_host(rule: &Rule) -> bool {
    let mut operands = rule.steps.iter().flat_map(Step::key);
    let directions = [Field::SOURCE, Field::InputInterface, Field::OutputInterface];
    matches_on(rule, Field::DESTINATION).any(|it| it.key[0].mask.leading_zeros() > 0)
        && !operands.any(|it| directions.contains(&it.field))
}

/// Returns whether each match of `rule` on the connection is known to pass for a new one.
fn admits_new(rule: &Rule) -> bool {
    let is_ct =
        |it: &Operand| matches!(it.field, Field::CtState | Field::CtStatus | Field::CtDirection);
    rule.steps.iter().filter(|step| step.key().iter().any(is_ct)).all(|step| match step {
        Step::Match(Match { key, is_negated, test: Test::Value(Value::Range(low, high)) }) => {
            let new = key[0].mask & u128::from(ct_state::NEW);
            key[0].field == Field::CtState && (low..=high).contains(&&new) != *is_negated
        }
        _ => false,
    })
}

/// Returns whether `rule` accepts a destination port that the preset does not.
fn accepts_port(table: &Table, rule: &Rule) -> bool {
    let is_closed = |it: &Match| match &it.test {
        Test::Value(value) => *value != IKE,
        Test::Set(set) => table.sets[*set].elements.iter().any(|it| it.key[0] != IKE),
    };
    rule.steps.last() == Some(&Step::Verdict(Verdict::Accept))
        && !rule.steps.contains(&Step::Never)
        && matches_on(rule, Field::DESTINATION_PORT).any(|it| !it.is_negated && is_closed(it))
}

/// Returns whether `rule` refuses every new connection from an input interface that it matches.
fn ends_chain(rule: &Rule) -> bool {
    let mut operands = rule.steps.iter().flat_map(Step::key);
    matches!(rule.steps.last(), Some(Step::Verdict(Verdict::Drop) | Step::Reject(_)))
        && !rule.steps.contains(&Step::Never)
        && operands.all(|it| matches!(it.field, Field::InputInterface | Field::CtState))
}
