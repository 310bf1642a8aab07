//! `sixhop interface`, which is also `sixhop link`.

use anyhow::{Result, bail};
use clap::Subcommand;
use sixhop::report::Interface;

use super::Remote;
use super::words::Keyword::{Alias, Flag, Unsupported, Value};
use super::words::{Keyword, Syntax};
use crate::output;
use crate::protocol::Request;

#[derive(Debug, Subcommand)]
pub enum Action {
    /// List the interfaces (the default)
    #[command(alias = "show", override_usage = LIST.usage)]
    List {
        /// An interface, or `up` for those whose link is up
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Change an interface's link-local address
    #[command(override_usage = SET.usage)]
    Set {
        /// The interface, and `link-local ADDRESS`
        #[arg(required = true)]
        words: Vec<String>,
    },
}

const NO_GROUPS: Keyword = Unsupported("sixhop has no groups or types of interfaces");
const CONFIGURED: Keyword = Unsupported("change the configuration, and run `sixhop reload`");

const LIST: Syntax = Syntax {
    usage: "sixhop interface list [[dev] NAME] [up]",
    implied: "dev",
    keywords: &[
        ("dev", Value),
        ("up", Flag),
        ("type", NO_GROUPS),
        ("group", NO_GROUPS),
        ("master", NO_GROUPS),
        ("vrf", NO_GROUPS),
    ],
};

const SET: Syntax = Syntax {
    usage: "sixhop interface set [dev] NAME link-local ADDRESS",
    implied: "dev",
    keywords: &[
        ("dev", Value),
        ("link-local", Value),
        ("up", Flag),
        ("down", Unsupported("an interface follows its device, so set the device down")),
        ("mtu", CONFIGURED),
        ("address", CONFIGURED),
        ("lladdr", Alias("address")),
        ("name", CONFIGURED),
        ("master", NO_GROUPS),
    ],
};

pub fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List { words: Vec::new() }) {
        Action::List { words } => list(node, &words),
        Action::Set { mut words } => {
            // In this form the name may be any word, even a keyword.
            if words.len() == 3 && words[1] == "link-local" {
                words.insert(0, "dev".into());
            }
            set(node, &words)
        }
    }
}

fn list(node: &Remote, words: &[String]) -> Result<()> {
    let words = LIST.parse(words)?;
    let mut interfaces = node.interfaces(words.text("dev"))?;
    interfaces.retain(|it| it.up || !words.has("up"));
    let text: fn(&[Interface]) -> String = match node.style.brief && !node.style.statistics {
        true => output::interfaces_briefly,
        false => output::interfaces,
    };
    node.print(&interfaces, || text(&interfaces))
}

fn set(node: &Remote, words: &[String]) -> Result<()> {
    let words = SET.parse(words)?;
    let interface: String = words.required("dev", "NAME")?;
    if words.has("up") && node.interfaces(Some(&interface))?.iter().any(|it| !it.up) {
        bail!("{interface} is down, and follows its device: check the device's state and carrier");
    }
    if words.has("up") && !words.has("link-local") {
        return node.print_nothing();
    }
    let address = words.required("link-local", "link-local ADDRESS")?;
    node.change(Request::SetLinkLocal { interface, address })
}
