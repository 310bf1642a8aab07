//! `sixhop traceroute`, modeled on Linux's `traceroute -I`.

use std::collections::HashMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::{Args, value_parser};
use serde_json::{Value, json};

use super::probes::{Event, Probes};
use super::{milliseconds, resolve, seconds};
use crate::client::Client;
use crate::output::failure::{usage_error, with_status_2};
use crate::output::{Format, print};
use crate::protocol::tool::{Echo, Outcome, ScopedAddress, ServerMessage, Tool};

const PACKET_BYTES: u16 = 80;
/// The length of the IPv6 header and the echo header.
const HEADERS: u16 = 48;
/// The number of probes in flight, so that the timeouts of silent routers overlap.
const WINDOW: usize = 16;

#[derive(Debug, Args)]
#[command(args_override_self = true)]
pub struct Options {
    /// A name or an address, such as fe80::1%lan
    destination: String,
    /// The highest hop limit to try
    #[arg(short, long, value_name = "HOPS", default_value_t = 30, value_parser = value_parser!(u8).range(1..))]
    max_hops: u8,
    /// The hop limit to start with
    #[arg(short, long, value_name = "HOPS", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    first: u8,
    /// The number of probes for each hop
    #[arg(short, long, value_name = "COUNT", default_value_t = 3, value_parser = value_parser!(u8).range(1..=10))]
    queries: u8,
    /// How long to wait for each answer
    #[arg(short, long, value_name = "SECONDS", default_value = "5", value_parser = longest_wait)]
    wait: Duration,
    /// Do not look up names
    #[arg(short)]
    numeric: bool,
    /// Has no effect, because probes are always Echo Requests
    #[arg(short = 'I', long = "icmp")]
    _icmp: bool,
    /// Has no effect, because sixhop always uses IPv6
    #[arg(short = '6')]
    _ipv6: bool,
}

/// Parses `-w`. Linux's traceroute also accepts factors that shorten the wait, as in `5,3,10`.
fn longest_wait(text: &str) -> Result<Duration, &'static str> {
    seconds(text.split_once(',').map_or(text, |(longest, _)| longest))
}

pub fn traceroute(options: &Options, client: &Client, format: Format) -> Result<()> {
    let Options { destination, first, max_hops, .. } = options;
    if first > max_hops {
        return Err(usage_error(format!("the first hop, {first}, is past the last, {max_hops}")));
    }
    let host = resolve(client, destination).map_err(with_status_2)?.remove(0);
    let probes = Probes::open(client, &host, None, PACKET_BYTES - HEADERS)?;
    let mut trace = Trace { options, probes, sent: Vec::new() };
    let mut names = Names { client: (!options.numeric).then_some(client), known: HashMap::new() };
    if format == Format::Text {
        print(&format!(
            "traceroute to {destination} ({host}), {max_hops} hops max, {PACKET_BYTES} byte packets\n"
        ))?;
    }
    let (mut hops, mut reached) = (Vec::new(), false);
    for hop in *first..=*max_hops {
        let answers = trace.answers_of(hop)?;
        match format {
            Format::Text => print(&line(hop, &answers, &mut names))?,
            Format::Json => hops.push(as_json(hop, &answers, &mut names)),
        }
        let outcomes = || answers.iter().flatten().map(|echo| echo.outcome);
        reached = outcomes().any(|outcome| matches!(outcome, Outcome::Reply { .. }));
        if outcomes().any(ends_the_path) {
            break;
        }
    }
    let address = host.to_string();
    let all =
        json!({ "destination": destination, "address": address, "reached": reached, "hops": hops });
    format.print(&all, String::new)
}

struct Trace<'a> {
    options: &'a Options,
    probes: Probes,
    /// The probes, indexed by sequence number.
    sent: Vec<Probe>,
}

struct Probe {
    deadline: Instant,
    answer: Option<Echo>,
}

impl Trace<'_> {
    /// Waits until each probe of a hop is answered or overdue.
    fn answers_of(&mut self, hop: u8) -> Result<Vec<Option<Echo>>> {
        let queries = usize::from(self.options.queries);
        let start = usize::from(hop - self.options.first) * queries;
        for number in start..start + queries {
            self.send_up_to(number + WINDOW)?;
            while self.sent[number].answer.is_none() {
                let deadline = self.sent[number].deadline;
                match self.probes.next(Some(deadline), None)? {
                    Event::Echo(echo) => {
                        if let Some(probe) = self.sent.get_mut(usize::from(echo.sequence)) {
                            probe.answer.get_or_insert(echo);
                        }
                    }
                    Event::Unsent(why) => bail!("cannot send: {why}"),
                    _ if Instant::now() >= deadline => break,
                    _ => {}
                }
            }
        }
        Ok(self.sent[start..start + queries].iter().map(|probe| probe.answer.clone()).collect())
    }

    fn send_up_to(&mut self, end: usize) -> Result<()> {
        let Options { first, max_hops, queries, wait, .. } = *self.options;
        let total = (usize::from(max_hops - first) + 1) * usize::from(queries);
        for number in self.sent.len()..end.min(total) {
            let hop = first + (number / usize::from(queries)) as u8;
            self.probes.send(number as u16, Some(hop))?;
            self.sent.push(Probe { deadline: Instant::now() + wait, answer: None });
        }
        Ok(())
    }
}

fn ends_the_path(outcome: Outcome) -> bool {
    !matches!(outcome, Outcome::TimeExceeded { .. })
}

fn mark(outcome: Outcome) -> Option<String> {
    Some(match outcome {
        Outcome::Reply { .. } | Outcome::TimeExceeded { .. } => return None,
        Outcome::Unreachable { code: 0 } => "!N".into(),
        Outcome::Unreachable { code: 1 } => "!X".into(),
        Outcome::Unreachable { code: 2 | 3 } => "!H".into(),
        Outcome::Unreachable { code } => format!("!<{code}>"),
        Outcome::TooBig { mtu } => format!("!F-{mtu}"),
        Outcome::ParameterProblem { code } => format!("!<4-{code}>"),
    })
}

/// Formats one hop. A router is named only if it differs from the one that answered before.
fn line(hop: u8, answers: &[Option<Echo>], names: &mut Names) -> String {
    let (mut line, mut last) = (format!("{hop:2} "), None);
    for answer in answers {
        let Some(Echo { from, round_trip, outcome, .. }) = answer else {
            line += " *";
            continue;
        };
        if last.replace(from) != Some(from) {
            line += &match names.client {
                Some(_) => format!(" {} ({from})", names.of(from).unwrap_or(from.to_string())),
                None => format!(" {from}"),
            };
        }
        line += &format!("  {:.3} ms", milliseconds(*round_trip));
        line.extend(mark(*outcome).map(|mark| format!(" {mark}")));
    }
    line + "\n"
}

fn as_json(hop: u8, answers: &[Option<Echo>], names: &mut Names) -> Value {
    let probe = |answer: &Option<Echo>| {
        let Echo { from, round_trip, outcome, .. } = answer.as_ref()?;
        Some(json!({
            "from": from.to_string(), "name": names.of(from),
            "milliseconds": milliseconds(*round_trip), "mark": mark(*outcome),
        }))
    };
    json!({ "hop": hop, "probes": answers.iter().map(probe).collect::<Vec<_>>() })
}

/// A cache of reverse lookups.
struct Names<'a> {
    /// `None` if names are not wanted.
    client: Option<&'a Client>,
    known: HashMap<Ipv6Addr, Option<String>>,
}

impl Names<'_> {
    fn of(&mut self, &ScopedAddress { address, .. }: &ScopedAddress) -> Option<String> {
        let look_up = || match self.client?.open(Tool::ReverseLookup { address }).ok()?.message() {
            Ok(ServerMessage::Name(name)) => Some(name),
            _ => None,
        };
        self.known.entry(address).or_insert_with(look_up).clone()
    }
}
