//! Neighbor Discovery with an Authentication Header, against scapy's implementation of AH.

use anyhow::{Context, Result};
use serde_json::json;
use sixhop_netns::{Need, Signal, require};
use sixhop_tests::linux::{Lan, assert_fails, assert_has};

use crate::scapy::{SCAPY, scapy};
use crate::skip_unless;

const KEYS: [&str; 2] = [
    "5ec2e7a1b3c4d5e6f708192a3b4c5d6e7f8091a2b3c4d5e6f708192a3b4c5d6f",
    "c0ffee11223344556677889900aabbccddeeff11223344556677889900aabbcc",
];

#[test]
fn only_correctly_signed_messages_are_accepted_if_authentication_is_required() -> Result<()> {
    exchange_with_scapy(true, &["fd00:1::/64", "fd00:2::/64"])
}

#[test]
fn unsigned_messages_are_also_accepted_if_authentication_is_optional() -> Result<()> {
    exchange_with_scapy(false, &["fd00:1::/64", "fd00:2::/64", "fd00:6::/64"])
}

/// The peer advertises prefixes 1 and 2 under the two keys, 3 under a wrong key, 4 under an
/// unknown index, 5 altered after signing, and 6 unsigned.
fn exchange_with_scapy(required: bool, learned: &[&str]) -> Result<()> {
    skip_unless!(require(&[Need::Xdp, SCAPY]));
    let lan = Lan::new()?;
    lan.switch.set_sysctl("net.ipv6.conf.all.disable_ipv6", 1)?;
    let (site, peer) = (lan.site()?, lan.static_host("peer", &[])?);
    site.write("nd.keys", format!("256 {}\n257 {}\n", KEYS[0], KEYS[1]))?;
    let configuration = format!(
        "[interface.eth0]\ndriver = 'xdp'\nlink_local = 'fe80::1'\n\
         authentication = {{ key_file = 'nd.keys', required = {required} }}"
    );
    site.write("node.toml", configuration)?;
    let node = site.start("node.toml --log trace")?;

    let verified = scapy(&peer, &["authenticate", &site.path("nd.keys").to_string_lossy()])?;
    assert_has(&verified, &["verified ICMPv6ND_NA", "verified ICMPv6ND_NS"]);
    let prefixes = &site.json("router")?[0]["prefixes"];
    let prefixes = prefixes.as_array().context("a list")?.iter().map(|it| &it["value"]);
    assert_eq!(prefixes.collect::<Vec<_>>(), learned);
    let dropped = &site.json("counters")?["dropped"];
    let counts = ["bad_authentication", "unknown_key", "nd_unauthenticated"].map(|it| &dropped[it]);
    assert_eq!(json!(counts), json!([2, 1, required.then_some(1)]));

    let mut printed = site.sixhop("check node.toml")?;
    for command in ["status", "interface", "address", "neighbor", "router", "counters"] {
        printed += &(site.sixhop(command)? + &site.json(command)?.to_string());
    }
    printed += &node.end(Signal::TERM)?.to_string();
    site.write("nd.keys", format!("256 {}0\n", KEYS[0]))?;
    let refusal = site.try_sixhop("check node.toml")?;
    assert_fails(&refusal, 2, &["nd.keys"]);
    printed = (printed + &refusal.to_string()).to_lowercase();
    assert!(KEYS.iter().all(|key| !printed.contains(&key[..8])), "{printed}");
    Ok(())
}
