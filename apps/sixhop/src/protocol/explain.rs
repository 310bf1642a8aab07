//! The arguments of `sixhop explain`, which the client sends to the node unchanged.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};
use serde::{Deserialize, Serialize};
use sixhop_proto::trace::explanation::ConnectionState::{self, *};

use super::filter::protocol_number;
use super::tool::ScopedAddress;

#[derive(Debug, Args, Serialize, Deserialize)]
#[command(after_help = "Examples:\n  sixhop explain 2001:db8::7\n  sixhop explain fe80::2%lan\n  \
    sixhop explain 2001:db8::7 --from 2001:db8:1::9 --size 1500\n  \
    sixhop explain 2001:db8::7 --from 2001:db8:1::9 --protocol udp --port 53")]
pub struct ExplainQuery {
    /// The destination. A link-local address may need its interface, as in fe80::2%lan
    #[arg(value_name = "ADDRESS")]
    pub destination: ScopedAddress,
    /// The source. Unless it is the node's own address, the packet is an incoming one
    #[arg(long, value_name = "ADDRESS")]
    pub from: Option<ScopedAddress>,
    #[command(flatten)]
    pub content: Content,
    #[command(flatten)]
    pub incoming: Incoming,
}

#[derive(Debug, Default, Args, Serialize, Deserialize)]
#[command(next_help_heading = "The packet's content, for ECMP and the filter")]
pub struct Content {
    /// The upper-layer protocol: tcp, udp, icmp or a number [default: tcp]
    #[arg(long, value_parser = protocol_number)]
    pub protocol: Option<u8>,
    /// The TCP or UDP source port. The ports select among ECMP paths [default: 0]
    #[arg(long, value_name = "PORT")]
    pub source_port: Option<u16>,
    /// The destination port [default: 0]
    #[arg(long)]
    pub port: Option<u16>,
    /// The ICMPv6 type. It implies --protocol icmp [default: 128, Echo Request]
    #[arg(long, value_name = "TYPE", conflicts_with_all = ["source_port", "port"])]
    pub icmp_type: Option<u8>,
    /// Assume this `ct state` [default: the state of the flow's first packet, such as a SYN]
    #[arg(long, value_name = "STATE", value_parser = PossibleValuesParser::new(STATES.map(|it| it.0))
        .map(|name| STATES.into_iter().find(|it| it.0 == name).map_or(New, |it| it.1)))]
    pub ct_state: Option<ConnectionState>,
    /// Set by `route get`, which asks only about the route.
    #[arg(skip)]
    pub is_unfiltered: bool,
}

const STATES: [(&str, ConnectionState); 5] = [
    ("new", New),
    ("established", Established),
    ("related", Related),
    ("invalid", Invalid),
    ("untracked", Untracked),
];

#[derive(Debug, Default, PartialEq, Args, Serialize, Deserialize)]
#[command(next_help_heading = "An incoming packet")]
pub struct Incoming {
    /// The ingress interface [default: the interface that leads to the source]
    #[arg(long = "in", value_name = "NAME")]
    pub ingress: Option<String>,
    /// The flow label, which selects among ECMP paths [default: 0]
    #[arg(long, value_name = "LABEL", value_parser = flow_label)]
    pub flow_label: Option<u32>,
    /// The length, including the IPv6 header [default: 64]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u16).range(44..))]
    pub size: Option<u16>,
    /// The hop limit [default: 64]
    #[arg(long, value_name = "HOPS")]
    pub hop_limit: Option<u8>,
}

/// Parses a flow label, which tcpdump and Wireshark show in hexadecimal.
fn flow_label(text: &str) -> Result<u32, &'static str> {
    let label = text.strip_prefix("0x").map_or(text.parse(), |it| u32::from_str_radix(it, 16));
    label.ok().filter(|label| *label <= 0xf_ffff).ok_or("write a number up to 0xfffff")
}
