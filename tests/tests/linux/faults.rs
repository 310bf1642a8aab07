//! Links, neighbors and the process itself fail while traffic flows. Every stop checks the frame
//! accounting.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, require, tcp, wait_for_slaac, wait_until};
use sixhop_tests::linux::{
    Host, Link::*, Network, Setup, Site, SteadyPing, UdpFlood, ping, wait_for_ping,
};

use crate::skip_unless;

/// Makes a test of each `fn(Setup)` for each driver, with one worker and with two.
macro_rules! on_each_driver {
    ($($test:ident),+) => {$(
        crate::on_every_setup! { @module $test:
            xdp = Setup(Xdp(1), Xdp(1), 1),
            two_workers_xdp_one_queue = Setup(Xdp(2), Xdp(1), 2),
            two_workers_tap = Setup(Tap, Tap, 2)
        }
    )+};
}

on_each_driver!(an_unstable_link_affects_only_its_own_traffic, traffic_recovers_after_a_pause);

fn add_to_file(router: &Site, edit: impl FnOnce(String) -> String) -> Result<()> {
    router.write("router.toml", edit(fs::read_to_string(router.path("router.toml"))?))?;
    router.sixhop("reload").map(drop)
}

/// Shortens the NUD timers, so that the router detects a dead neighbor on the right within a
/// second.
fn shorten_timers(router: &Site, tables: &str) -> Result<()> {
    let timers =
        "base_reachable_time = '200ms'\ndelay_first_probe = '100ms'\nretrans_timer = '100ms'";
    add_to_file(router, |text| format!("{text}[interface.right.nd]\n{timers}\n{tables}"))
}

fn count(router: &Site, group: &str, name: &str) -> Result<u64> {
    Ok(router.json("counters")?[group][name].as_u64().unwrap_or(0))
}

fn an_unstable_link_affects_only_its_own_traffic(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping"]));
    let mut network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    // Both ends of a veth pair can fail. A TAP has only one.
    let mut ends = vec![(&right.namespace, "eth0")];
    ends.extend((setup.1 != Tap).then_some((&router.namespace, "right")));
    let change = |(namespace, device): (&Namespace, &str), what: &str| {
        namespace.run(&format!("ip link set {device} {what}")).map(drop)
    };
    // A TCP stream monitors the other link, because unlike a ping it tolerates losses that the
    // flood causes.
    let mut bystander = connect_to_echo(left)?;
    let flood = UdpFlood::start(&left.namespace, right.address)?;
    for (round, &end) in (0..20).zip(ends.iter().cycle()) {
        change(end, "down")?;
        // Most flaps end before the router has read the link state.
        if round % 5 == 0 {
            router.wait_for_interface("right", "up", false)?;
            assert_echoes(&mut bystander)?;
        }
        change(end, "up")?;
        change(end, &format!("mtu {}", [1280, 1400, 1500][round % 3]))?;
        if end.1 == "right" {
            change(end, &format!("address 02:00:00:00:99:{round:02}"))?;
        }
    }
    ends.iter().try_for_each(|&end| change(end, "mtu 1500"))?;
    drop(flood);
    wait_for_slaac(&right.namespace)?;
    network.wait_until_ready()?;
    wait_until("packets of full size to cross", PATIENCE, || {
        [left, right]
            .iter()
            .try_for_each(|it| it.namespace.run("ip -6 route flush cache").map(drop))?;
        let line = format!("ping -n -c 1 -W 1 -M do -s 1452 {}", right.address);
        Ok(left.namespace.try_run(&line)?.status.success())
    })?;
    ping(&left.namespace, right.address)?;
    assert!(count(router, "dropped", "link_down")? > 0);
    let log = network.node().process().stderr();
    assert!(log.lines().count() < 60, "{log}");
    network.finish()
}

fn connect_to_echo(host: &Host) -> Result<TcpStream> {
    let stream = host.namespace.enter(|| TcpStream::connect((host.router, 7)))??;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn assert_echoes(stream: &mut TcpStream) -> Result<()> {
    let mut answer = [0; 5];
    stream.write_all(b"hello")?;
    stream.read_exact(&mut answer)?;
    assert_eq!(&answer, b"hello");
    Ok(())
}

fn traffic_recovers_after_a_pause(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping"]));
    let mut network = Network::start(setup)?;
    shorten_timers(&network.router, "")?;
    let (left, far) = (network.left.namespace.clone(), network.right.address);
    let [near_end, far_end] = tcp::connect_pair(&left, (&network.right.namespace, far))?;
    let mut echo = connect_to_echo(&network.left)?;
    let flood = UdpFlood::start(&left, far)?;

    network.node().process().signal(Signal::STOP)?;
    // Meanwhile every ring overflows, and every timer for the neighbor expires.
    wait_until("a second without an answer", PATIENCE, || {
        Ok(!left.try_run(&format!("ping -n -c 1 -W 1 {far}"))?.status.success())
    })?;
    network.node().process().signal(Signal::CONT)?;
    drop(flood);

    wait_for_ping(&left, far)?;
    assert_echoes(&mut echo)?;
    let data = tcp::noise(100_000);
    assert!(tcp::transfer(&near_end, &far_end, &data)? == data);
    network.finish()
}

#[test]
fn a_gateway_that_silently_changes_its_mac_is_found_again() -> Result<()> {
    let setup = Setup(Tap, Xdp(1), 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    // The gateway never sends from this address and never solicits the router, so only NUD can
    // detect the change.
    let mac = router.entry("interface", "name", "right")?["mac"].clone();
    let mac = mac.as_str().context("no MAC")?;
    right.namespace.run("ip address add fe80::99/64 dev eth0 nodad preferred_lft 0")?;
    right.namespace.run("ip address add fd00:9::1/128 dev lo")?;
    let pin =
        format!("ip neighbor replace {} lladdr {mac} dev eth0 nud permanent router", right.gateway);
    shorten_timers(
        router,
        "[[route]]\nprefix = 'fd00:9::/64'\nvia = 'fe80::99'\ninterface = 'right'",
    )?;
    for new in ["02:00:00:00:99:01", "02:00:00:00:99:02"] {
        right.namespace.run(&format!("ip link set eth0 address {new}"))?;
        right.namespace.run(&pin)?;
        wait_until("the new MAC in the cache", PATIENCE, || {
            wait_for_ping(&left.namespace, "fd00:9::1")?;
            Ok(router.entry("neighbor", "address", "fe80::99")?["mac"] == new)
        })?;
    }
    assert!(count(router, "events", "neighbors_unreachable")? > 0, "NUD detected the change");
    network.finish()
}

#[test]
fn a_full_transmit_ring_blocks_no_other_port() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Xdp, Need::Program("ping")]));
    let (network, beyond) = (Network::start(Setup(Tap, Xdp(1), 1))?, Site::new()?);
    let Network { router, left, right, .. } = &network;
    add_to_file(router, |text| {
        text + "[interface.fast]\ndriver = 'memif'\nsocket = 'fast'\naddresses = ['fd00:3::1/64']\n\
                [[neighbor]]\ninterface = 'fast'\naddress = 'fd00:3::2'\nmac = '02:00:00:00:03:02'"
    })?;
    let mut peer = beyond.start_with(&format!(
        "route = [{{prefix = '::/0', via = 'fd00:3::1'}}]\n[interface.fast]\ndriver = 'memif'\n\
         side = 'client'\nsocket = {:?}\naddresses = ['fd00:3::2/64']\nmac = '02:00:00:00:03:02'",
        router.path("fast")
    ))?;
    wait_for_ping(&left.namespace, "fd00:3::2")?;

    peer.process().signal(Signal::STOP)?;
    let flood = UdpFlood::start(&left.namespace, "fd00:3::2".parse()?)?;
    wait_until(
        "the ring to fill",
        PATIENCE,
        || Ok(count(router, "dropped", "transmit_full")? > 0),
    )?;
    // More frames than a pool has go to the full port, while another port loses nothing.
    let steady = SteadyPing::start(&right.namespace, right.router)?;
    wait_until("many drops", PATIENCE, || Ok(count(router, "dropped", "transmit_full")? > 10_000))?;
    steady.finish()?;
    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.address))?;
    let data = tcp::noise(1_000_000);
    assert!(tcp::transfer(&near, &far, &data)? == data);
    drop(flood);

    peer.process().signal(Signal::CONT)?;
    wait_for_ping(&left.namespace, "fd00:3::2")?;
    peer.stop()?;
    network.finish()
}
