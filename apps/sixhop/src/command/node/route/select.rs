//! Parses the selectors of `route list`, `route flush` and `route del`.

use anyhow::Result;
use sixhop::report::{RouteKind, RouteOrigin};
use sixhop::{Prefix, RouteFilter};

use crate::command::node::words::Keyword::{Alias, Flag, Unsupported, Value};
use crate::command::node::words::{Keyword, Syntax, Words, choose, parse};
use crate::output::failure::usage_error;
use crate::protocol::tool::ScopedAddress;

pub const LIST_USAGE: &str = "sixhop route list [[root | match] PREFIX] [via ADDRESS] [dev NAME] \
    [metric N] [type TYPE] [origin ORIGIN]";
pub const FLUSH_USAGE: &str = "sixhop route flush (all | [[root | match] PREFIX] [via ADDRESS] \
    [dev NAME] [metric N] [type TYPE])";
pub const DEL_USAGE: &str = "sixhop route del [TYPE] PREFIX [via ADDRESS] [dev NAME] [metric N]";

const CACHE: Keyword =
    Unsupported("`sixhop destination` shows the Destination Cache, which updates itself");
const NOT_STORED: Keyword = Unsupported("sixhop's routes have no such attribute");

const SELECTORS: &[(&str, Keyword)] = &[
    ("to", Value),
    ("exact", Alias("to")),
    ("root", Value),
    ("match", Value),
    ("all", Flag),
    ("via", Value),
    ("dev", Value),
    ("oif", Alias("dev")),
    ("metric", Value),
    ("priority", Alias("metric")),
    ("type", Value),
    ("protocol", Value),
    ("origin", Value),
    ("table", Value),
    ("scope", Value),
    ("cache", CACHE),
    ("cached", Alias("cache")),
    ("cloned", Alias("cache")),
    ("from", NOT_STORED),
    ("src", NOT_STORED),
    ("iif", NOT_STORED),
    ("tos", NOT_STORED),
    ("vrf", NOT_STORED),
];

/// The attributes that Linux ignores when it removes a route, each with its number of values. They
/// appear when a line of `ip route` is pasted after `del`.
const IGNORED_ON_REMOVAL: &[(&str, usize)] = &[
    ("pref", 1),
    ("weight", 1),
    ("mtu", 1),
    ("expires", 1),
    ("hoplimit", 1),
    ("onlink", 0),
    ("linkdown", 0),
    ("dead", 0),
];

/// `unicast` is not here, because it stands for two kinds.
const KINDS: &[(&str, RouteKind)] = &[
    ("gateway", RouteKind::Gateway),
    ("on-link", RouteKind::OnLink),
    ("local", RouteKind::Local),
    ("blackhole", RouteKind::Blackhole),
    ("unreachable", RouteKind::Unreachable),
    ("prohibit", RouteKind::Prohibit),
];

const ORIGINS: &[(&str, RouteOrigin)] = &[
    ("connected", RouteOrigin::Connected),
    ("static", RouteOrigin::Static),
    ("kernel", RouteOrigin::Kernel),
    ("delegated", RouteOrigin::Delegated),
    ("advertised", RouteOrigin::Advertised),
];

/// Parses a selector. `usage` is the synopsis for error messages.
pub fn filter(words: &[String], usage: &'static str) -> Result<RouteFilter> {
    // As in `to root PREFIX` and `via inet6 ADDRESS`, these words add nothing.
    let is_filler = |at: usize| match (&*words[at], words.get(at + 1).map(String::as_str)) {
        ("to", Some("root" | "match" | "exact" | "all")) => true,
        ("inet6", _) => at > 0 && words[at - 1] == "via",
        _ => false,
    };
    let words: Vec<_> =
        (0..words.len()).filter(|&at| !is_filler(at)).map(|at| words[at].clone()).collect();
    let words = Syntax { usage, implied: "to", keywords: SELECTORS }.parse(&words)?;
    if let Some(table) = words.text("table") {
        choose("table", table, &[("main", ()), ("254", ()), ("all", ()), ("0", ())])?;
    }
    if let Some(scope) = words.text("scope") {
        choose("scope", scope, &[("global", ()), ("all", ())])?;
    }
    let via: Option<ScopedAddress> = words.optional("via")?;
    let mut filter = RouteFilter::default();
    filter.prefix = words.text("to").map(prefix).transpose()?;
    filter.within = words.text("root").map(prefix).transpose()?;
    filter.covering = words.text("match").map(prefix).transpose()?;
    filter.via = via.as_ref().map(|via| via.address);
    filter.interface = words.optional("dev")?.or(via.and_then(|via| via.zone));
    filter.metric = words.optional("metric")?;
    filter.kind = words.text("type").map(|name| choose("type", name, KINDS)).transpose()?;
    filter.origin = origin(&words)?;
    Ok(filter)
}

fn prefix(word: &str) -> Result<Prefix> {
    if word.eq_ignore_ascii_case("default") { Ok(Prefix::DEFAULT) } else { parse(word) }
}

fn origin(words: &Words) -> Result<Option<RouteOrigin>> {
    match (words.text("origin"), words.text("protocol")) {
        (Some(name), None) => choose("origin", name, ORIGINS).map(Some),
        (Some(_), Some(_)) => Err(words.error("give either `origin` or `proto`")),
        (None, None | Some("all")) => Ok(None),
        // In Linux, `proto kernel` marks the routes that follow from an interface's addresses.
        (None, Some("kernel")) => Ok(Some(RouteOrigin::Connected)),
        (None, Some("static" | "boot")) => Ok(Some(RouteOrigin::Static)),
        (None, Some("ra")) => Ok(Some(RouteOrigin::Advertised)),
        (None, Some(other)) => Err(usage_error(format!(
            "`proto {other}` is not supported: `origin kernel` selects all routes from routing daemons"
        ))),
    }
}

/// Parses the words of `route del`. Returns one filter for each `nexthop`, or else a single one.
pub fn removals(words: &[String]) -> Result<Vec<RouteFilter>> {
    let mut parts = vec![Vec::new()];
    let mut words = words.iter().skip_while(|word| ["to", "unicast"].contains(&word.as_str()));
    while let Some(word) = words.next() {
        let Some(part) = parts.last_mut() else { break };
        let is_value = part.last().is_some_and(|it: &String| ["dev", "oif"].contains(&&**it));
        match IGNORED_ON_REMOVAL.iter().find(|(name, _)| name == word) {
            _ if is_value => part.push(word.clone()),
            Some((_, values)) => words.by_ref().take(*values).for_each(drop),
            None if word == "nexthop" => parts.push(Vec::new()),
            None => part.push(word.clone()),
        }
    }
    let mut route = parts.remove(0);
    if route.first().is_some_and(|first| KINDS.iter().any(|(name, _)| name == first)) {
        route.insert(0, "type".into());
        // Linux shows the routes that drop packets with `dev lo`.
        if let Some(at) = route.windows(2).position(|pair| pair == ["dev", "lo"]) {
            route.drain(at..at + 2);
        }
    }
    parts.resize(parts.len().max(1), Vec::new());
    let parse_path = |path: &Vec<String>| match filter(&[&route[..], path].concat(), DEL_USAGE)? {
        RouteFilter { prefix: None, .. } => {
            Err(usage_error(format!("`PREFIX` is missing\nUsage: {DEL_USAGE}")))
        }
        filter => Ok(filter),
    };
    parts.iter().map(parse_path).collect()
}
