//! The output of `ping`. JSON is one object, whose answers are printed as they arrive.

use std::net::Ipv6Addr;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::json;

use super::Options;
use super::statistics::{RoundTrips, Statistics};
use crate::command::tools::milliseconds;
use crate::output::{Format, print};
use crate::protocol::tool::{Echo, Outcome, ScopedAddress};

/// The length of an echo message's header.
const HEADER: usize = 8;

pub struct Report<'a> {
    options: &'a Options,
    host: ScopedAddress,
    format: Format,
    is_first: bool,
}

impl<'a> Report<'a> {
    pub fn start(
        options: &'a Options,
        host: ScopedAddress,
        source: &ScopedAddress,
        format: Format,
    ) -> Result<Self> {
        let Options { destination, size, .. } = options;
        print(&match format {
            Format::Text => {
                let from = options.from.as_ref().map(|from| {
                    let interface = if from.contains(':') { "" } else { from };
                    format!("from {source} {interface}: ")
                });
                let from = from.unwrap_or_default();
                format!("PING {destination} ({host}) {from}{size} data bytes\n")
            }
            Format::Json => format!(
                r#"{{"destination":{},"address":{},"source":{},"size":{size},"answers":["#,
                json!(destination),
                json!(host.to_string()),
                json!(source.to_string()),
            ),
        })?;
        Ok(Self { options, host, format, is_first: true })
    }

    pub fn echo(&mut self, echo: &Echo, is_duplicate: bool) -> Result<()> {
        let separator = if std::mem::take(&mut self.is_first) { "" } else { "," };
        match self.format {
            _ if self.options.quiet => Ok(()),
            Format::Json => print(&format!("{separator}\n{}", as_json(echo, is_duplicate))),
            Format::Text if self.options.timestamps => {
                let now = now();
                let line = self.line(echo, is_duplicate);
                print(&format!("[{}.{:06}] {line}\n", now.as_secs(), now.subsec_micros()))
            }
            Format::Text => print(&(self.line(echo, is_duplicate) + "\n")),
        }
    }

    fn line(&self, echo: &Echo, is_duplicate: bool) -> String {
        let name = &self.options.destination;
        let is_name = name.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_err());
        let from = match is_name && !self.options.numeric && echo.from == self.host {
            true => format!("{name} ({})", echo.from),
            false => echo.from.to_string(),
        };
        let Outcome::Reply { size, hop_limit, intact } = echo.outcome else {
            return format!(
                "From {from} icmp_seq={} {}",
                echo.sequence,
                icmp_error_text(echo.outcome)
            );
        };
        let time = milliseconds(echo.round_trip);
        let places = [0.9995, 9.995, 99.95].into_iter().filter(|&limit| time < limit).count();
        // Several replies to a multicast request are normal.
        let duplicate =
            if is_duplicate && !self.host.address.is_multicast() { " (DUP!)" } else { "" };
        format!(
            "{} bytes from {from}: icmp_seq={} ttl={hop_limit} time={time:.places$} ms{duplicate}{}",
            HEADER + size,
            echo.sequence,
            if intact { "" } else { " (wrong data)" },
        )
    }

    pub fn finish(self, statistics: &Statistics) -> Result<()> {
        let Statistics { transmitted, received, duplicates, damaged, errors, .. } = *statistics;
        let (loss, time) = (statistics.loss_percent(), statistics.span.as_millis() as u64);
        if self.format == Format::Json {
            let totals = json!({
                "transmitted": transmitted, "received": received, "duplicates": duplicates,
                "corrupted": damaged, "errors": errors, "loss_percent": loss,
                "elapsed_milliseconds": time, "round_trip_milliseconds": statistics.round_trips(),
            });
            return print(&format!("\n],\"statistics\":{totals}}}\n"));
        }
        let extras = [(duplicates, "duplicates"), (damaged, "corrupted"), (errors, "errors")];
        let extras = extras.iter().filter(|(count, _)| *count > 0);
        let extras: String = extras.map(|(count, what)| format!(", +{count} {what}")).collect();
        let times = statistics.round_trips().map(|RoundTrips { min, avg, max, mdev }| {
            format!("rtt min/avg/max/mdev = {min:.3}/{avg:.3}/{max:.3}/{mdev:.3} ms")
        });
        print(&format!(
            "\n--- {} ping statistics ---\n{transmitted} packets transmitted, {received} received\
             {extras}, {loss}% packet loss, time {time}ms\n{}\n",
            self.options.destination,
            times.unwrap_or_default(),
        ))
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn as_json(echo: &Echo, is_duplicate: bool) -> serde_json::Value {
    let mut answer = json!({
        "sequence": echo.sequence,
        "from": echo.from.to_string(),
        "milliseconds": milliseconds(echo.round_trip),
    });
    if let Outcome::Reply { size, hop_limit, intact } = echo.outcome {
        answer["bytes"] = json!(HEADER + size);
        answer["hop_limit"] = json!(hop_limit);
        answer["duplicate"] = json!(is_duplicate);
        answer["corrupted"] = json!(!intact);
    } else {
        answer["error"] = json!(icmp_error_text(echo.outcome));
    }
    answer
}

/// Returns the text for an ICMPv6 error (RFC 4443 §3), in the words of iputils that scripts expect.
fn icmp_error_text(outcome: Outcome) -> String {
    let reason = |reasons: &[&str], code: u8| {
        reasons.get(usize::from(code)).map_or(format!("Unknown code {code}"), |it| it.to_string())
    };
    match outcome {
        Outcome::Reply { .. } => String::new(),
        Outcome::Unreachable { code } => {
            let reasons = [
                "No route",
                "Administratively prohibited",
                "Beyond scope of source address",
                "Address unreachable",
                "Port unreachable",
                "Source address failed ingress/egress policy",
                "Reject route to destination",
            ];
            format!("Destination unreachable: {}", reason(&reasons, code))
        }
        Outcome::TooBig { mtu } => format!("Packet too big: mtu={mtu}"),
        Outcome::TimeExceeded { code } => {
            format!("Time exceeded: {}", reason(&["Hop limit", "Defragmentation failure"], code))
        }
        Outcome::ParameterProblem { code } => {
            let reasons = ["Wrong header field", "Unknown header", "Unknown option"];
            format!("Parameter problem: {}", reason(&reasons, code))
        }
    }
}
