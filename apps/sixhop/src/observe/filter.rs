//! The options by which `trace` and `capture` choose packets.

use anyhow::{Context, Result};
use clap::{Args, ValueEnum, builder::PossibleValuesParser};
use serde::{Deserialize, Serialize};
use sixhop::Prefix;
use sixhop_proto::Stack;
use sixhop_proto::counters::DropReason;
use sixhop_proto::observe::{self, CaptureFilter, Drops};
use sixhop_proto::wire::ipv6::protocol;

use super::interface_id;

#[derive(Debug, Args, Serialize, Deserialize)]
#[command(next_help_heading = "Filter (a packet must meet all that are given)")]
pub struct FilterOptions {
    /// It comes in or leaves by this interface
    #[arg(short, long, value_name = "NAME")]
    interface: Option<String>,
    /// It comes in, or it leaves
    #[arg(long)]
    direction: Option<Direction>,
    /// Its source is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["source", "src"])]
    from: Option<Prefix>,
    /// Its destination is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["destination", "dst"])]
    to: Option<Prefix>,
    /// Its source, its destination or its Neighbor Discovery target is this
    #[arg(short, long, value_name = "PREFIX", aliases = ["host", "prefix"])]
    address: Option<Prefix>,
    /// Its upper layer is tcp, udp, icmp, nd (Neighbor Discovery), or has this number
    #[arg(long, value_parser = parse_protocol)]
    protocol: Option<Protocol>,
    /// Either of its TCP or UDP ports is this
    #[arg(short, long)]
    port: Option<u16>,
    /// The node itself made it
    #[arg(long)]
    own: bool,
    /// It is dropped
    #[arg(long)]
    dropped: bool,
    /// It is dropped for this reason, as `sixhop counters` names it
    #[arg(long, hide_possible_values = true)]
    #[arg(value_parser = PossibleValuesParser::new(DropReason::ALL.iter().map(|it| it.name())))]
    reason: Option<String>,
}

#[derive(Debug, Clone, Copy, ValueEnum, Serialize, Deserialize)]
enum Direction {
    In,
    Out,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
enum Protocol {
    Number(u8),
    Nd,
}

fn parse_protocol(text: &str) -> Result<Protocol, &'static str> {
    match text.eq_ignore_ascii_case("nd") {
        true => Ok(Protocol::Nd),
        false => protocol_number(text)
            .map(Protocol::Number)
            .map_err(|_| "write tcp, udp, icmp, nd or a number up to 255"),
    }
}

pub fn protocol_number(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "tcp" => Ok(protocol::TCP),
        "udp" => Ok(protocol::UDP),
        "icmp" | "icmp6" | "icmpv6" => Ok(protocol::ICMP),
        number => number.parse().map_err(|_| "write tcp, udp, icmp or a number up to 255"),
    }
}

impl FilterOptions {
    pub fn resolve(&self, stack: &Stack) -> Result<CaptureFilter> {
        let reason = self.reason.as_deref().map(|name| {
            let known = DropReason::ALL.iter().find(|reason| reason.name() == name);
            known.copied().with_context(|| format!("the node knows no reason {name:?}"))
        });
        Ok(CaptureFilter {
            interface: self.interface.as_ref().map(|name| interface_id(stack, name)).transpose()?,
            direction: self.direction.map(|direction| match direction {
                Direction::In => observe::Direction::In,
                Direction::Out => observe::Direction::Out,
            }),
            own: self.own,
            source: self.from,
            destination: self.to,
            address: self.address,
            protocol: self.protocol.map(|protocol| match protocol {
                Protocol::Number(number) => observe::Protocol::Number(number),
                Protocol::Nd => observe::Protocol::Nd,
            }),
            port: self.port,
            dropped: reason.transpose()?.map(Drops::For).or(self.dropped.then_some(Drops::All)),
        })
    }
}
