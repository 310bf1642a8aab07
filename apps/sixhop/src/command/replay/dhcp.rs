//! Lists the DHCPv6 messages of a capture, whichever nodes they are between.

use std::net::Ipv6Addr;

use serde::Serialize;
use sixhop_dhcp::wire::{self, INFINITY, Ia, Message, StatusCode};
use sixhop_proto::wire::{extension, ipv6::protocol, udp};

use super::capture::Frame;
use crate::output::{lifetime, packets};

/// One DHCPv6 message.
#[derive(Serialize)]
pub struct DhcpMessage {
    pub frame: u64,
    pub seconds: f64,
    pub kind: String,
    pub sender: Ipv6Addr,
    pub transaction: Option<u32>,
    pub client: Option<String>,
    pub server: Option<String>,
    pub prefixes: Vec<Lease>,
    pub addresses: Vec<Lease>,
    pub dns: Vec<Ipv6Addr>,
    pub search: Vec<String>,
    /// Each status code other than Success, with its text, or why the message cannot be parsed.
    pub problems: Vec<String>,
    /// What the message holds, in words.
    pub content: String,
}

/// An address or a prefix in a message.
#[derive(Serialize)]
pub struct Lease {
    pub value: String,
    pub preferred_seconds: Option<u64>,
    pub valid_seconds: Option<u64>,
}

impl DhcpMessage {
    /// Returns the DHCPv6 message in `frame`, if it has one. The checksum is not verified, because
    /// a capture on the sender may not have the final one.
    pub fn of(frame: &Frame) -> Option<Self> {
        let packet = frame.ipv6().ok().filter(|packet| !extension::is_fragment(*packet))?;
        let (protocol::UDP, start) = extension::upper_layer(packet)? else { return None };
        let datagram = udp::Datagram::parse(packet.bytes().get(start..)?).ok()?;
        let name = packets::dhcp(datagram.destination_port, datagram.payload)?;
        let mut entry = Self {
            frame: frame.number,
            seconds: frame.time.as_secs_f64(),
            kind: name.to_lowercase(),
            sender: packet.source(),
            transaction: None,
            client: None,
            server: None,
            prefixes: Vec::new(),
            addresses: Vec::new(),
            dns: Vec::new(),
            search: Vec::new(),
            problems: Vec::new(),
            content: String::new(),
        };
        match Message::parse(datagram.payload) {
            Ok(message) => entry.fill(message),
            // The content of a relay message is not shown.
            Err(wire::Malformed::Type(_)) => {}
            Err(why) => {
                entry.content = why.to_string();
                entry.problems.push(why.to_string());
            }
        }
        Some(entry)
    }

    fn fill(&mut self, message: Message) {
        let ias = || message.prefixes.iter().chain(&message.addresses);
        let of_leases = ias().flat_map(|ia| &ia.leases).map(|lease| &lease.status);
        let statuses = [&message.status].into_iter().chain(ias().map(|ia| &ia.status));
        let failures =
            statuses.chain(of_leases).flatten().filter(|it| it.code != StatusCode::SUCCESS);
        self.problems = failures.map(ToString::to_string).collect();
        self.prefixes = leases(&message.prefixes, |prefix| prefix.to_string());
        self.addresses = leases(&message.addresses, |prefix| prefix.address().to_string());

        // Only a server's lifetimes mean anything (RFC 8415 §21.6, §21.22).
        let is_answer =
            matches!(message.kind, wire::MessageType::Advertise | wire::MessageType::Reply);
        let mut parts = Vec::new();
        for (kind, ias, leases) in [
            ("prefix", &message.prefixes, &self.prefixes),
            ("address", &message.addresses, &self.addresses),
        ] {
            if leases.is_empty() && !ias.is_empty() {
                parts.push(format!("{} {kind}", if is_answer { "no" } else { "any" }));
            }
            parts.extend(leases.iter().map(|lease| match lease.valid_seconds {
                _ if !is_answer => format!("{kind} {}", lease.value),
                Some(0) => format!("{kind} {} withdrawn", lease.value),
                valid => {
                    let (preferred, valid) = (lifetime(lease.preferred_seconds), lifetime(valid));
                    format!("{kind} {} (preferred {preferred}, valid {valid})", lease.value)
                }
            }));
        }
        parts.extend(message.rapid_commit.then(|| "Rapid Commit".into()));
        parts.extend(message.reconfigure.map(|kind| format!("asks for a new {kind}")));
        parts.extend(message.dns_servers.iter().map(|server| format!("DNS server {server}")));
        parts.extend(message.search_list.iter().map(|name| format!("search domain {name}")));
        self.content = [&self.problems[..], &parts].concat().join(", ");
        self.transaction = Some(message.transaction);
        self.client = message.client_id.map(Into::into);
        self.server = message.server_id.map(Into::into);
        (self.dns, self.search) = (message.dns_servers, message.search_list);
    }
}

fn leases(ias: &[Ia], show: fn(wire::Prefix) -> String) -> Vec<Lease> {
    let finite = |seconds: u32| (seconds != INFINITY).then_some(seconds.into());
    let convert = |lease: &wire::IaLease| Lease {
        value: show(lease.prefix),
        preferred_seconds: finite(lease.preferred),
        valid_seconds: finite(lease.valid),
    };
    ias.iter().flat_map(|ia| &ia.leases).map(convert).collect()
}
