//! The output of `sixhop irdp`: one line of text or JSON for each event.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::net::Ipv4Addr;

use serde::Serialize;
use sixhop_irdp::{Datagram, DefaultRouter, Entry, Message, NEVER_DEFAULT};
use sixhop_proto::time::Instant;

use crate::output::{Format, printable};

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event<'a> {
    Ready { device: &'a str },
    Advertised { destination: Ipv4Addr, lifetime_seconds: u16, addresses: &'a [Entry] },
    Solicited { destination: Ipv4Addr },
    Routers { default: Option<Ipv4Addr>, routers: Vec<RouterEntry> },
    Stopped { discarded: &'a BTreeMap<&'static str, u64> },
}

/// An entry of the default router list.
#[derive(Serialize)]
pub struct RouterEntry {
    #[serde(flatten)]
    pub entry: Entry,
    pub lifetime_seconds: Option<u64>,
}

impl RouterEntry {
    pub fn new(router: &DefaultRouter, now: Instant) -> Self {
        Self { entry: router.entry(), lifetime_seconds: router.expires.left_at(now).seconds() }
    }
}

impl<'a> Event<'a> {
    pub fn sent(datagram: &'a Datagram) -> Self {
        let destination = datagram.destination;
        match &datagram.message {
            Message::Solicitation => Self::Solicited { destination },
            Message::Advertisement { lifetime, entries } => {
                Self::Advertised { destination, lifetime_seconds: *lifetime, addresses: entries }
            }
        }
    }

    /// Prints the event. Discovery continues even if standard output is closed.
    pub fn print(&self, format: Format) {
        let line = match format {
            Format::Text => printable(&self.text()),
            Format::Json => serde_json::to_string(self).expect("every key is a string"),
        };
        let _ = writeln!(io::stdout(), "{line}");
    }

    fn text(&self) -> String {
        match self {
            Self::Ready { device } => format!("sixhop irdp is ready on {device}"),
            Self::Advertised { destination, lifetime_seconds: seconds, addresses } => {
                let addresses = list(addresses.iter().map(|entry| shown(entry, "")));
                format!("advertised to {destination} for {seconds}s: {addresses}")
            }
            Self::Solicited { destination } => format!("solicited at {destination}"),
            Self::Routers { default, routers } => {
                let routers = list(routers.iter().map(|it| match it.lifetime_seconds {
                    Some(seconds) => shown(&it.entry, format_args!(", {seconds}s left")),
                    None => shown(&it.entry, ", configured"),
                }));
                format!("default router: {}; known: {routers}", list(default.iter()))
            }
            Self::Stopped { discarded } => {
                let counts = discarded.iter().map(|(rule, count)| format!("{count} {rule}"));
                format!("stopped; messages discarded: {}", list(counts))
            }
        }
    }
}

pub fn warn(text: impl Display) {
    tracing::warn!("{text}");
}

fn shown(entry: &Entry, more: impl Display) -> String {
    match entry.preference {
        NEVER_DEFAULT => format!("{} (never a default router{more})", entry.address),
        level => format!("{} (preference {level}{more})", entry.address),
    }
}

fn list(items: impl Iterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}
