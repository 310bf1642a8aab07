//! The `log` statement. Its lines have the fields of Linux's, so that the same tools can read them.

use std::fmt::Write;

use sixhop_filter::{
    Packet,
    model::{Log, LogLevel},
};

use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    config::InterfaceId,
    counters::Event,
    ip::IpState,
    link::LogRecord,
    wire::{
        extension,
        ipv6::{self, protocol},
        tcp,
    },
};

/// The lines per second that one worker writes for all rules together, and its burst.
const RATE: u32 = 20;
const BURST: u32 = 100;

/// One worker's rate limit on the lines of `log` statements.
pub(super) struct RuleLog {
    limit: TokenBucket,
    /// The number of packets that were not logged since the last line.
    suppressed: u64,
}

impl RuleLog {
    pub fn new() -> Self {
        Self { limit: TokenBucket::new(RATE, BURST), suppressed: 0 }
    }

    pub fn write(
        &mut self,
        ip: &IpState,
        worker: usize,
        now: Instant,
        packet: &Packet<'_>,
        statement: &Log,
    ) {
        if !self.limit.take(now) {
            self.suppressed += 1;
            return ip.workers[worker].counters.event(Event::LogsLimited);
        }
        let mut text = String::new();
        for character in statement.prefix.chars() {
            match character.is_control() {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
        }
        let name = |slot: u16| match ip.interfaces.in_slot(slot.into()) {
            _ if slot == Packet::LOOPBACK => "lo".into(),
            interface => interface.map(|it| it.name()).unwrap_or_default(),
        };
        _ = write!(text, "IN={} OUT={}", name(packet.input), name(packet.output));
        if let Ok(view) = ipv6::Packet::new(packet.bytes) {
            let is_forwarded = ![packet.input, packet.output].contains(&Packet::NO_INTERFACE);
            let hop_limit = view.hop_limit().saturating_sub(is_forwarded.into());
            describe(&mut text, view, hop_limit);
        }
        if let suppressed @ 1.. = std::mem::take(&mut self.suppressed) {
            _ = write!(text, " (packets not logged before this one: {suppressed})");
        }
        let warning = statement.level <= LogLevel::Warning;
        ip.shared.hooks.log(LogRecord { interface: InterfaceId::NONE, warning, text });
    }
}

/// Appends the fields of a packet's headers to `text`.
fn describe(text: &mut String, packet: ipv6::Packet<'_>, hop_limit: u8) {
    _ = write!(
        text,
        " SRC={} DST={} LEN={} TC={} HOPLIMIT={hop_limit} FLOWLBL={}",
        packet.source(),
        packet.destination(),
        packet.bytes().len(),
        packet.traffic_class(),
        packet.flow_label()
    );
    if extension::is_fragment(packet) {
        text.push_str(" FRAG");
    }
    let Some((protocol, at)) = extension::upper_layer(packet) else { return };
    let message = packet.bytes().get(at..).unwrap_or_default();
    _ = match (protocol, message) {
        (protocol::TCP | protocol::UDP, &[a, b, c, d, ..]) => {
            let name = if protocol == protocol::TCP { "TCP" } else { "UDP" };
            let (from, to) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
            write!(text, " PROTO={name} SPT={from} DPT={to}")
        }
        (protocol::ICMP, &[kind, code, ..]) => {
            write!(text, " PROTO=ICMPv6 TYPE={kind} CODE={code}")
        }
        _ => write!(text, " PROTO={protocol}"),
    };
    if let (protocol::TCP, Some(flags)) = (protocol, message.get(tcp::FLAGS)) {
        let names = ["CWR", "ECE", "URG", "ACK", "PSH", "RST", "SYN", "FIN"];
        let set = (0..).zip(names).filter(|(bit, _)| flags & (0x80 >> bit) != 0);
        set.for_each(|(_, name)| text.extend([" ", name]));
    }
}
