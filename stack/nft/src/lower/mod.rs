//! Translates a declared table into the rules that apply to IPv6.
//!
//! Only the chains that an IPv6 packet can reach are translated, so a chain that only IPv4 reaches
//! may contain anything.

mod chains;
mod headers;
mod ipv4;
mod names;
mod operand;
mod rule;
mod scope;
mod set;
mod statement;
mod types;
mod unsupported;
mod value;

use std::collections::{BTreeMap, HashSet};

use sixhop_filter::model::{self, Base, Policy, Step, Verdict};

use self::{rule::RuleReader, scope::Scope};
use crate::{
    script::{Attachment, Chain, Family, Rule, Table},
    syntax::{Diagnostics, Place, Result},
};

/// Returns the part of `table` that applies to IPv6, if there is any, and reports its errors.
pub fn table(table: &Table, diagnostics: &mut Diagnostics) -> Option<model::Table> {
    if table.family.is_ipv4() || table.is_dormant || diagnostics.should_stop() {
        return None;
    }
    let mut scope = Scope::new(table);
    let (mut filter_chains, mut nat_chains) = (Vec::new(), Vec::new());
    let family = match table.family {
        Family::Ip6 => Some(model::Family::Ip6),
        Family::Inet => Some(model::Family::Inet),
        _ => None,
    };
    // A chain that nothing jumps to is checked like a base chain, so that its errors are not hidden.
    let unused: HashSet<usize> = scope.chains.unused().into_iter().collect();
    for (index, (_, chain)) in scope.chains.declared.iter().enumerate() {
        diagnostics.check(check_policy(chain));
        match chain.attachment {
            None if !unused.contains(&index) => {}
            Some(Attachment::Nat) => nat_chains.push(index),
            Some(Attachment::Filter(..)) | None if family.is_some() => filter_chains.push(index),
            _ => _ = diagnostics.check(check_link_layer_chain(table, chain)),
        }
    }
    let family = family?;
    if !nat_chains.is_empty() {
        translate(&mut Scope::new(table), nat_chains, true, diagnostics);
    }
    let chains = translate(&mut scope, filter_chains, false, diagnostics);
    for (name, set) in table.sets.in_order() {
        if !diagnostics.should_stop() {
            diagnostics.check(scope.check_unused_set(name, set));
        }
    }
    let Scope { sets, counters, limits, .. } = scope;
    let name = table.name.to_string();
    let mut table = model::Table { family, name, chains: Vec::new(), sets, counters, limits };
    renumber(chains, &mut table);
    Some(table).filter(|table| !table.chains.is_empty())
}

fn check_policy(chain: &Chain) -> Result<()> {
    match (chain.policy, chain.attachment) {
        (Some((_, place)), None) => place.invalid(
            "only a chain with a hook has a policy: add a line such as \"type filter hook input \
             priority filter\"",
        ),
        (Some((Policy::Drop, place)), Some(Attachment::Nat)) => refuse_nat_chain(place),
        (Some((Policy::Drop, place)), Some(Attachment::LinkLayer)) => {
            place.unsupported("dropping on a link-layer hook", USE_PREROUTING)
        }
        _ => Ok(()),
    }
}

const USE_PREROUTING: &str = "move it to a chain with the hook prerouting in an inet table";

/// Fails if a chain that sees frames has a rule that an IPv6 packet could match.
fn check_link_layer_chain(table: &Table, chain: &Chain) -> Result<()> {
    let Some(rule) = chain.rules.iter().find(|rule| !ipv4::is_ipv4_only(&rule.tokens)) else {
        return Ok(());
    };
    let what = match table.family {
        Family::Bridge | Family::Netdev => format!("in a {} table", table.family.keyword()),
        _ => "on the hook ingress".into(),
    };
    rule.place.unsupported(&format!("a rule {what} that could match IPv6"), USE_PREROUTING)
}

fn refuse_nat_chain(place: Place) -> Result<()> {
    let what = "filtering or logging in a chain of the type nat";
    place.unsupported(what, "move it to a chain of the type filter")
}

/// Translates the chains `pending` and all that IPv6 reaches from them. Returns them by their index
/// in `scope`.
///
/// sixhop runs no chain of the type nat, so with `is_nat` the rules must leave packets as they are.
fn translate(
    scope: &mut Scope<'_>,
    mut pending: Vec<usize>,
    is_nat: bool,
    diagnostics: &mut Diagnostics,
) -> BTreeMap<usize, model::Chain> {
    let mut chains = BTreeMap::new();
    let mut followed_maps = HashSet::new();
    pending.reverse();
    while let Some(index) = pending.pop() {
        if chains.contains_key(&index) {
            continue;
        }
        let (name, place, written) = scope.chains.get(index);
        let mut rules = Vec::with_capacity(written.len());
        for rule in written {
            if diagnostics.should_stop() {
                break;
            }
            let outcome = RuleReader::read(&rule, scope);
            let Some(Some((steps, comment))) = diagnostics.check(outcome) else { continue };
            let verdicts = verdicts(&steps, &scope.sets, &mut followed_maps);
            pending.extend(verdicts.iter().filter_map(|verdict| match *verdict {
                Verdict::Jump(chain) | Verdict::Goto(chain) => Some(chain),
                _ => None,
            }));
            let acts = |it: &Step| matches!(it, Step::Reject(_) | Step::Log(_) | Step::ClampMss(_));
            let is_for_ipv6 = steps.last() != Some(&Step::Never);
            if is_nat
                && (verdicts.contains(&Verdict::Drop) || is_for_ipv6 && steps.iter().any(acts))
            {
                diagnostics.check(refuse_nat_chain(rule.place));
            }
            let Rule { place, text, .. } = rule;
            rules.push(model::Rule { location: diagnostics.location(place), text, comment, steps });
        }
        let base = scope.chains.declared.get(index).and_then(|(_, chain)| base(chain));
        let location = diagnostics.location(place);
        chains.insert(index, model::Chain { name, location, base, rules });
    }
    chains
}

fn base(chain: &Chain) -> Option<Base> {
    let Attachment::Filter(hook, priority) = chain.attachment? else { return None };
    let policy = chain.policy.map(|policy| policy.0).unwrap_or_default();
    Some(Base { hook, priority, sequence: chain.position as u32, policy })
}

/// Returns the verdicts of a rule, with those of the maps that are not yet in `followed_maps`.
fn verdicts(
    steps: &[Step],
    sets: &[model::Set],
    followed_maps: &mut HashSet<usize>,
) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for step in steps {
        match *step {
            Step::Verdict(verdict) => verdicts.push(verdict),
            Step::VerdictMap { map, .. } if followed_maps.insert(map) => {
                let elements = sets[map].elements.iter().map(|element| element.verdict);
                verdicts.extend(elements.chain(sets[map].catch_all));
            }
            _ => {}
        }
    }
    verdicts
}

/// Moves `chains` into `table`, and makes each verdict refer to its chain's new index.
fn renumber(chains: BTreeMap<usize, model::Chain>, table: &mut model::Table) {
    let old_indexes = Vec::from_iter(chains.keys().copied());
    table.chains = chains.into_values().collect();
    let renumber = |verdict: &mut Verdict| {
        if let Verdict::Jump(chain) | Verdict::Goto(chain) = verdict {
            match old_indexes.binary_search(chain) {
                Ok(index) => *chain = index,
                // No IPv6 rule takes a verdict from this map.
                Err(_) => *verdict = Verdict::Continue,
            }
        }
    };
    for step in table.chains.iter_mut().flat_map(|it| &mut it.rules).flat_map(|it| &mut it.steps) {
        if let Step::Verdict(verdict) = step {
            renumber(verdict);
        }
    }
    for set in &mut table.sets {
        // A lookup of only the family has been replaced by its result, and leaves empty keys.
        set.elements.retain(|element| !element.key.is_empty());
        let verdicts = set.elements.iter_mut().map(|element| &mut element.verdict);
        verdicts.chain(&mut set.catch_all).for_each(renumber);
    }
}
