//! `sixhop address`.

use std::net::Ipv6Addr;

use anyhow::{Result, ensure};
use clap::Subcommand;
use sixhop::report::{Address, AddressOrigin, AddressState};
use sixhop::{InterfaceAddress, Prefix};
use sixhop_proto::wire::address::scope;

use super::Remote;
use super::words::Keyword::{Alias, Flag, Unsupported, Value};
use super::words::{Keyword, Syntax, Words, choose, parse};
use crate::output::failure::usage_error;
use crate::output::{self, print_stderr};
use crate::protocol::Request;

#[derive(Debug, Subcommand)]
pub enum Action {
    /// List the addresses (the default)
    #[command(alias = "show", override_usage = LIST_USAGE)]
    List {
        /// Conditions that an address must meet, as in `ip address show`
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Add an address, and make its prefix on-link
    #[command(alias = "replace", override_usage = ADD.usage)]
    Add {
        /// The address with its prefix length, `dev NAME`, and `nodad` to use it at once
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Like `add`, but only for an address that the interface already has
    #[command(override_usage = "sixhop address change ADDRESS/LENGTH dev NAME")]
    Change {
        /// The address with its prefix length, and `dev NAME`
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove an address
    #[command(alias = "delete", override_usage = DEL_USAGE)]
    Del {
        /// The address, and `dev NAME`
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove the static and autoconfigured addresses that match
    #[command(override_usage = FLUSH_USAGE)]
    Flush {
        /// Conditions that an address must meet, as for `list`
        #[arg(value_name = "SELECTOR", required = true)]
        words: Vec<String>,
    },
}

const LIST_USAGE: &str =
    "sixhop address list [[dev] NAME] [to PREFIX] [scope SCOPE] [up] [FLAG]...";
const FLUSH_USAGE: &str = "sixhop address flush [[dev] NAME] [to PREFIX] [scope SCOPE] [FLAG]...";
const DEL_USAGE: &str = "sixhop address del ADDRESS[/LENGTH] dev NAME";
const NO_SUCH_FLAG: Keyword = Unsupported("sixhop's addresses have no such attribute");

const SELECTORS: &[(&str, Keyword)] = &[
    ("dev", Value),
    ("to", Value),
    ("scope", Value),
    ("up", Flag),
    ("permanent", Flag),
    ("dynamic", Flag),
    ("temporary", Flag),
    ("secondary", Alias("temporary")),
    ("primary", Flag),
    ("optimistic", Flag),
    ("tentative", Flag),
    ("not-tentative", Flag),
    ("deprecated", Flag),
    ("not-deprecated", Flag),
    ("dadfailed", Flag),
    ("not-dadfailed", Flag),
    ("label", NO_SUCH_FLAG),
    ("mngtmpaddr", NO_SUCH_FLAG),
    ("noprefixroute", NO_SUCH_FLAG),
    ("type", NO_SUCH_FLAG),
    ("master", NO_SUCH_FLAG),
    ("vrf", NO_SUCH_FLAG),
];

const ADD: Syntax = Syntax {
    usage: "sixhop address add ADDRESS[/LENGTH] dev NAME [nodad]",
    implied: "local",
    keywords: &[
        ("local", Value),
        ("dev", Value),
        ("nodad", Flag),
        ("scope", Value),
        ("valid_lft", Value),
        ("preferred_lft", Value),
        ("noprefixroute", Unsupported("give the address the length /128 instead")),
        ("peer", Unsupported("add the address, and then `sixhop route add PEER dev NAME`")),
        ("anycast", Unsupported("use the interface's `anycast` key in the configuration")),
        ("optimistic", Unsupported("use `nodad` for an address that must work at once")),
        ("metric", NO_SUCH_FLAG),
        ("label", NO_SUCH_FLAG),
        ("broadcast", NO_SUCH_FLAG),
        ("home", NO_SUCH_FLAG),
        ("mngtmpaddr", NO_SUCH_FLAG),
        ("autojoin", NO_SUCH_FLAG),
    ],
};

/// The scopes of RFC 4291 §2.7, by the names that `ip` has for them.
const SCOPES: &[(&str, u8)] = &[("global", 14), ("site", 5), ("link", 2), ("host", 1)];

pub fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List { words: Vec::new() }) {
        Action::List { words } => {
            let addresses = select(node, &words, LIST_USAGE)?;
            node.note_missing_statistics("address");
            node.print(&addresses, || output::addresses(&addresses))
        }
        Action::Add { words } => node.change(addition(&ADD.parse(&words)?)?),
        Action::Change { words } => {
            let words = ADD.parse(&words)?;
            let ((address, interface), request) = (operands(&words)?, addition(&words)?);
            let (address, present) = (address.address(), select(node, &[], LIST_USAGE)?);
            let exists =
                present.iter().any(|it| it.address == address && it.interface == interface);
            ensure!(exists, "{interface} has no address {address}: use `sixhop address add`");
            node.change(request)
        }
        Action::Del { words } => {
            let (address, interface) =
                operands(&Syntax { usage: DEL_USAGE, ..ADD }.parse(&words)?)?;
            node.change(Request::RemoveAddress { interface, address: address.address() })
        }
        Action::Flush { words } => flush(node, &words),
    }
}

/// Returns the address and the interface. As in `ip`, an address without a length is a /128.
fn operands(words: &Words) -> Result<(InterfaceAddress, String)> {
    let text: String = words.required("local", "ADDRESS")?;
    let address = match text.parse::<Ipv6Addr>() {
        Ok(_) => parse(&format!("{text}/128"))?,
        Err(_) => parse(&text)?,
    };
    Ok((address, words.required("dev", "dev NAME")?))
}

fn addition(words: &Words) -> Result<Request> {
    let (address, interface) = operands(words)?;
    for keyword in ["valid_lft", "preferred_lft"] {
        if let Some(lifetime) = words.text(keyword).filter(|lifetime| *lifetime != "forever") {
            let problem = "is not supported: a static address lasts until it is removed";
            return Err(usage_error(format!("`{keyword} {lifetime}` {problem}")));
        }
    }
    if let Some(name) = words.text("scope")
        && choose("scope", name, SCOPES)? != scope(address.address())
    {
        return Err(usage_error(format!("{} does not have the scope {name}", address.address())));
    }
    if let Some(bare) = words.text("local").filter(|text| !text.contains('/')) {
        print_stderr(&format!(
            "sixhop: adding {bare}/128: write {bare}/64 to make its prefix on-link"
        ));
    }
    Ok(Request::AddAddress { interface, address, skip_dad: words.has("nodad") })
}

/// Returns the node's addresses that meet all the conditions in `words`.
fn select(node: &Remote, words: &[String], usage: &'static str) -> Result<Vec<Address>> {
    let words = Syntax { usage, implied: "dev", keywords: SELECTORS }.parse(words)?;
    let prefix: Option<Prefix> = words.optional("to")?;
    let wanted_scope = words.text("scope").map(|it| choose("scope", it, SCOPES)).transpose()?;
    let mut interfaces = node.interfaces(words.text("dev"))?;
    interfaces.retain(|it| it.up || !words.has("up"));
    let names: std::collections::HashSet<_> = interfaces.iter().map(|it| &it.name).collect();

    let mut addresses: Vec<Address> = node.client.request(&Request::Addresses)?;
    addresses.retain(|it| {
        let is_dynamic = matches!(it.origin, AddressOrigin::Slaac | AddressOrigin::Temporary)
            || it.valid_seconds.is_some();
        let flags = [
            ("dynamic", "permanent", is_dynamic),
            ("temporary", "primary", it.origin == AddressOrigin::Temporary),
            ("optimistic", "", it.state == AddressState::Optimistic),
            ("tentative", "not-tentative", it.state == AddressState::Tentative),
            ("deprecated", "not-deprecated", it.state == AddressState::Deprecated),
            ("dadfailed", "not-dadfailed", it.state == AddressState::Duplicate),
        ];
        (names.contains(&it.interface) || !(words.has("dev") || words.has("up")))
            && prefix.is_none_or(|prefix| prefix.contains(it.address))
            && wanted_scope.is_none_or(|wanted| scope(it.address) == wanted)
            && flags
                .iter()
                .all(|&(set, unset, is_set)| !words.has(if is_set { unset } else { set }))
    });
    Ok(addresses)
}

fn flush(node: &Remote, words: &[String]) -> Result<()> {
    let mut count = 0;
    for Address { interface, address, origin, .. } in select(node, words, FLUSH_USAGE)? {
        match origin {
            AddressOrigin::LinkLocal => {
                print_stderr(&format!(
                    "sixhop: {interface} keeps its link-local address {address}"
                ));
            }
            // These follow from the other addresses and from the configuration.
            AddressOrigin::Anycast => {}
            _ => {
                node.client.request::<()>(&Request::RemoveAddress { interface, address })?;
                count += 1;
            }
        }
    }
    let noun = if count == 1 { "address" } else { "addresses" };
    node.print(&serde_json::json!({ "flushed": count }), || format!("flushed {count} {noun}\n"))
}
