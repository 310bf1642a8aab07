//! Reads anonymous and named sets and verdict maps.

use std::collections::{HashMap, HashSet};

use sixhop_filter::model::{Element, Set, Value, Verdict};
use sixhop_text::quoted;

use super::{
    chains::Chains,
    operand,
    types::{self, Syntax, Type},
    value,
};
use crate::{
    limits,
    script::{self, ElementChange},
    syntax::{Cursor, FaultKind, Place, Result, Token, suggestion},
};

const FIXED_ELEMENTS: &str = "sixhop's sets change only on a reload, so remove it";

/// An element as it was written. The catch-all element has an empty key.
struct Written {
    place: Place,
    element: Element,
}

/// Reads the elements of one set or map.
pub struct SetReader<'a, 't> {
    types: &'a [Type],
    chains: &'a mut Chains<'t>,
    is_map: bool,
    elements: Vec<Written>,
}

impl<'a, 't> SetReader<'a, 't> {
    /// Starts on a set whose key has fields of `types`.
    pub fn new(types: &'a [Type], is_map: bool, chains: &'a mut Chains<'t>) -> Self {
        Self { types, chains, is_map, elements: Vec::new() }
    }

    /// Reads the contents of the braces in a rule.
    pub fn anonymous(mut self, tokens: &[Token], place: Place) -> Result<Set> {
        self.list(tokens, place, self.is_map)?;
        if self.elements.is_empty() {
            return place.invalid("the set is empty: add an element, or use a named set");
        }
        self.finish(None)
    }

    /// Reads a named set, with all the commands that changed its elements.
    pub fn named(mut self, name: &str, set: &script::Set) -> Result<Set> {
        let is_deleted_from = set.changes.iter().any(|it| it.change != ElementChange::Add);
        // For each key that was deleted, the number of elements that had been added before.
        let mut deleted = HashMap::new();
        let mut added = HashSet::new();
        for change in &set.changes {
            let start = self.elements.len();
            let is_added = change.change == ElementChange::Add;
            self.list(&change.tokens, change.place, self.is_map && is_added)?;
            if is_added {
                let new = self.elements[start..].iter().filter(|_| is_deleted_from);
                added.extend(new.map(|it| it.element.key.clone()));
                continue;
            }
            if set.is_auto_merged {
                let advice = "remove the element where it is added";
                return change.place.unsupported("deleting from a set with auto-merge", advice);
            }
            for Written { place, element } in self.elements.drain(start..) {
                let is_missing = !added.remove(&element.key);
                if is_missing && change.change == ElementChange::Delete && !set.is_incomplete {
                    return place.invalid(format!("the set {name} has no such element to delete"));
                }
                deleted.insert(element.key, start);
            }
        }
        let mut position = 0;
        self.elements.retain(|it| {
            position += 1;
            deleted.get(&it.element.key).is_none_or(|&added_before| position > added_before)
        });
        if let Some(state) = set.element_state.as_ref().filter(|_| !self.elements.is_empty()) {
            let what = format!("{} in a set with elements", state.describe());
            return state.place.unsupported(&what, FIXED_ELEMENTS);
        }
        let has_interval = |it: &&Written| it.element.key.iter().any(is_interval);
        if let Some(element) =
            self.elements.iter().find(has_interval).filter(|_| !set.has_intervals)
        {
            return element.place.invalid(format!(
                "this element is a prefix, range or wildcard: add \"flags interval\" to the set {name}"
            ));
        }
        self.finish(Some(name.into()))
    }

    /// Reads elements that commas separate. A list inside the list is flattened.
    fn list(&mut self, tokens: &[Token], place: Place, needs_verdicts: bool) -> Result<()> {
        let mut cursor = Cursor::new(tokens, place);
        loop {
            while cursor.eat("\n") {}
            if cursor.is_at_end() {
                return Ok(());
            }
            let (start, place) = (self.elements.len(), cursor.place());
            let nested = cursor.eat_block();
            match nested {
                Some(block) => self.list(block, place, needs_verdicts && cursor.peek() != ":")?,
                None => {
                    let element =
                        Element { key: self.key(&mut cursor)?, verdict: Verdict::Continue };
                    self.elements.push(Written { place, element });
                }
            }
            skip_options(&mut cursor)?;
            if self.is_map && cursor.eat(":") {
                let verdict = self.chains.verdict(&mut cursor)?;
                self.elements[start..].iter_mut().for_each(|it| it.element.verdict = verdict);
            } else if needs_verdicts && nested.is_none() {
                return cursor.expected("\":\" and a verdict");
            }
            while cursor.eat("\n") {}
            if !cursor.eat(",") && !cursor.is_at_end() {
                return cursor.expected("\",\" between the elements");
            }
        }
    }

    fn key(&self, cursor: &mut Cursor<'_>) -> Result<Vec<Value>> {
        if cursor.eat("*") {
            return Ok(Vec::new());
        }
        let mut key = Vec::with_capacity(self.types.len());
        for &kind in self.types {
            if !key.is_empty() && !cursor.eat(".") {
                return cursor.expected(&format!("\" . \" and {}", kind.what));
            }
            key.push(value::value(cursor, kind)?);
        }
        Ok(key)
    }

    /// Returns the set as IPv6 sees it: without the fields that are the same for every IPv6 packet,
    /// and without the elements that have another value there.
    fn finish(self, name: Option<String>) -> Result<Set> {
        if self.is_map {
            check_for_conflicts(&self.elements)?;
        }
        let mut set = Set { name, ..Set::default() };
        let has_constants = self.types.iter().any(|kind| kind.constant().is_some());
        for Written { mut element, .. } in self.elements {
            if element.key.is_empty() {
                set.catch_all = Some(element.verdict);
                continue;
            }
            let mut applies = true;
            if has_constants {
                let mut constants = self.types.iter().map(|kind| kind.constant());
                element.key.retain(|value| {
                    let Some(constant) = constants.next().flatten() else { return true };
                    applies &= contains(value, constant);
                    false
                });
            }
            set.elements.extend(applies.then_some(element));
        }
        Ok(set)
    }
}

pub fn contains(value: &Value, number: u128) -> bool {
    matches!(*value, Value::Range(first, last) if (first..=last).contains(&number))
}

fn is_interval(value: &Value) -> bool {
    match value {
        Value::Range(first, last) => first != last,
        Value::Name(name) => name.is_wildcard,
    }
}

/// Skips an element's comment and counter, which do not change what it matches.
fn skip_options(cursor: &mut Cursor<'_>) -> Result<()> {
    loop {
        if cursor.eat("comment") {
            cursor.text("a comment")?;
        } else if cursor.eat("counter") {
            cursor.skip_counter_values()?;
        } else if let word @ ("timeout" | "expires" | "limit" | "quota" | "ct" | "last") =
            cursor.peek()
        {
            return cursor.place().unsupported(&format!("{word:?} on an element"), FIXED_ELEMENTS);
        } else {
            return Ok(());
        }
    }
}

/// Fails if a map has two verdicts for one key. Overlaps in concatenations are allowed, as in Linux.
fn check_for_conflicts(elements: &[Written]) -> Result<()> {
    let refuse = |place: Place| {
        place.invalid("this element overlaps one with another verdict: remove one of them")
    };
    let (mut verdicts, mut ranges) = (HashMap::new(), Vec::new());
    for Written { place, element } in elements {
        if let [Value::Range(first, last)] = element.key[..] {
            ranges.push((first, last, element.verdict, *place));
        } else if *verdicts.entry(&element.key).or_insert(element.verdict) != element.verdict {
            return refuse(*place);
        }
    }
    ranges.sort_by_key(|range| range.0);
    let mut furthest: Option<(u128, Verdict, Place)> = None;
    for (first, last, verdict, place) in ranges {
        match furthest {
            Some((end, other, at)) if first <= end && other != verdict => {
                return refuse(place.max(at));
            }
            Some((end, ..)) if last <= end => {}
            _ => furthest = Some((last, verdict, place)),
        }
    }
    Ok(())
}

/// Returns the types of the fields of a named set's key.
pub fn declared_types(name: &str, set: &script::Set, is_inet: bool) -> Result<Vec<Type>> {
    let Some(tokens) = &set.key else {
        return set
            .place
            .invalid(format!("the set {name} has no type: add \"type\" or \"typeof\""));
    };
    let mut cursor = Cursor::new(tokens, set.place);
    let mut types = Vec::new();
    if cursor.eat("typeof") {
        types.extend(operand::key(&mut cursor, is_inet)?.iter().map(|term| term.kind));
    }
    while types.len() < limits::CONCATENATED_FIELDS
        && cursor.eat(if types.is_empty() { "type" } else { "." })
    {
        let (place, word) = (cursor.place(), cursor.text("a type")?);
        match types::OF_SETS.iter().find(|kind| kind.name == &**word) {
            Some(kind) => types.push(*kind),
            None if types::OTHERS.contains(&&**word) => {
                let problem = format!("the set {name} holds {word}, which IPv6 rules cannot match");
                return Err(place.fault(FaultKind::Unsupported, problem + ": use another set"));
            }
            None => {
                let known = types::OF_SETS.iter().map(|kind| kind.name);
                let known = Vec::from_iter(known.chain(types::OTHERS.iter().copied()));
                let advice = suggestion(word, &known, "write one such as \"ipv6_addr\"");
                return place.invalid(format!("{} is not a type: {advice}", quoted(word)));
            }
        }
    }
    if set.is_map {
        cursor.expect(":")?;
        if !cursor.eat("verdict") {
            return cursor.place().unsupported("a map to values", "only verdict maps are");
        }
    }
    cursor.expect_end()?;
    Ok(types)
}

/// Fails unless a key of the types `used` can be looked up in a set of the types `declared`.
pub fn check_types(name: &str, declared: &[Type], used: &[Type], place: Place) -> Result<()> {
    let is_compatible = |(a, b): (&Type, &Type)| a.is_compatible(*b);
    if declared.len() == used.len() && declared.iter().zip(used).all(is_compatible) {
        return Ok(());
    }
    let describe = |types: &[Type]| {
        let name = |kind: &Type| match (kind.name, kind.syntax) {
            ("integer", Syntax::Number) => format!("{}-bit numbers", kind.bits),
            (name, _) => name.into(),
        };
        Vec::from_iter(types.iter().map(name)).join(" . ")
    };
    let (declared, used) = (describe(declared), describe(used));
    place.invalid(format!("the set {name} holds {declared}, but this rule looks up {used}"))
}
