//! `route add`, `route change` and `route append`. The node parses the route, as a line of a route
//! file. These commands only expand `ip`'s abbreviations and look for an existing route.

use anyhow::{Result, ensure};
use sixhop::RouteFilter;
use sixhop::report::{Route, RouteOrigin};

use crate::command::node::Remote;
use crate::command::node::words::parse;
use crate::output::failure::usage_error;
use crate::protocol::Request;

/// The metric of a route that names none, as in Linux.
const DEFAULT_METRIC: u32 = 1024;
const TYPES: [&str; 4] = ["unicast", "blackhole", "unreachable", "prohibit"];

/// The spellings of `ip` that a route file lacks: a keyword, its shortest abbreviation, and its
/// replacement.
const SPELLINGS: &[(&str, usize, &str)] = &[
    ("metric", 1, "metric"),
    ("priority", 3, "metric"),
    ("preference", 5, "metric"),
    ("protocol", 3, "proto"),
    ("table", 2, "table"),
    ("scope", 2, "scope"),
    ("oif", 3, "dev"),
    ("blackhole", 2, "blackhole"),
    ("unreachable", 3, "unreachable"),
    ("prohibit", 4, "prohibit"),
];

/// Returns `words` in the syntax of a route file.
fn normalize(words: &[String]) -> Vec<&str> {
    let mut line: Vec<&str> = Vec::new();
    // One argument may hold several words, as in `sixhop route add "$line"`.
    for word in words.iter().flat_map(|word| word.split_whitespace()) {
        let is_name = line.last().is_some_and(|last| ["dev", "proto"].contains(last));
        let spelling = SPELLINGS
            .iter()
            .find(|(name, least, _)| word.len() >= *least && name.starts_with(word));
        match spelling {
            _ if is_name => line.push(word),
            Some((.., replacement)) => line.push(replacement),
            None if word == "to" && line.len() <= 1 => {}
            None => line.push(word),
        }
    }
    line
}

pub fn add(node: &Remote, words: &[String]) -> Result<()> {
    send(node, normalize(words).join(" "))
}

pub fn change(node: &Remote, words: &[String]) -> Result<()> {
    let line = normalize(words);
    let problem = "there is no static route with this prefix and metric: use `sixhop route add`";
    ensure!(existing(node, &line)?.is_some(), problem);
    send(node, with_metric(&line).join(" "))
}

/// In Linux, appending an IPv6 route with an existing metric adds a path to that route.
pub fn append(node: &Remote, words: &[String]) -> Result<()> {
    let line = normalize(words);
    let mut text = with_metric(&line).join(" ");
    if let Some(route) = existing(node, &line)? {
        ensure!(
            !route.paths.is_empty() && line.iter().any(|word| ["via", "dev"].contains(word)),
            "{} already has a route with this metric, and only paths can be combined: give the new \
             route another metric",
            route.prefix
        );
        for path in &route.paths {
            let via = path.via.map(|via| format!(" via {via}")).unwrap_or_default();
            text += &format!(" nexthop{via} dev {} weight {}", path.interface, path.weight);
        }
        let kept = [("mtu", route.mtu.map(u64::from)), ("expires", route.expires_seconds)];
        for (keyword, value) in kept.into_iter().filter(|(keyword, _)| !line.contains(keyword)) {
            text.extend(value.map(|value| format!(" {keyword} {value}")));
        }
    }
    send(node, text)
}

/// Makes the default metric explicit, because a route without a metric would also replace the
/// routes with lower ones.
fn with_metric<'a>(line: &[&'a str]) -> Vec<&'a str> {
    let default: &[&str] = if line.contains(&"metric") { &[] } else { &["metric", "1024"] };
    [line, default].concat()
}

/// Returns the static route with the prefix and the metric of `line`.
fn existing(node: &Remote, line: &[&str]) -> Result<Option<Route>> {
    let prefix = line.iter().find(|word| !TYPES.contains(word));
    let prefix = prefix.ok_or_else(|| usage_error("the route has no prefix"))?;
    let metric = line.windows(2).find(|pair| pair[0] == "metric").map(|pair| parse(pair[1]));
    let mut filter = RouteFilter::default();
    filter.prefix = Some(parse(if *prefix == "default" { "::/0" } else { prefix })?);
    filter.metric = Some(metric.transpose()?.unwrap_or(DEFAULT_METRIC));
    filter.origin = Some(RouteOrigin::Static);
    let routes: Vec<Route> = node.client.request(&Request::Routes { after: None, filter })?;
    Ok(routes.into_iter().next())
}

fn send(node: &Remote, line: String) -> Result<()> {
    let warnings: Vec<String> = node.client.request(&Request::AddRoute { line })?;
    super::print_warnings(&warnings);
    node.print_nothing()
}
