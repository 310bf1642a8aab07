//! What happens to a device that sixhop shares with the kernel.

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, Veth, require, tcp, wait_until};
use sixhop_tests::linux::{Site, SteadyPing, assert_fails, ping};

use crate::skip_unless;

const RUN: &str = "--xdp eth0 --address fd00:1::1/64";

/// A site whose kernel has IPv4 and IPv6 on `eth0`, and a peer on the other end.
fn site_and_peer() -> Result<(Site, Namespace)> {
    let (site, peer) = (Site::new()?, Namespace::new()?);
    Veth { queues: 2 }.join((&site.namespace, "eth0"), (&peer, "eth0"))?;
    for (namespace, number) in [(&site.namespace, 10), (&peer, 20)] {
        namespace.run(&format!("ip address add 192.0.2.{number}/24 dev eth0"))?;
        namespace.run(&format!("ip address add fd00:1::{number}/64 dev eth0 nodad"))?;
    }
    Ok((site, peer))
}

fn wait_for_the_kernel_to_answer(peer: &Namespace, address: &str) -> Result<()> {
    wait_until(&format!("the kernel to answer at {address}"), PATIENCE, || {
        Ok(peer.try_run(&format!("ping -c 1 -W 1 {address}"))?.status.success())
    })
}

#[test]
fn ipv4_is_not_disturbed_by_starts_stops_or_kills() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Program("ping")]));
    let (site, peer) = site_and_peer()?;
    let ipv4 = SteadyPing::start(&peer, "192.0.2.10")?;
    for signal in [Signal::KILL, Signal::KILL, Signal::TERM, Signal::TERM] {
        let node = site.start(RUN)?;
        ping(&peer, "fd00:1::1")?;
        // ARP must get through too.
        peer.run("ip -4 neighbor flush dev eth0")?;
        ping(&peer, "192.0.2.10")?;
        node.end(signal)?;
    }
    ipv4.finish()?;
    assert_eq!(site.namespace.sysctl("net.ipv6.conf.eth0.disable_ipv6")?, "0");
    Ok(())
}

#[test]
fn a_stop_gives_ipv6_back_to_the_kernel() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Program("ping")]));
    let (site, peer) = site_and_peer()?;
    wait_for_the_kernel_to_answer(&peer, "fd00:1::10")?;

    let node = site.start(RUN)?;
    assert_fails(&site.try_sixhop(&format!("run {RUN} --socket second"))?, 1, &["eth0"]);
    assert_eq!(site.namespace.sysctl("net.ipv6.conf.eth0.disable_ipv6")?, "1");
    ping(&peer, "fd00:1::1")?;
    node.stop()?;

    assert!(!site.namespace.run("ip link show eth0")?.contains("xdp"));
    wait_for_the_kernel_to_answer(&peer, "fd00:1::10")?;
    let [near, far] = tcp::connect_pair(&peer, (&site.namespace, "fd00:1::10".parse()?))?;
    let data = tcp::noise(1_000_000);
    assert!(tcp::transfer(&near, &far, &data)? == data);
    Ok(())
}

#[test]
fn a_persistent_tap_survives_a_kill_or_a_stop() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let site = Site::new()?;
    site.namespace.run("ip tuntap add tap0 mode tap")?;
    site.namespace.run("ip address add fd00:1::2/64 dev tap0 nodad")?;
    for signal in [Signal::KILL, Signal::TERM] {
        let node = site.start("--tap tap0 --address fd00:1::1/64")?;
        ping(&site.namespace, "fd00:1::1")?;
        node.end(signal)?;
    }
    assert!(site.namespace.run("ip address show tap0")?.contains("fd00:1::2/64"));
    Ok(())
}
