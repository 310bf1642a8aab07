//! The words of one route: `[TYPE] PREFIX [KEYWORD [VALUE]]... [nexthop [KEYWORD [VALUE]]...]...`.

use std::{cmp::Reverse, fmt::Display, ops::RangeInclusive, str::FromStr};

use sixhop_proto::{
    config::{InterfaceId, Preference},
    route::{MAX_PATHS, Path, Target},
    wire::Prefix,
};

use super::interfaces::{Interfaces, check_destination};
use sixhop_text::{did_you_mean, nearest, quoted};

/// What Linux gives a route that names no metric.
const DEFAULT_METRIC: u32 = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Unicast,
    Blackhole,
    Unreachable,
    Prohibit,
    /// One that the kernel keeps for its own addresses and links, as sixhop does by itself.
    PassedOver,
}

const KINDS: &[(&str, Kind)] = &[
    ("unicast", Kind::Unicast),
    ("blackhole", Kind::Blackhole),
    ("unreachable", Kind::Unreachable),
    ("prohibit", Kind::Prohibit),
    // No table comes after the main one, so Linux too answers "no route".
    ("throw", Kind::Unreachable),
    ("local", Kind::PassedOver),
    ("anycast", Kind::PassedOver),
    ("multicast", Kind::PassedOver),
];

/// The same, as `ip -N` prints them.
const NUMBERED_KINDS: &[(&str, Kind)] = &[
    ("1", Kind::Unicast),
    ("2", Kind::PassedOver),
    ("4", Kind::PassedOver),
    ("5", Kind::PassedOver),
    ("6", Kind::Blackhole),
    ("7", Kind::Unreachable),
    ("8", Kind::Prohibit),
    ("9", Kind::Unreachable),
];

#[derive(Clone, Copy)]
enum Keyword {
    Via,
    Dev,
    Weight,
    Metric,
    Pref,
    NextHop,
    From,
    Table,
    Encap,
    /// Names a next-hop object, whose paths `ip` normally prints too.
    Object,
    /// Begins the details that `ip -d` adds, which repeat what the route says.
    Details,
    /// Has a value, perhaps after `lock`, that changes nothing in where a packet is forwarded.
    Remark,
    /// Has no value, and changes nothing either.
    Flag,
}

#[rustfmt::skip]
const KEYWORDS: &[(&str, Keyword)] = {
    use Keyword::*;
    &[
        ("via", Via), ("dev", Dev), ("proto", Remark), ("metric", Metric), ("pref", Pref),
        ("weight", Weight), ("nexthop", NextHop), ("from", From), ("table", Table), ("encap", Encap),
        ("nh_info", Details), ("protocol", Remark), ("scope", Remark), ("src", Remark),
        ("expires", Remark),
        ("nhid", Object), ("error", Remark), ("realm", Remark), ("realms", Remark), ("mtu", Remark),
        ("hoplimit", Remark), ("advmss", Remark), ("window", Remark), ("rtt", Remark),
        ("rttvar", Remark), ("rto_min", Remark), ("ssthresh", Remark), ("cwnd", Remark),
        ("initcwnd", Remark), ("initrwnd", Remark), ("reordering", Remark), ("features", Remark),
        ("quickack", Remark), ("congctl", Remark), ("fastopen_no_cookie", Remark),
        ("onlink", Flag), ("linkdown", Flag), ("dead", Flag), ("pervasive", Flag), ("notify", Flag),
        ("offload", Flag), ("trap", Flag), ("rt_offload", Flag), ("rt_trap", Flag),
        ("rt_offload_failed", Flag), ("unresolved", Flag), ("tcp_usec_ts", Flag),
    ]
};

const PREFERENCES: &[(&str, Preference)] =
    &[("medium", Preference::Medium), ("low", Preference::Low), ("high", Preference::High)];

fn look_up<T: Copy>(word: &str, table: &[(&str, T)]) -> Option<T> {
    table.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|&(_, meaning)| meaning)
}

/// The word of `table` that `word` is a slip for.
fn slip_for<T>(word: &str, table: &[(&'static str, T)]) -> Option<&'static str> {
    let names: Vec<_> = table.iter().map(|&(name, _)| name).collect();
    nearest(word, &names).filter(|&(slips, _)| slips <= 2).map(|(_, name)| name)
}

/// The words of a line.
pub struct Words<'a> {
    next: Option<&'a str>,
    rest: &'a str,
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

    fn next(&mut self) -> Option<&'a str> {
        // `ip -o` prints a backslash in place of a line break.
        let is_gap = |character: char| character.is_whitespace() || character == '\\';
        let rest = self.rest.trim_start_matches(is_gap);
        let (word, rest) = rest.split_at(rest.find(is_gap).unwrap_or(rest.len()));
        self.rest = rest;
        std::mem::replace(&mut self.next, Some(word).filter(|word| !word.is_empty()))
    }

    /// Takes every word up to the next path, and its `nexthop`.
    pub fn skip_details(&mut self) {
        while !self.take("nexthop") && self.next().is_some() {}
    }

    /// Takes the next word if it is `keyword`.
    pub fn take(&mut self, keyword: &str) -> bool {
        self.next.is_some_and(|word| word.eq_ignore_ascii_case(keyword)) && self.next().is_some()
    }

    fn value_of(&mut self, keyword: &str) -> Result<&'a str, String> {
        self.next().ok_or_else(|| format!("nothing follows {keyword:?}: add its value"))
    }

    fn number_of<T>(&mut self, keyword: &str, range: RangeInclusive<T>) -> Result<T, String>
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

/// What stands before the first `nexthop`, or after one.
#[derive(Default)]
struct Hop<'a> {
    via: Option<&'a str>,
    dev: Option<&'a str>,
    weight: Option<u16>,
}

/// Of the routes for a prefix, those of the least rank are used.
pub type Rank = (u32, Reverse<Preference>);

/// A route to which `nexthop` lines may still add.
pub struct Draft {
    pub prefix: Prefix,
    kind: Kind,
    metric: Option<u32>,
    preference: Option<Preference>,
    paths: Vec<Path>,
    on_link: Option<InterfaceId>,
    has_object: bool,
}

impl Draft {
    pub fn parse(mut words: Words<'_>, interfaces: Interfaces) -> Result<Self, String> {
        let first = words.next().ok_or("the route is empty: write PREFIX via ADDRESS dev NAME")?;
        let (mut kind, prefix) =
            match look_up(first, KINDS).or_else(|| look_up(first, NUMBERED_KINDS)) {
                Some(kind) => (kind, parse_prefix(words.value_of(first)?)?),
                None => (Kind::Unicast, parse_prefix(first)?),
            };
        if check_destination(prefix).is_err() {
            kind = Kind::PassedOver;
        }
        let mut draft = Self {
            prefix,
            kind,
            metric: None,
            preference: None,
            paths: Vec::new(),
            on_link: None,
            has_object: false,
        };
        draft.next_hops(words, interfaces)?;
        Ok(draft)
    }

    /// Reads the rest of a line: one hop, and another after each `nexthop`.
    pub fn next_hops(&mut self, mut words: Words, interfaces: Interfaces) -> Result<(), String> {
        while self.kind != Kind::PassedOver && !words.is_empty() {
            let hop = self.read_hop(&mut words)?;
            self.add_hop(hop, interfaces)?;
        }
        Ok(())
    }

    fn read_hop<'a>(&mut self, words: &mut Words<'a>) -> Result<Hop<'a>, String> {
        let mut hop = Hop::default();
        while let Some(word) = words.next() {
            let is_repeated = match look_up(word, KEYWORDS).ok_or_else(|| unknown(word))? {
                Keyword::NextHop => break,
                Keyword::Details => {
                    words.skip_details();
                    break;
                }
                Keyword::Via => {
                    words.take("inet6");
                    hop.via.replace(words.value_of(word)?).is_some()
                }
                Keyword::Dev => hop.dev.replace(words.value_of(word)?).is_some(),
                Keyword::Weight => hop.weight.replace(words.number_of(word, 1..=256)?).is_some(),
                Keyword::Metric => {
                    self.metric.replace(words.number_of(word, 0..=u32::MAX)?).is_some()
                }
                Keyword::Pref => {
                    self.preference.replace(parse_preference(words.value_of(word)?)?).is_some()
                }
                Keyword::From if ["all", "default", "::/0"].iter().any(|w| words.take(w)) => false,
                Keyword::From => return Err(unsupported("routes by source address (\"from\")")),
                Keyword::Table if words.take("main") || words.take("254") => false,
                Keyword::Table => return Err(unsupported("tables other than \"main\"")),
                Keyword::Encap => return Err(unsupported("tunnels (\"encap\")")),
                Keyword::Remark => {
                    words.take("lock");
                    check_remark(word, words.value_of(word)?)?;
                    false
                }
                Keyword::Object => {
                    check_remark(word, words.value_of(word)?)?;
                    self.has_object = true;
                    false
                }
                Keyword::Flag => false,
            };
            if is_repeated {
                return Err(format!(
                    "{word:?} is given twice: keep one, or put \"nexthop\" before each path"
                ));
            }
        }
        Ok(hop)
    }

    fn add_hop(&mut self, hop: Hop<'_>, interfaces: Interfaces) -> Result<(), String> {
        let is_first = self.paths.is_empty() && self.on_link.is_none();
        match (self.kind, hop.via, hop.dev) {
            (Kind::Unicast, Some(_), _) if self.paths.len() == MAX_PATHS => {
                return Err(too_many_paths(self.prefix));
            }
            (Kind::Unicast, Some(gateway), dev) if self.on_link.is_none() => {
                let interface = dev.map(|name| interfaces.named(name)).transpose()?;
                let path = interfaces.path(gateway, interface)?;
                self.paths.push(Path { weight: hop.weight.unwrap_or(1), ..path });
            }
            // Linux answers "no route" for what it is told to forward to its loopback device.
            (Kind::Unicast, None, Some("lo")) if is_first && !interfaces.0.contains(&"lo") => {
                self.kind = Kind::Unreachable;
            }
            (Kind::Unicast, None, Some(name)) if is_first => {
                self.on_link = Some(interfaces.named(name)?);
            }
            (Kind::Unicast, Some(_), _) | (Kind::Unicast, None, Some(_)) => {
                return Err("each of several paths needs a gateway: add \"via ADDRESS\"".into());
            }
            (_, Some(_), _) => {
                return Err("a route that drops packets has no gateway: remove \"via\"".into());
            }
            (_, None, _) => {}
        }
        Ok(())
    }

    pub fn rank(&self) -> Rank {
        (self.metric.unwrap_or(DEFAULT_METRIC), Reverse(self.preference.unwrap_or_default()))
    }

    /// What the route does, or `None` if it is passed over.
    pub fn into_target(self) -> Result<Option<Target>, String> {
        Ok(Some(match (self.kind, self.on_link) {
            (Kind::PassedOver, _) => return Ok(None),
            (Kind::Blackhole, _) => Target::Blackhole,
            (Kind::Unreachable, _) => Target::Unreachable,
            (Kind::Prohibit, _) => Target::Prohibit,
            (Kind::Unicast, Some(interface)) => Target::OnLink(interface),
            (Kind::Unicast, None) if self.paths.is_empty() && self.has_object => {
                return Err("the paths of this \"nhid\" are not shown: run `sysctl \
                            net.ipv4.nexthop_compat_mode=1`, and print the routes again"
                    .into());
            }
            (Kind::Unicast, None) if self.paths.is_empty() => {
                let prefix = self.prefix;
                return Err(format!(
                    "{prefix} leads nowhere: add \"via ADDRESS dev NAME\", or \"dev NAME\" if it \
                     is on-link"
                ));
            }
            (Kind::Unicast, None) => via(self.prefix, self.paths)?,
        }))
    }
}

/// The target with these paths. A gateway that is named twice keeps its first weight.
pub fn via(prefix: Prefix, mut paths: Vec<Path>) -> Result<Target, String> {
    paths.sort_by_key(|path| (path.interface, path.gateway));
    paths.dedup_by_key(|path| (path.interface, path.gateway));
    if paths.len() > MAX_PATHS {
        return Err(too_many_paths(prefix));
    }
    Ok(Target::Via(paths.into()))
}

fn parse_prefix(word: &str) -> Result<Prefix, String> {
    /// Longer than any prefix, and short enough to be repeated in a message.
    const LONGEST: usize = 80;
    let word = &word[..word.floor_char_boundary(LONGEST)];
    word.parse::<Prefix>().map_err(|error| match slip_for(word, KINDS) {
        _ if word.eq_ignore_ascii_case("nexthop") => {
            "\"nexthop\" follows no route: put a line with the prefix before it".into()
        }
        _ if word == "[" || word.starts_with("[{") => {
            "this is JSON: run `ip -6 route` without -j".into()
        }
        Some(kind) => format!("{word:?} is not a type of route: did you mean {kind:?}?"),
        None => error.to_string(),
    })
}

fn parse_preference(word: &str) -> Result<Preference, String> {
    look_up(word, PREFERENCES).ok_or_else(|| {
        let fix = did_you_mean(word, &["low", "medium", "high"]);
        format!("{} is not a preference: {fix}", quoted(word))
    })
}

/// A remark that has lost its value must not swallow a word that matters.
fn check_remark(keyword: &str, value: &str) -> Result<(), String> {
    match ["via", "nexthop"].iter().any(|word| word.eq_ignore_ascii_case(value)) {
        true => Err(format!("{keyword:?} has no value before {value:?}: add one")),
        false => Ok(()),
    }
}

fn unknown(word: &str) -> String {
    let fix = match slip_for(word, KEYWORDS) {
        Some(keyword) => format!("did you mean {keyword:?}?"),
        None => "write PREFIX via ADDRESS dev NAME".into(),
    };
    format!("{} is not a keyword of a route: {fix}", quoted(word))
}

fn unsupported(what: &str) -> String {
    format!("sixhop has no {what}: leave this route out")
}

fn too_many_paths(prefix: Prefix) -> String {
    format!("{prefix} has more than {MAX_PATHS} paths: leave some out")
}
