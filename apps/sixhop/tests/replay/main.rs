//! `sixhop replay`, on captures that the tests build and on real ones.

mod build;
mod dhcp;
mod files;
mod path_mtu;
mod real;

use std::fs;
use std::path::Path;

use anyhow::Result;
use build::{Frames, PLAIN, advertisement, ip, nd, solicitation};
use serde_json::{Value, json};
use sixhop_netns::{Output, PATIENCE, command, output};
use sixhop_proto::time::Lifetime;
use sixhop_proto::wire::nd::{Body, NeighborAdvertisement};
use sixhop_proto::wire::nd_option::{DomainName, NdOption};
use tempfile::NamedTempFile;

fn replay_path(path: &Path, options: &str) -> Result<Output> {
    let mut sixhop = command(env!("CARGO_BIN_EXE_sixhop"));
    output(sixhop.arg("replay").arg(path).args(options.split_whitespace()), PATIENCE)
}

fn replay(file: &[u8], options: &str) -> Result<Output> {
    let saved = NamedTempFile::new()?;
    fs::write(&saved, file)?;
    replay_path(saved.path(), options)
}

fn report(file: &[u8]) -> Result<Value> {
    Ok(replay(file, "--json")?.success()?.parse()?)
}

/// Returns `fields` of each entry of a list.
fn columns(list: &Value, fields: &[&str]) -> Value {
    let row = |entry: &Value| fields.iter().map(|field| entry[field].clone()).collect::<Value>();
    list.as_array().into_iter().flatten().map(row).collect()
}

/// A host solicits, gets a unicast advertisement, and receives one invalid and one valid Redirect.
fn scenario() -> Box<Frames> {
    let redirect = |from| {
        let body = Body::Redirect { target: ip("fe80::2"), destination: ip("fd00:9::9") };
        nd(from, "fd00:1::7", body, Vec::new())
    };
    let dns = NdOption::DnsServers { servers: vec![ip("fd00:1::53")], lifetime: Lifetime(60) };
    let mut forwarded = advertisement("fe80::6", "ff02::1", &[]);
    forwarded[21] = 254;
    let neighbor = Body::NeighborSolicitation { target: ip("fe80::1") };
    Box::new([
        (1000, solicitation("fe80::7")),
        (1250, advertisement("fe80::1", "fe80::7", &[dns, NdOption::Mtu(9000)])),
        (1500, nd("fd00:1::7", "ff02::1:ff00:1", neighbor, Vec::new())),
        (2000, redirect("fe80::5")),
        (3000, redirect("fe80::1")),
        (11_250, forwarded),
    ])
}

#[test]
fn the_host_that_solicits_learns_and_refuses() -> Result<()> {
    let file = PLAIN.pcap(&scenario());
    let report = report(&file)?;
    let learned = &report["learned"];
    assert_eq!([&report["mac"], &report["chosen"]], ["02:00:00:00:00:07", "addressed-by-router"]);
    assert_eq!([&learned["hop_limit"], &learned["mtu"]], [33, 9000]);
    let routes = columns(&learned["routes"], &["router", "preference", "lifetime_seconds"]);
    assert_eq!(routes, json!([["fe80::1", "high", 90]]));
    assert_eq!(learned["dns"], json!([{ "value": "fd00:1::53", "lifetime_seconds": 50 }]));
    assert_eq!(
        columns(&report["addresses"], &["address", "origin"]),
        json!([["fd00:1::7", "static"], ["fd00:1::ff:fe00:7", "slaac"], ["fe80::7", "link-local"]])
    );
    let redirects = columns(&report["destinations"], &["destination", "next_hop"]);
    assert_eq!(redirects, json!([["fd00:9::9", "fe80::2"]]));
    assert_eq!(
        columns(&report["refusals"], &["frame", "seconds", "kind", "sender", "reason"]),
        json!([
            [4, 1.0, "redirect", "fe80::5", "nd_redirect_not_first_hop"],
            [6, 10.25, "router-advertisement", "fe80::6", "nd_hop_limit"],
        ])
    );
    let text = replay(&file, "")?.success()?;
    for words in ["Accepted 2, refused 2", "DNS server", "hop limit is not 255"] {
        assert!(text.contains(words), "`{words}` is not in:\n{text}");
    }
    Ok(())
}

#[test]
fn another_node_sees_only_what_is_for_it_or_for_nobody() -> Result<()> {
    let file = PLAIN.pcap(&scenario());
    let report: Value = replay(&file, "--json --mac 02:00:00:00:00:08")?.success()?.parse()?;
    assert_eq!(report["learned"]["routes"], json!([]));
    assert_eq!(report["passed_over"], json!({ "not_listening": 2, "other_station": 3 }));
    assert_eq!(report["refused"], json!({ "nd_hop_limit": 1 }));
    assert_eq!(replay(&file, "--mac ff:ff:ff:ff:ff:ff")?.status.code(), Some(2));
    Ok(())
}

#[test]
fn what_expires_during_the_capture_is_listed_apart() -> Result<()> {
    let frames = [(0, advertisement("fe80::1", "ff02::1", &[])), (600_000, vec![0; 60])];
    let report = report(&PLAIN.pcap(&frames))?;
    assert_eq!(report["forgotten"], json!([{ "frame": 1, "kind": "router", "value": "fe80::1" }]));
    assert_eq!([&report["chosen"], &report["addresses"][0]["state"]], ["newcomer", "deprecated"]);
    Ok(())
}

#[test]
fn a_claim_to_the_hosts_address_causes_a_warning() -> Result<()> {
    let (target, router, solicited, overrides) = (ip("fe80::7"), false, false, true);
    let claim = NeighborAdvertisement { target, router, solicited, overrides };
    let claim = nd("fe80::8", "ff02::1", Body::NeighborAdvertisement(claim), Vec::new());
    let report = report(&PLAIN.pcap(&[(0, solicitation("fe80::7")), (1, claim)]))?;
    let text = "another node advertises our address fe80::7";
    assert_eq!(report["warnings"], json!([{ "frame": 2, "text": text }]));
    Ok(())
}

#[test]
fn text_from_the_wire_stays_text() -> Result<()> {
    let names = vec![DomainName::from_text("a\x1b[2J\n\u{9b}.test")];
    let search = NdOption::SearchList { names, lifetime: Lifetime(60) };
    let file = PLAIN.pcap(&[(0, advertisement("fe80::1", "ff02::1", &[search]))]);
    let text = replay(&file, "")?.success()?;
    assert!(text.contains(r"a\027\0912") && text.is_ascii() && !text.contains('\x1b'), "{text}");
    Ok(())
}

#[test]
fn the_list_of_refusals_is_bounded_and_their_count_is_not() -> Result<()> {
    let invalid = advertisement("fd00:1::1", "ff02::1", &[]);
    let text = replay(&PLAIN.pcap(&vec![(0, invalid); 10_005]), "")?.success()?;
    assert!(text.contains("refused 10,005") && text.ends_with("And 5 more.\n"));
    Ok(())
}
