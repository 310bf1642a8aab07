//! The list of DHCPv6 messages.

use anyhow::Result;
use serde_json::json;
use sixhop_dhcp::wire::{Duid, Ia, IaLease, Message, MessageType, Prefix, Status, StatusCode};
use sixhop_proto::wire::{ipv6::protocol, udp::Datagram};

use crate::build::{PLAIN, frame, ip};
use crate::{columns, replay, report};

fn datagram(from: &str, to: &str, destination_port: u16, payload: &[u8]) -> Vec<u8> {
    frame(
        from,
        to,
        protocol::UDP,
        1,
        Datagram { source_port: 547, destination_port, payload }.emit(),
    )
}

#[test]
fn each_dhcp_message_is_listed_with_its_leases_and_refusals() -> Result<()> {
    let with = |kind, prefixes: Ia| Message {
        client_id: Some(Duid::from_mac([2; 6])),
        prefixes: vec![prefixes],
        ..Message::new(kind, 0xabc)
    };
    let lease = IaLease::new(Prefix::new(ip("fd00:7::"), 56).unwrap(), 60, u32::MAX);
    let status = Some(Status::new(StatusCode::NO_PREFIX_AVAIL, "none\x1b[2J"));
    let solicit = with(MessageType::Solicit, Ia::default()).emit();
    let refusal = with(MessageType::Advertise, Ia { status, ..Ia::default() }).emit();
    let reply = with(MessageType::Reply, Ia { leases: vec![lease], ..Ia::default() }).emit();
    let file = PLAIN.pcap(&[
        (0, datagram("fe80::7", "ff02::1:2", 547, &solicit)),
        (1, datagram("fe80::1", "fe80::7", 546, &refusal)),
        (2, datagram("fe80::1", "fe80::7", 53, &reply)),
        (3, datagram("fe80::1", "fe80::7", 546, &reply)),
        (4, datagram("fe80::1", "fe80::7", 546, &reply[..30])),
        (5, datagram("fe80::1", "fe80::2", 547, &[12; 40])),
    ]);
    let listed = report(&file)?["dhcp"].take();
    assert_eq!(
        columns(&listed, &["frame", "kind", "transaction", "problems"]),
        json!([
            [1, "solicit", 0xabc, []],
            [2, "advertise", 0xabc, [r#"NoPrefixAvail "none\u{1b}[2J""#]],
            [4, "reply", 0xabc, []],
            [5, "reply", null, ["the message is truncated"]],
            [6, "relay-forward", null, []],
        ])
    );
    let lease = json!({ "value": "fd00:7::/56", "preferred_seconds": 60, "valid_seconds": null });
    assert_eq!(listed[2]["prefixes"], json!([lease]));
    let text = replay(&file, "")?.success()?;
    assert!(text.contains("prefix fd00:7::/56 (preferred 1m 0s, valid forever)"), "{text}");
    assert!(text.contains("any prefix") && !text.contains('\x1b'), "{text}");
    Ok(())
}
