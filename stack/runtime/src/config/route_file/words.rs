//! The words of a route, and what each keyword of `ip route` means to sixhop.

use std::{fmt::Display, ops::RangeInclusive, str::FromStr};

use sixhop_text::{nearest, quoted};

/// The type of a route, which stands before its prefix.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Unicast,
    Blackhole,
    Unreachable,
    Prohibit,
    /// A local, anycast or multicast route. sixhop derives these from its interfaces.
    Derived,
}

pub const KINDS: &[(&str, Kind)] = &[
    ("unicast", Kind::Unicast),
    ("blackhole", Kind::Blackhole),
    ("unreachable", Kind::Unreachable),
    ("prohibit", Kind::Prohibit),
    // No table is consulted after the main one, so Linux also answers "no route".
    ("throw", Kind::Unreachable),
    ("local", Kind::Derived),
    ("anycast", Kind::Derived),
    ("multicast", Kind::Derived),
];

/// The types as `ip -N` prints them.
pub const NUMBERED_KINDS: &[(&str, Kind)] = &[
    ("1", Kind::Unicast),
    ("2", Kind::Derived),
    ("4", Kind::Derived),
    ("5", Kind::Derived),
    ("6", Kind::Blackhole),
    ("7", Kind::Unreachable),
    ("8", Kind::Prohibit),
    ("9", Kind::Unreachable),
];

#[derive(Clone, Copy)]
pub enum Keyword {
    Via,
    Dev,
    Weight,
    Metric,
    Pref,
    Mtu,
    Expires,
    NextHop,
    From,
    Table,
    Encap,
    /// Names a next-hop object, whose paths `ip` normally prints too.
    Object,
    /// Begins the details that `ip -d` adds, which repeat the route.
    Details,
    /// Has a value that only describes the route.
    Remark,
    /// Has a value, perhaps after `lock`, that Linux obeys and sixhop does not.
    Ignored,
    /// Has no value, and only describes the route's state.
    Flag,
}

#[rustfmt::skip]
pub const KEYWORDS: &[(&str, Keyword)] = {
    use Keyword::*;
    &[
        ("via", Via), ("dev", Dev), ("proto", Remark), ("metric", Metric), ("pref", Pref),
        ("weight", Weight), ("nexthop", NextHop), ("mtu", Mtu), ("expires", Expires),
        ("from", From), ("table", Table), ("encap", Encap), ("nh_info", Details), ("nhid", Object),
        ("protocol", Remark), ("scope", Remark), ("error", Remark),
        ("src", Ignored), ("realm", Ignored), ("realms", Ignored), ("hoplimit", Ignored),
        ("advmss", Ignored), ("window", Ignored), ("rtt", Ignored), ("rttvar", Ignored),
        ("rto_min", Ignored), ("ssthresh", Ignored), ("cwnd", Ignored), ("initcwnd", Ignored),
        ("initrwnd", Ignored), ("reordering", Ignored), ("features", Ignored),
        ("quickack", Ignored), ("congctl", Ignored), ("fastopen_no_cookie", Ignored),
        ("onlink", Flag), ("linkdown", Flag), ("dead", Flag), ("pervasive", Flag), ("notify", Flag),
        ("offload", Flag), ("trap", Flag), ("rt_offload", Flag), ("rt_trap", Flag),
        ("rt_offload_failed", Flag), ("unresolved", Flag), ("tcp_usec_ts", Flag),
    ]
};

/// Returns the entry of `table` for `word`, in any letter case.
pub fn look_up<T: Copy>(word: &str, table: &[(&'static str, T)]) -> Option<(&'static str, T)> {
    table.iter().copied().find(|(name, _)| name.eq_ignore_ascii_case(word))
}

/// Returns the word of `table` that `word` is probably a misspelling of.
pub fn correction<T>(word: &str, table: &[(&'static str, T)]) -> Option<&'static str> {
    let names: Vec<_> = table.iter().map(|&(name, _)| name).collect();
    nearest(word, &names).filter(|&(distance, _)| distance <= 2).map(|(_, name)| name)
}

/// The words of a line.
#[derive(Clone)]
pub struct Words<'a> {
    next: Option<&'a str>,
    rest: &'a str,
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        // `ip -o` prints a backslash in place of a line break.
        let is_gap = |character: char| character.is_whitespace() || character == '\\';
        let rest = self.rest.trim_start_matches(is_gap);
        let (word, rest) = rest.split_at(rest.find(is_gap).unwrap_or(rest.len()));
        self.rest = rest;
        std::mem::replace(&mut self.next, Some(word).filter(|word| !word.is_empty()))
    }
}

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        let mut words = Self { next: None, rest: line };
        words.next();
        words
    }

    pub fn is_empty(&self) -> bool {
        self.next.is_none()
    }

    fn is_at(&self, keywords: &[&str]) -> bool {
        self.next.is_some_and(|word| keywords.iter().any(|it| it.eq_ignore_ascii_case(word)))
    }

    /// Skips the words before the first of `keywords`.
    pub fn skip_to(&mut self, keywords: &[&str]) {
        while !self.is_at(keywords) && self.next().is_some() {}
    }

    /// Skips the words before the next path, and its `nexthop`.
    pub fn skip_details(&mut self) {
        self.skip_to(&["nexthop"]);
        self.next();
    }

    /// Consumes the next word if it is one of `keywords`, and returns whether it was.
    pub fn eat(&mut self, keywords: &[&str]) -> bool {
        self.is_at(keywords) && self.next().is_some()
    }

    pub fn value_of(&mut self, keyword: &str) -> Result<&'a str, String> {
        self.next().ok_or_else(|| format!("nothing follows {keyword:?}: add its value"))
    }

    /// Like [`Self::value_of`], for a keyword whose value may follow `lock` and may be any word.
    /// If the value is missing, this does not swallow a word that matters.
    pub fn setting_of(&mut self, keyword: &str) -> Result<&'a str, String> {
        self.eat(&["lock"]);
        let is_missing = self.is_at(&["via", "nexthop"]);
        match self.value_of(keyword)? {
            word if is_missing => Err(format!("{keyword:?} has no value before {word:?}: add one")),
            value => Ok(value),
        }
    }

    pub fn number_of<T>(&mut self, keyword: &str, range: RangeInclusive<T>) -> Result<T, String>
    where
        T: FromStr + PartialOrd + Display,
    {
        let value = self.value_of(keyword)?;
        value.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            let (value, least, most) = (quoted(value), range.start(), range.end());
            format!("{value} is not a {keyword}: write a number from {least} to {most}")
        })
    }
}
