//! The path MTU that a host learns from Packet Too Big.

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_proto::wire::icmp;
use sixhop_proto::wire::ipv6::protocol::{ICMP, TCP, UDP};

use crate::build::{PLAIN, Style, advertisement, frame, mac};
use crate::{columns, replay, report};

const HOST: &str = "2001:db8:1::7";
/// It ends like the host's address, so a capture without MACs could confuse the two.
const SERVER: &str = "2001:db8:9::7";
const ROUTER: &str = "2001:db8:1::1";

/// Returns the host's packet of `length` bytes, and the router's Packet Too Big for it.
fn exchange(protocol: u8, length: usize, mtu: u16) -> Vec<(u64, Vec<u8>)> {
    let mut message = vec![0; length - 40];
    message[0] = icmp::kind::ECHO_REQUEST;
    let mut sent = frame(HOST, SERVER, protocol, 64, message);
    sent[..6].copy_from_slice(&mac(ROUTER).0);
    let error = frame(ROUTER, HOST, ICMP, 64, icmp::Error::too_big(mtu).emit(&sent[14..]));
    vec![(1000, sent), (1001, error)]
}

fn path_mtus(report: &Value) -> Value {
    columns(&report["destinations"], &["destination", "mtu"])
}

#[test]
fn packet_too_big_lowers_the_path_mtu_for_every_protocol() -> Result<()> {
    for protocol in [TCP, UDP, ICMP] {
        let file = PLAIN.pcap(&exchange(protocol, 1500, 1400));
        let report = report(&file)?;
        assert_eq!(path_mtus(&report), json!([[SERVER, 1400]]), "{protocol}: {report}");
        assert_eq!([&report["refused"], &report["neighbors"]], [&json!({}), &json!([])]);
        assert!(replay(&file, "")?.success()?.contains("1400"));
    }
    Ok(())
}

#[test]
fn the_path_mtu_is_found_in_a_capture_without_macs() -> Result<()> {
    let mut frames = exchange(TCP, 1500, 1400);
    frames.iter_mut().for_each(|(_, frame)| _ = frame.drain(..14));
    let report = report(&Style { link_type: 101, ..PLAIN }.pcap(&frames))?;
    assert_eq!(path_mtus(&report), json!([[SERVER, 1400]]));
    let addresses = columns(&report["addresses"], &["address"]).to_string();
    assert!(addresses.contains(HOST) && !addresses.contains(SERVER), "{addresses}");
    Ok(())
}

#[test]
fn the_path_mtu_is_found_in_a_capture_of_icmpv6_alone() -> Result<()> {
    let mut frames = exchange(TCP, 1500, 1400);
    frames[0].1 = advertisement("fe80::1", "ff02::1", &[]);
    let destinations = &report(&PLAIN.pcap(&frames))?["destinations"];
    assert_eq!(columns(destinations, &["next_hop", "mtu"]), json!([["fe80::1", 1400]]));
    Ok(())
}

#[test]
fn the_path_mtu_is_found_on_a_link_with_jumbo_frames() -> Result<()> {
    let report = report(&PLAIN.pcap(&exchange(UDP, 9000, 1500)))?;
    assert_eq!(path_mtus(&report), json!([[SERVER, 1500]]));
    Ok(())
}

#[test]
fn an_expired_path_mtu_is_listed_as_forgotten() -> Result<()> {
    let frames = [exchange(UDP, 1500, 1400), vec![(3_600_000, vec![0; 60])]].concat();
    let forgotten = columns(&report(&PLAIN.pcap(&frames))?["forgotten"], &["kind", "value"]);
    assert_eq!(forgotten, json!([["path-mtu", format!("{SERVER} mtu 1400")]]));
    Ok(())
}

#[test]
fn an_invalid_packet_too_big_is_refused() -> Result<()> {
    let mut corrupted = exchange(TCP, 1500, 1400);
    corrupted[1].1[200] ^= 1;
    for (frames, reason) in
        [(exchange(TCP, 1500, 1000), "bad_icmp_error"), (corrupted, "bad_checksum")]
    {
        let file = PLAIN.pcap(&frames);
        let report: Value = replay(&file, "--json --mac 02:00:00:00:00:07")?.success()?.parse()?;
        assert_eq!([&report["refused"], &path_mtus(&report)], [&json!({ reason: 1 }), &json!([])]);
    }
    Ok(())
}
