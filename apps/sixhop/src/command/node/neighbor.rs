//! `sixhop neighbor`.

use std::net::Ipv6Addr;

use anyhow::{Context, Result};
use clap::Subcommand;
use sixhop::report::{Neighbor, NeighborState};

use super::Remote;
use super::words::Keyword::{Alias, Flag, List, Unsupported, Value};
use super::words::{Keyword, Syntax, Words, choose};
use crate::command::observe::{WatchOptions, watch_neighbors};
use crate::output;
use crate::output::failure::usage_error;
use crate::protocol::{NeighborSelector, Request};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// List the neighbors (the default)
    #[command(alias = "show", override_usage = LIST_USAGE)]
    List {
        /// Conditions that a neighbor must meet, as in `ip neighbor show`
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Show one neighbor
    #[command(override_usage = GET_USAGE)]
    Get {
        /// The neighbor's address, and `dev NAME`
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Add or replace a static neighbor, which is never probed or evicted
    #[command(alias = "replace", override_usage = ADD.usage)]
    Add {
        /// The neighbor's address, `lladdr MAC` and `dev NAME`, in any order
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Make an existing neighbor static, or change its MAC address
    #[command(override_usage = CHANGE_USAGE)]
    Change {
        /// The neighbor's address, `dev NAME`, and `lladdr MAC` if that changes
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove a neighbor, static or learned
    #[command(alias = "delete", override_usage = DEL_USAGE)]
    Del {
        /// The neighbor's address, and `dev NAME`
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove the learned neighbors. Static ones stay, unless `nud` selects them
    #[command(override_usage = FLUSH_USAGE)]
    Flush {
        /// Conditions that a neighbor must meet, as for `list`
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Show each change of a neighbor as it happens, with its cause
    #[command(alias = "monitor")]
    Watch(WatchOptions),
}

const LIST_USAGE: &str = "sixhop neighbor list [PREFIX] [dev NAME] [nud STATE]...";
const FLUSH_USAGE: &str = "sixhop neighbor flush [PREFIX] [dev NAME] [nud STATE]...";
const GET_USAGE: &str = "sixhop neighbor get ADDRESS dev NAME";
const CHANGE_USAGE: &str = "sixhop neighbor change ADDRESS [lladdr MAC] dev NAME";
const DEL_USAGE: &str = "sixhop neighbor del ADDRESS dev NAME";
const PROXY: Keyword = Unsupported("use the interface's `proxy` key in the configuration");
const NO_SUCH_FLAG: Keyword = Unsupported("sixhop's neighbors have no such attribute");

const SELECTORS: &[(&str, Keyword)] = &[
    ("to", Value),
    ("dev", Value),
    ("nud", List),
    ("all", Flag),
    ("proxy", PROXY),
    ("unused", NO_SUCH_FLAG),
    ("vrf", NO_SUCH_FLAG),
    ("master", NO_SUCH_FLAG),
];

const ADD: Syntax = Syntax {
    usage: "sixhop neighbor add ADDRESS lladdr MAC dev NAME [nud permanent]",
    implied: "to",
    keywords: &[
        ("to", Value),
        ("dev", Value),
        ("lladdr", Value),
        ("mac", Alias("lladdr")),
        ("nud", Value),
        ("proxy", PROXY),
        ("router", Unsupported("a static neighbor can be a gateway without it")),
        ("extern_learn", NO_SUCH_FLAG),
        ("managed", NO_SUCH_FLAG),
        ("use", NO_SUCH_FLAG),
    ],
};

/// The states by `ip`'s names. sixhop removes a failed entry at once, so none is ever `failed`.
const STATES: &[(&str, &[NeighborState])] = {
    use NeighborState::*;
    &[
        ("permanent", &[Static]),
        ("static", &[Static]),
        ("noarp", &[Static]),
        ("reachable", &[Reachable]),
        ("stale", &[Stale]),
        ("delay", &[Delay]),
        ("probe", &[Probe]),
        ("incomplete", &[Incomplete]),
        ("failed", &[]),
        ("none", &[]),
        ("all", &[Static, Reachable, Stale, Delay, Probe, Incomplete]),
    ]
};

pub fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List { words: Vec::new() }) {
        Action::List { words } => {
            let neighbors = select(node, &selector(&words, LIST_USAGE)?)?;
            node.note_missing_statistics("neighbor");
            node.print(&neighbors, || output::neighbors(&neighbors))
        }
        Action::Get { words } => {
            let neighbor = find(node, &Syntax { usage: GET_USAGE, ..ADD }.parse(&words)?)?;
            node.print(&neighbor, || output::neighbors(std::slice::from_ref(&neighbor)))
        }
        Action::Add { words } => {
            let words = ADD.parse(&words)?;
            require_permanent(&words)?;
            let ((address, interface), mac) =
                (key(&words)?, words.required("lladdr", "lladdr MAC")?);
            node.change(Request::AddNeighbor { interface, address, mac })
        }
        Action::Change { words } => {
            let words = Syntax { usage: CHANGE_USAGE, ..ADD }.parse(&words)?;
            require_permanent(&words)?;
            let new_mac = words.optional("lladdr")?;
            let Neighbor { interface, address, mac, .. } = find(node, &words)?;
            let unresolved = || format!("{address} is not resolved yet: add `lladdr MAC`");
            let mac = new_mac.or(mac).with_context(unresolved)?;
            node.change(Request::AddNeighbor { interface, address, mac })
        }
        Action::Del { words } => {
            let (address, interface) = key(&Syntax { usage: DEL_USAGE, ..ADD }.parse(&words)?)?;
            node.change(Request::RemoveNeighbor { interface, address })
        }
        Action::Flush { words } => {
            let request = Request::FlushNeighbors(selector(&words, FLUSH_USAGE)?);
            node.print_count("flushed", node.client.request(&request)?, "neighbor")
        }
        Action::Watch(options) => watch_neighbors(options, node.client, node.format),
    }
}

fn key(words: &Words) -> Result<(Ipv6Addr, String)> {
    Ok((words.required("to", "ADDRESS")?, words.required("dev", "dev NAME")?))
}

fn require_permanent(words: &Words) -> Result<()> {
    match words.text("nud") {
        Some(name) if choose("nud", name, STATES)? != [NeighborState::Static] => {
            let problem = "is not supported: a neighbor that is added by hand is always permanent";
            Err(usage_error(format!("`nud {name}` {problem}")))
        }
        _ => Ok(()),
    }
}

fn selector(words: &[String], usage: &'static str) -> Result<NeighborSelector> {
    let words = Syntax { usage, implied: "to", keywords: SELECTORS }.parse(words)?;
    let states = words.all("nud").map(|name| choose("nud", name, STATES));
    let states = states.collect::<Result<Vec<_>>>()?.concat();
    Ok(NeighborSelector {
        interface: words.optional("dev")?,
        prefix: words.optional("to")?,
        states: words.has("nud").then_some(states),
    })
}

fn select(node: &Remote, selector: &NeighborSelector) -> Result<Vec<Neighbor>> {
    if let Some(name) = &selector.interface {
        node.interfaces(Some(name))?;
    }
    let mut neighbors: Vec<Neighbor> = node.client.request(&Request::Neighbors)?;
    neighbors.retain(|neighbor| selector.matches(neighbor));
    Ok(neighbors)
}

fn find(node: &Remote, words: &Words) -> Result<Neighbor> {
    let (address, name) = key(words)?;
    let selector = NeighborSelector { interface: Some(name.clone()), ..Default::default() };
    let found = select(node, &selector)?.into_iter().find(|it| it.address == address);
    found.with_context(|| format!("{name} has no neighbor {address}"))
}
