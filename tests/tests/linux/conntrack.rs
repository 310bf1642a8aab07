//! Connection tracking between Linux hosts, and `sixhop conntrack`. The left host is inside.

use std::net::{Ipv6Addr, UdpSocket};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::net::sockopt;
use serde_json::json;
use sixhop_netns::{PATIENCE, tcp, wait_until};
use sixhop_tests::linux::{Host, Link, Network, Setup, assert_fails, assert_has};

use crate::filter::{add_rules, assert_carries_both_ways, outbound_pair};
use crate::skip_unless;

/// Each link has a queue for each worker, so a flow's two directions often reach different workers.
const TWO_WORKERS: Setup = Setup(Link::Xdp(2), Link::Xdp(2), 2);
const TAPS: Setup = Setup(Link::Tap, Link::Tap, 1);

const RULES: &str = "table ip6 filter {
    counter unfit {}
    chain forward {
        type filter hook forward priority filter; policy drop;
        ct state established,related accept
        ct state invalid counter name unfit drop
        iifname left accept
    }
}";

fn start(setup: Setup, tables: &str) -> Result<Network> {
    add_rules(Network::start_with(setup, tables)?, RULES)
}

fn bind(host: &Host) -> Result<UdpSocket> {
    let socket = host.namespace.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)))??;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Sends `length` bytes from the left host, and returns them from the right one.
fn exchange_datagrams(network: &Network, length: usize) -> Result<()> {
    let (client, server) = (bind(&network.left)?, bind(&network.right)?);
    let (data, mut buffer) = (tcp::noise(length), vec![0; length + 1]);
    client.send_to(&data, (network.right.address, server.local_addr()?.port()))?;
    let (received, sender) = server.recv_from(&mut buffer).context("the request")?;
    server.send_to(&buffer[..received], sender)?;
    let received = client.recv(&mut buffer).context("the reply")?;
    assert!(buffer[..received] == data);
    Ok(())
}

fn count(network: &Network, options: &str) -> Result<u64> {
    network.router.json(&format!("conntrack {options}"))?["matched"].as_u64().context("no count")
}

#[test]
fn two_workers_find_no_packet_of_real_flows_invalid() -> Result<()> {
    skip_unless!(TWO_WORKERS.is_possible_with(&[]));
    let network = start(TWO_WORKERS, "")?;
    for _ in 0..8 {
        assert_carries_both_ways(&outbound_pair(&network)?, 1_000_000)?;
        exchange_datagrams(&network, 100)?;
        exchange_datagrams(&network, 20_000)?;
    }
    wait_until("every connection to close", PATIENCE, || {
        Ok(count(&network, "--protocol tcp --state established,fin-wait,close-wait,last-ack")? == 0)
    })?;
    assert_eq!(network.router.json("filter")?["counters"][0]["packets"], 0);
    let status = network.router.json("status")?;
    assert!((0..2).all(|it| status["workers"][it]["received"].as_u64() > Some(100)), "{status}");
    network.finish()
}

#[test]
fn the_reset_of_a_linux_host_closes_its_connection() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&[]));
    let network = start(TAPS, "")?;
    let [near, far] = outbound_pair(&network)?;
    tcp::transfer(&far, &near, &tcp::noise(200_000))?;
    sockopt::set_socket_linger(&near, Some(Duration::ZERO))?;
    drop(near);
    wait_until("the reset", PATIENCE, || Ok(count(&network, "--state close")? == 1))?;
    network.finish()
}

#[test]
fn a_flood_of_new_flows_does_not_disturb_an_established_one() -> Result<()> {
    skip_unless!(TWO_WORKERS.is_possible_with(&[]));
    let mut network = start(TWO_WORKERS, "[limits]\ntracked_connections = 100\n")?;
    let (idle, active) = (outbound_pair(&network)?, outbound_pair(&network)?);
    let (flooder, target) = (bind(&network.left)?, network.right.address);
    thread::scope(|scope| {
        scope.spawn(|| {
            for port in 10_000..30_000 {
                _ = flooder.send_to(&[], (target, port));
                if port % 50 == 0 {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        });
        assert_carries_both_ways(&active, 2_000_000)
    })?;
    let evicted = network.router.json("counters")?["events"]["conntrack_evicted"].as_u64();
    assert!(evicted > Some(500), "{evicted:?}");
    network.node().process().wait_for_line("100 tracked connections is full", PATIENCE)?;
    // Only a tracked connection lets the outside send first.
    assert_eq!(tcp::transfer(&idle[1], &idle[0], b"still here")?, b"still here");
    assert_carries_both_ways(&outbound_pair(&network)?, 1000)?;
    network.finish()
}

#[test]
fn the_command_lists_and_flushes_the_selected_connections() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&[]));
    let network = start(TAPS, "")?;
    let (router, left, right) = (&network.router, network.left.address, network.right.address);
    let [near, _far] = outbound_pair(&network)?;
    exchange_datagrams(&network, 100)?;
    let (from, to) = (near.local_addr()?, near.peer_addr()?);

    let mut listed = router.json("conntrack --protocol TCP --state ESTABLISHED,fin_wait")?;
    let expires = listed["connections"][0]["expires_seconds"].take();
    assert!(expires.as_u64() > Some(400_000), "{expires}");
    let expected = json!([{
        "protocol": 6, "source": left, "source_port": from.port(), "destination": right,
        "destination_port": to.port(), "identifier": null, "state": "established", "replied": true,
        "assured": true, "expires_seconds": null,
    }]);
    assert_eq!(listed["connections"], expected);
    let text = router.sixhop(&format!("conntrack --from {left} --to fd00:2::/64"))?;
    assert_has(&text, &[&from.to_string(), "udp", "2 connections; the table holds"]);
    assert_has(
        &router.sixhop(&format!("conntrack list -n 1 -a {right}"))?,
        &["1 of 2 connections"],
    );
    assert_fails(&router.try_sixhop("conntrack --state open")?, 2, &["time-wait"]);
    // An option before `flush` must not be ignored, which would flush everything.
    assert_fails(&router.try_sixhop("conntrack --protocol udp flush")?, 2, &["flush"]);

    assert_eq!(router.sixhop("conntrack flush --protocol udp")?.trim(), "flushed 1 connection");
    assert_eq!(count(&network, &format!("--port {}", to.port()))?, 1);
    network.finish()
}
