//! The options by which `trace` and `capture` choose packets.

use clap::{Args, ValueEnum, builder::PossibleValuesParser};
use serde::{Deserialize, Serialize};
use sixhop::Prefix;
use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::ipv6::protocol;

#[derive(Debug, Args, Serialize, Deserialize)]
#[command(next_help_heading = "Filter (a packet must meet all that are given)")]
pub struct FilterOptions {
    /// It comes in or leaves by this interface
    #[arg(short, long, value_name = "NAME")]
    pub interface: Option<String>,
    /// It comes in, or it leaves
    #[arg(long)]
    pub direction: Option<Direction>,
    /// Its source is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["source", "src"])]
    pub from: Option<Prefix>,
    /// Its destination is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["destination", "dst"])]
    pub to: Option<Prefix>,
    /// Its source, its destination or its Neighbor Discovery target is this
    #[arg(short, long, value_name = "PREFIX", aliases = ["host", "prefix"])]
    pub address: Option<Prefix>,
    /// Its upper layer is tcp, udp, icmp, nd (Neighbor Discovery), or has this number
    #[arg(long, value_parser = parse_protocol)]
    pub protocol: Option<Protocol>,
    /// Either of its TCP or UDP ports is this
    #[arg(short, long)]
    pub port: Option<u16>,
    /// The node itself made it
    #[arg(long)]
    pub own: bool,
    /// It is dropped
    #[arg(long)]
    pub dropped: bool,
    /// It is dropped for this reason, as `sixhop counters` names it
    #[arg(long, hide_possible_values = true)]
    #[arg(value_parser = PossibleValuesParser::new(DropReason::ALL.iter().map(|it| it.name())))]
    pub reason: Option<String>,
}

#[derive(Debug, Clone, Copy, ValueEnum, Serialize, Deserialize)]
pub enum Direction {
    In,
    Out,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Protocol {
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
