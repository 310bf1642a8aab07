//! Tables, chains and sets as a file declares them.

use std::{
    collections::{HashMap, VecDeque},
    rc::Rc,
};

use sixhop_filter::model::{Hook, Policy};
use sixhop_text::quoted;

use crate::syntax::{Fault, FaultKind, Place, Result, Token, name_suggestion};

/// A table's address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    Ip,
    Ip6,
    Inet,
    Arp,
    Bridge,
    Netdev,
}

impl Family {
    pub const KEYWORDS: [(&str, Self); 6] = [
        ("ip", Self::Ip),
        ("ip6", Self::Ip6),
        ("inet", Self::Inet),
        ("arp", Self::Arp),
        ("bridge", Self::Bridge),
        ("netdev", Self::Netdev),
    ];

    pub fn keyword(self) -> &'static str {
        Self::KEYWORDS[self as usize].0
    }

    /// Returns whether no IPv6 packet passes a table of this family.
    pub fn is_ipv4(self) -> bool {
        matches!(self, Self::Ip | Self::Arp)
    }
}

/// A table. One of an IPv4 family has only its name.
pub struct Table {
    pub family: Family,
    pub name: Rc<str>,
    /// The number of tables and chains that were declared before this table.
    pub position: usize,
    pub is_dormant: bool,
    pub chains: Named<Chain>,
    /// The sets and the maps.
    pub sets: Named<Set>,
    pub counters: Named<()>,
    /// The limits, each with its tokens from `rate` on.
    pub limits: Named<Rc<[Token]>>,
}

/// A chain.
#[derive(Default)]
pub struct Chain {
    /// The place of the hook, or else of the first declaration.
    pub place: Place,
    pub attachment: Option<Attachment>,
    /// The number of tables and chains that were declared before this chain.
    pub position: usize,
    pub policy: Option<(Policy, Place)>,
    pub rules: VecDeque<Rule>,
}

/// The hook of a base chain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attachment {
    /// A chain of the type `filter` or `route`, with its priority. The two types differ only after
    /// statements that sixhop refuses.
    Filter(Hook, i32),
    /// A chain of the type `nat`.
    Nat,
    /// A chain on `ingress` or `egress`, or in a bridge table.
    LinkLayer,
}

/// A rule.
#[derive(Clone)]
pub struct Rule {
    pub place: Place,
    /// The rule as it was written.
    pub text: String,
    pub tokens: Rc<[Token]>,
}

/// A named set or map.
#[derive(Default)]
pub struct Set {
    pub place: Place,
    pub is_map: bool,
    /// The statement that starts with `type` or `typeof`.
    pub key: Option<Rc<[Token]>>,
    pub has_intervals: bool,
    pub is_auto_merged: bool,
    /// A statement that would make each element change with time or traffic.
    pub element_state: Option<Token>,
    /// The additions and deletions of elements, in order.
    pub changes: Vec<Elements>,
    /// Whether elements are missing because of an error that has been reported.
    pub is_incomplete: bool,
}

/// A list of elements that a command adds to a set or removes from it.
pub struct Elements {
    pub change: ElementChange,
    pub place: Place,
    pub tokens: Rc<[Token]>,
}

/// What a command does with its [`Elements`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ElementChange {
    Add,
    Delete,
    /// Deletes those that exist.
    Destroy,
}

/// Objects of one kind by their names, which remember the order of their declaration.
pub struct Named<T> {
    objects: HashMap<Rc<str>, (usize, T)>,
    declared: usize,
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self { objects: HashMap::new(), declared: 0 }
    }
}

impl<T> Named<T> {
    pub fn contains(&self, name: &str) -> bool {
        self.objects.contains_key(name)
    }

    pub fn find(&self, name: &str) -> Option<&T> {
        self.objects.get(name).map(|it| &it.1)
    }

    /// Returns the object called `name`, which `new` makes if there is none.
    pub fn declare(&mut self, name: &Rc<str>, new: impl FnOnce() -> T) -> &mut T {
        self.declared += 1;
        &mut self.objects.entry(name.clone()).or_insert_with(|| (self.declared, new())).1
    }

    /// Returns the object called `name`. `what` is its kind, for the error if there is none.
    pub fn get(&self, what: &str, name: &str, place: Place) -> Result<&T> {
        self.find(name).ok_or_else(|| self.unknown(what, name, place))
    }

    /// Like [`Self::get`].
    pub fn get_mut(&mut self, what: &str, name: &str, place: Place) -> Result<&mut T> {
        self.get(what, name, place)?;
        Ok(&mut self.objects.get_mut(name).expect("the object was just found").1)
    }

    pub fn remove(&mut self, name: &str) {
        self.objects.remove(name);
    }

    /// Gives the object `old` the name `new`, which is not in use.
    pub fn rename(&mut self, old: &str, new: &Rc<str>) {
        if let Some(object) = self.objects.remove(old) {
            self.objects.insert(new.clone(), object);
        }
    }

    /// Returns the objects in the order of their declaration.
    pub fn in_order(&self) -> Vec<(&Rc<str>, &T)> {
        let mut objects = Vec::from_iter(&self.objects);
        objects.sort_by_key(|(_, (position, _))| position);
        objects.into_iter().map(|(name, (_, object))| (name, object)).collect()
    }

    pub fn values_mut(&mut self) -> impl ExactSizeIterator<Item = &mut T> {
        self.objects.values_mut().map(|it| &mut it.1)
    }

    pub fn into_values(self) -> impl Iterator<Item = T> {
        self.objects.into_values().map(|it| it.1)
    }

    fn unknown(&self, what: &str, name: &str, place: Place) -> Fault {
        let advice = name_suggestion(name, self.objects.keys(), "declare it first");
        place.fault(FaultKind::Invalid, format!("there is no {what} {}: {advice}", quoted(name)))
    }
}
