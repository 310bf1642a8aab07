//! Links that change under a running router.

use anyhow::Result;
use sixhop_netns::{PATIENCE, tcp, wait_for_slaac, wait_until};
use sixhop_tests::linux::{Link, Network, Setup, assert_has, ping};

use crate::{on_every_setup, skip_unless};

on_every_setup!(mtu_and_link_state_are_followed);

fn mtu_and_link_state_are_followed(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping", "tracepath", "rdisc6"]));
    let network = Network::start(setup)?;
    let (router, left, right) = (&network.router, &network.left, &network.right);
    let set_mtu = |mtu: u16| {
        right.namespace.run(&format!("ip link set eth0 mtu {mtu}"))?;
        if setup.1 != Link::Tap {
            router.namespace.run(&format!("ip link set right mtu {mtu}"))?;
        }
        router.wait_for_interface("right", "mtu", mtu)?;
        let advertisement = right.namespace.run("rdisc6 -1 -n -w 20000 eth0")?;
        assert_has(&advertisement, &[&format!("MTU : {mtu} ")]);
        left.namespace.run("ip -6 route flush cache")
    };

    set_mtu(1300)?;
    // tracepath waits only a second for each answer, which a loaded machine may miss.
    wait_until("tracepath to find the smaller MTU", PATIENCE, || {
        let path = left.namespace.run(&format!("tracepath -6 -n -m 4 {}", right.address))?;
        Ok(path.contains("Resume: pmtu 1300 hops 2"))
    })?;
    ping(&left.namespace, format!("-s 4000 {}", right.address))?;
    ping(&right.namespace, format!("-s 4000 {}", right.router))?;
    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.address))?;
    let data = tcp::noise(1_000_000);
    assert!(tcp::transfer(&near, &far, &data)? == data);

    set_mtu(1500)?;
    right.namespace.run("ip link set eth0 down")?;
    router.wait_for_interface("right", "up", false)?;
    assert_eq!(router.json("status")?["interfaces_up"], 1);
    ping(&left.namespace, left.router)?;

    right.namespace.run("ip link set eth0 up")?;
    assert_eq!(wait_for_slaac(&right.namespace)?.address, right.address);
    network.wait_until_ready()?;
    ping(&left.namespace, format!("-M do -s 1452 {}", right.address))?;
    network.finish()
}
