//! TCP and UDP between Linux's own sockets, through the router and to its services.

use std::io::Read;
use std::net::UdpSocket;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use sixhop_netns::{PATIENCE, tcp};
use sixhop_tests::linux::{Host, Link, Network, Setup, assert_has};

use crate::{on_every_setup, skip_unless};

on_every_setup!(tcp_arrives_intact, udp_arrives_intact);

fn tcp_arrives_intact(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&[]));
    let network = Network::start(setup)?;
    let (left, right) = (&network.left, &network.right);
    let data = tcp::noise(100_000_000);
    let hash = Sha256::digest(&data);

    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.address))?;
    assert_eq!(Sha256::digest(tcp::transfer(&near, &far, &data)?), hash, "through the router");
    let echo = tcp::connect(&right.namespace, (right.router, 7))?;
    assert_eq!(Sha256::digest(tcp::transfer(&echo, &echo, &data)?), hash, "through its echo");

    let some = &data[..5_000_000];
    assert!(tcp::transfer(&far, &near, some)? == some, "back on the half-closed connection");
    let discard = tcp::connect(&left.namespace, (left.router, 9))?;
    assert_eq!(tcp::transfer(&discard, &discard, some)?.len(), 0);

    // RFC 864: lines of 72 printable characters, each starting one further round the alphabet.
    let mut lines = vec![0; 74 * 10_000];
    tcp::connect(&left.namespace, (right.router, 19))?.read_exact(&mut lines)?;
    for (number, line) in lines.chunks(74).enumerate() {
        let first = usize::from(lines[0] - b' ') + number;
        let due = (first..first + 72).map(|place| b' ' + (place % 95) as u8).chain(*b"\r\n");
        assert!(line.iter().copied().eq(due), "line {number}: {}", line.escape_ascii());
    }

    let closed = tcp::connect(&left.namespace, (left.router, 81)).unwrap_err();
    assert_has(&format!("{closed:#}"), &["refused"]);
    network.finish()
}

/// veth advertises checksum offload, so datagrams reach the router with partial checksums. The far
/// host would drop them unless the router completes them.
fn udp_arrives_intact(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ethtool"]));
    let network = Network::start(setup)?;
    let (left, right) = (&network.left, &network.right);
    if setup.0 != Link::Tap {
        assert_has(&left.namespace.run("ethtool -k eth0")?, &["tx-checksumming: on"]);
    }

    let far = socket(right)?;
    let mut buffer = [0; 8000];
    // Each is a new flow, so that every queue gets some.
    for length in (0..64).chain([1451, 1452, 1453, 5000]) {
        let (near, data) = (socket(left)?, tcp::noise(length));
        near.send_to(&data, far.local_addr()?)?;
        let (got, sender) = far.recv_from(&mut buffer).context("left to right")?;
        far.send_to(&buffer[..got], sender)?;
        let got = near.recv(&mut buffer).context("right to left")?;
        assert_eq!(buffer[..got], data);

        near.send_to(&data, (left.router, 7))?;
        let got = near.recv(&mut buffer).with_context(|| format!("echo of {length} bytes"))?;
        assert_eq!(buffer[..got], data);
    }

    if setup.0 != Link::Xdp(1) {
        let status = network.router.json("status")?;
        let workers = status["workers"].as_array().context("no workers")?;
        assert_eq!(workers.len(), setup.2);
        assert!(workers.iter().all(|worker| worker["received"].as_u64() > Some(10)), "{status}");
    }
    network.finish()
}

fn socket(host: &Host) -> Result<UdpSocket> {
    let socket = host.namespace.enter(|| UdpSocket::bind((host.address, 0)))??;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}
