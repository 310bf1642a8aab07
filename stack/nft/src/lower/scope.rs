//! The objects of a table that its rules refer to.

use std::{
    collections::{HashMap, HashSet},
    rc::Rc,
};

use sixhop_filter::model::{Limit, Set};

use super::{
    chains::Chains,
    set::{SetReader, check_types, declared_types},
    statement,
    types::Type,
    unsupported,
};
use crate::{
    script::{self, Family, Table},
    syntax::{Cursor, FaultKind, Place, Result},
};

/// A table's chains, and the sets, counters and limits that its translated rules have used so far.
pub struct Scope<'t> {
    pub table: &'t Table,
    pub chains: Chains<'t>,
    pub sets: Vec<Set>,
    pub counters: Vec<String>,
    pub limits: Vec<(String, Limit)>,
    /// The types and the index of each named set that has been read, or its error.
    named_sets: HashMap<Rc<str>, Result<(Vec<Type>, usize)>>,
    counter_indexes: HashMap<Rc<str>, usize>,
    limit_indexes: HashMap<Rc<str>, usize>,
    /// The sets that rules add to or delete from, which includes rules for IPv4.
    dynamic_sets: HashSet<&'t str>,
}

impl<'t> Scope<'t> {
    pub fn new(table: &'t Table) -> Self {
        let chains = Chains::new(table);
        let rules = chains.declared.iter().flat_map(|it| &it.1.rules);
        let dynamic_sets = rules.flat_map(|rule| rule.tokens.windows(3)).filter_map(|words| {
            let words = [0, 1, 2].map(|index| words[index].keyword());
            matches!(words, ["add" | "update" | "delete", "@", _]).then_some(words[2])
        });
        Self {
            dynamic_sets: dynamic_sets.collect(),
            table,
            chains,
            sets: Vec::new(),
            counters: Vec::new(),
            limits: Vec::new(),
            named_sets: HashMap::new(),
            counter_indexes: HashMap::new(),
            limit_indexes: HashMap::new(),
        }
    }

    /// Returns whether the table sees IPv4 as well as IPv6.
    pub fn is_inet(&self) -> bool {
        self.table.family != Family::Ip6
    }

    pub fn add_set(&mut self, set: Set) -> usize {
        self.sets.push(set);
        self.sets.len() - 1
    }

    /// Reads a set or a verdict map in a rule, which is a list in braces or `@` and a name. Returns
    /// its index.
    pub fn set(&mut self, cursor: &mut Cursor<'_>, types: &[Type], is_map: bool) -> Result<usize> {
        let place = cursor.place();
        if let Some(block) = cursor.eat_block() {
            let set = SetReader::new(types, is_map, &mut self.chains).anonymous(block, place)?;
            return Ok(self.add_set(set));
        }
        if !cursor.eat("@") {
            return cursor.expected("elements in braces, or \"@\" and the name of a set");
        }
        let name = cursor.text("the name of a set")?;
        let set = self.table.sets.get(if is_map { "map" } else { "set" }, name, place)?;
        if is_map && !set.is_map {
            return place.invalid(format!("{name} is a set, but vmap needs a verdict map"));
        }
        if self.dynamic_sets.contains(&**name) {
            return unsupported::feature(place, "set");
        }
        if !self.named_sets.contains_key(name) {
            let outcome = self.read_named_set(name, set);
            let outcome = outcome.map(|(types, set)| (types, self.add_set(set)));
            self.named_sets.insert(name.clone(), outcome);
        }
        let (declared, index) = self.named_sets[name].as_ref().map_err(Clone::clone)?;
        check_types(name, declared, types, place)?;
        Ok(*index)
    }

    fn read_named_set(&mut self, name: &str, set: &script::Set) -> Result<(Vec<Type>, Set)> {
        let types = declared_types(name, set, self.is_inet())?;
        let set = SetReader::new(&types, set.is_map, &mut self.chains).named(name, set)?;
        Ok((types, set))
    }

    /// Fails if a set that no IPv6 rule uses has an error that nft would report too.
    pub fn check_unused_set(&mut self, name: &str, set: &script::Set) -> Result<()> {
        if self.named_sets.contains_key(name) {
            return Ok(());
        }
        match self.read_named_set(name, set) {
            Err(fault) if fault.kind != FaultKind::Unsupported => Err(fault),
            _ => Ok(()),
        }
    }

    /// Reads the name of a counter, and returns its index.
    pub fn counter(&mut self, cursor: &mut Cursor<'_>) -> Result<usize> {
        let (name, place) = object_name(cursor, "counter")?;
        self.table.counters.get("counter", name, place)?;
        Ok(*self.counter_indexes.entry(name.clone()).or_insert_with(|| {
            self.counters.push(name.to_string());
            self.counters.len() - 1
        }))
    }

    /// Reads the name of a limit, and returns its index.
    pub fn limit(&mut self, cursor: &mut Cursor<'_>) -> Result<usize> {
        let (name, place) = object_name(cursor, "limit")?;
        let mut rate = Cursor::new(self.table.limits.get("limit", name, place)?, place);
        let limit = statement::limit(&mut rate)?;
        rate.expect_end()?;
        Ok(*self.limit_indexes.entry(name.clone()).or_insert_with(|| {
            self.limits.push((name.to_string(), limit));
            self.limits.len() - 1
        }))
    }
}

fn object_name<'a>(cursor: &mut Cursor<'a>, object: &str) -> Result<(&'a Rc<str>, Place)> {
    let place = cursor.place();
    if cursor.starts_map() {
        let what = format!("a {object} from a map");
        return place.unsupported(&what, &format!("write one rule for each {object}"));
    }
    Ok((cursor.text(&format!("the name of a {object}"))?, place))
}
