//! GSO packets through a TAP device: they stay whole if the egress port supports GSO, and are
//! segmented otherwise.

use anyhow::{Context, Result};
use sixhop_netns::tcp;
use sixhop_tests::linux::{Host, Link, Network, Setup, Site, assert_has};

use crate::{on_every_setup, skip_unless};

on_every_setup! { @module gso_packets_are_segmented_only_where_needed:
    to_tap = Setup(Tap, Tap, 1), to_xdp = Setup(Tap, Xdp(1), 1)
}

/// The mean length of the frames that a host has received (`rx`) or sent (`tx`).
fn mean_frame(host: &Host, direction: &str) -> Result<u64> {
    let links: serde_json::Value =
        serde_json::from_str(&host.namespace.run("ip -json -statistics link show eth0")?)?;
    let count = |name: &str| links[0]["stats64"][direction][name].as_u64().context("no counter");
    Ok(count("bytes")? / count("packets")?)
}

fn gso_packets_are_segmented_only_where_needed(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&[]));
    let network = Network::start(setup)?;
    let (left, right, data) = (&network.left, &network.right, tcp::noise(20_000_000));
    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.address))?;
    assert!(tcp::transfer(&near, &far, &data)? == data);
    assert!(mean_frame(left, "tx")? > 3000, "the kernel sent no GSO packets");
    assert_eq!(mean_frame(right, "rx")? > 3000, setup.1 == Link::Tap);
    assert!(network.router.json("counters")?["dropped"]["too_big"].is_null());
    assert_has(&right.namespace.run("nstat -asz TcpInCsumErrors")?, &["TcpInCsumErrors 0 "]);

    // The link shrinks under a connection that has agreed on larger segments.
    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.address))?;
    match setup.1 {
        Link::Tap => right.namespace.run("ip link set eth0 mtu 1280")?,
        Link::Xdp(_) => network.router.namespace.run("ip link set right mtu 1280")?,
    };
    network.router.wait_for_interface("right", "mtu", 1280)?;
    assert!(tcp::transfer(&near, &far, &data)? == data);
    assert_has(&left.namespace.run(&format!("ip route get {}", right.address))?, &["mtu 1280"]);
    network.finish()
}

#[test]
fn offloads_are_enabled_only_while_a_node_wants_them() -> Result<()> {
    skip_unless!(Setup(Link::Tap, Link::Tap, 1).is_possible_with(&["ethtool"]));
    let site = Site::new()?;
    site.namespace.run("ip tuntap add lan mode tap")?;
    site.namespace.run("ip address add fd00::1/64 dev lan nodad")?;
    let has = |state: &str| {
        let features = [format!("tx-checksumming: {state}"), format!("tcp6-segmentation: {state}")];
        assert_has(&site.namespace.run("ethtool -k lan")?, &[&features[0], &features[1]]);
        anyhow::Ok(())
    };
    let run = |offloads: bool| {
        let lan = format!("driver = 'tap'\naddresses = ['fd00::2/64']\noffloads = {offloads}");
        site.write("host.toml", format!("services.echo = 7\n[interface.lan]\n{lan}"))?;
        let node = site.start("host.toml")?;
        has(if offloads { "on" } else { "off" })?;
        sixhop_netns::wait_until("the node to answer", sixhop_netns::PATIENCE, || {
            Ok(site.namespace.try_run("ping -c 1 -W 1 fd00::2")?.status.success())
        })?;
        let echo = tcp::connect(&site.namespace, ("fd00::2".parse()?, 7))?;
        let data = tcp::noise(2_000_000);
        assert!(tcp::transfer(&echo, &echo, &data)? == data);
        anyhow::Ok(node)
    };
    run(true)?.end(sixhop_netns::Signal::KILL)?;
    has("on")?;
    run(false)?.stop()?;
    run(true)?.stop()?;
    has("off")
}
