//! TCP against Linux, through a relay that is a bottleneck with faults.

use std::io::{Read, Write};
use std::time::Duration;
use std::{io, thread};

use anyhow::Result;
use sixhop::{Config, Node, TcpListener};
use sixhop_bottleneck::{Direction, Mtu, Profile, Relay};
use sixhop_netns::{Need, PATIENCE, require, tcp};

use crate::skip_unless;

fn path() -> Profile {
    Profile::new(20, Duration::from_millis(10))
}

/// Has Linux upload 500 kB and download it again, with these sysctls, and checks the data.
/// Returns the node and the relay.
fn round_trip(directions: [Direction; 2], sysctls: &[(&str, u8)]) -> Result<(Node, Relay)> {
    let relay = Relay::start(directions, 1)?;
    sysctls.iter().try_for_each(|(key, value)| relay.client.set_sysctl(key, value))?;
    let config =
        "[interface.tap0]\ndriver = 'tap'\naddresses = ['fd00::2/64']\nnd.dad_transmits = 0";
    let node = relay.server.enter(|| Node::start(Config::from_toml(config)?))??;
    relay.attach("tap0")?;
    let (listener, data) = (TcpListener::bind(&node, "[::]:7")?, tcp::noise(500_000));
    listener.set_accept_timeout(Some(PATIENCE))?;
    let server = thread::spawn(move || {
        let (mut stream, mut received) = (listener.accept()?.0, Vec::new());
        stream.read_to_end(&mut received)?;
        stream.write_all(&received)?;
        io::Result::Ok(())
    });
    let stream = tcp::connect(&relay.client, ("fd00::2".parse()?, 7))?;
    assert!(tcp::transfer(&stream, &stream, &data)? == data);
    server.join().expect("the server does not panic")?;
    Ok((node, relay))
}

fn count(node: &Node, event: &str) -> Result<u64> {
    Ok(serde_json::to_value(node.counters())?["events"][event].as_u64().unwrap_or(0))
}

#[test]
fn data_arrives_intact_through_loss_reordering_and_duplication() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let faulty = Profile { loss: 0.02, late: 0.02, duplication: 0.02, ..path() };
    for disabled in ["tcp_ecn", "tcp_sack", "tcp_timestamps", "tcp_window_scaling"] {
        let (node, _) = round_trip([faulty.into(); 2], &[(&format!("net.ipv4.{disabled}"), 0)])?;
        assert!(count(&node, "tcp_fast_recoveries")? > 0, "without {disabled}");
    }
    Ok(())
}

#[test]
fn only_what_was_lost_is_retransmitted() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (_node, relay) = round_trip([path().into(), Profile { loss: 0.05, ..path() }.into()], &[])?;
    let [_, sent] = relay.tallies();
    assert!(sent.dropped > 5 && sent.needless * 20 < sent.segments, "{} needless", sent.needless);
    Ok(())
}

#[test]
fn ecn_slows_the_sender_when_linux_asks_for_it() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let marking = Direction { marks_above: Duration::from_millis(1), ..path().into() };
    for asks in [0, 1] {
        let (node, _) = round_trip([marking; 2], &[("net.ipv4.tcp_ecn", asks)])?;
        assert_eq!(count(&node, "tcp_ecn_reductions")? > 0, asks == 1);
    }
    Ok(())
}

#[test]
fn data_gets_through_a_pmtu_black_hole() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let black_hole = Direction { mtu: Mtu::BlackHole(1400), ..path().into() };
    let (node, _) = round_trip([path().into(), black_hole], &[])?;
    assert!(count(&node, "tcp_black_holes")? > 0);
    Ok(())
}
