//! The options with which `trace` and `capture` select packets.

use clap::{Args, ValueEnum, builder::PossibleValuesParser};
use serde::{Deserialize, Serialize};
use sixhop::Prefix;
use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::ipv6::protocol;

#[derive(Debug, Args, Serialize, Deserialize)]
#[command(next_help_heading = "Filter (a packet must match every option that is given)")]
pub struct FilterOptions {
    /// Received or sent on this interface
    #[arg(short, long, value_name = "NAME")]
    pub interface: Option<String>,
    /// Only received packets, or only sent ones
    #[arg(long)]
    pub direction: Option<Direction>,
    /// The source is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["source", "src"])]
    pub from: Option<Prefix>,
    /// The destination is this address, or in this prefix
    #[arg(long, value_name = "PREFIX", aliases = ["destination", "dst"])]
    pub to: Option<Prefix>,
    /// The source, the destination or the Neighbor Discovery target is this address, or in this
    /// prefix
    #[arg(short, long, value_name = "PREFIX", aliases = ["host", "prefix"])]
    pub address: Option<Prefix>,
    /// The upper-layer protocol: tcp, udp, icmp, nd (Neighbor Discovery) or a number
    #[arg(long, value_parser = parse_protocol)]
    pub protocol: Option<Protocol>,
    /// The TCP or UDP source or destination port
    #[arg(short, long)]
    pub port: Option<u16>,
    /// Locally originated
    #[arg(long)]
    pub own: bool,
    /// Dropped for any reason
    #[arg(long)]
    pub dropped: bool,
    /// Dropped for this reason, as `sixhop counters` names it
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
