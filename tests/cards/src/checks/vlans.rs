//! Tagged interfaces, on NICs that strip and filter VLAN tags.

use anyhow::{Context, Result, ensure};
use sixhop_netns::wait_for_slaac;

use super::{Outcome, carries};
use crate::config::Config;
use crate::network::{Host, LAN, tcp, udp};
use crate::router::Router;

/// Only sixhop uses this VLAN, so only sixhop can have added it to the NIC's filter.
const SIXHOPS: u16 = 20;
/// sixhop has this VLAN's IPv6, and the kernel has its IPv4.
const SHARED: u16 = 3000;
/// No interface names this VLAN.
const KERNELS: u16 = 40;

pub fn tagged(router: &mut Router) -> Result<Outcome> {
    router.stop()?;
    let device = router.testbed.device(LAN);
    let host = |vlan| Host::on_vlan(&format!("VLAN {vlan}"), &router.testbed.lan.namespace, vlan);
    let [mut sixhops, mut shared, mut kernels] = [host(SIXHOPS)?, host(SHARED)?, host(KERNELS)?];
    shared.set_ipv4([10, 0, 30, 2].into())?;
    kernels.set_ipv6("fd00:40::2")?;
    router.testbed.guest.run(&format!(
        "modprobe 8021q
         ip link add shared link {device} type vlan id {SHARED}
         echo 1 >/proc/sys/net/ipv6/conf/shared/disable_ipv6
         ip address add 10.0.30.1/24 dev shared; ip link set shared up
         ip link add kernels link {device} type vlan id {KERNELS}
         ip link set kernels up; ip address add fd00:40::1/64 dev kernels nodad"
    ))?;

    let tables = [SIXHOPS, SHARED].map(|vlan| interface(&device, vlan)).concat();
    router.use_config(&Config { tables, ..Config::default() })?;
    for (host, vlan) in [(&mut sixhops, SIXHOPS), (&mut shared, SHARED)] {
        let address =
            wait_for_slaac(&host.namespace).with_context(|| format!("VLAN {vlan}"))?.address;
        ensure!(address.segments()[2] == vlan, "the host on VLAN {vlan} has the address {address}");
        host.address = address;
    }
    for ends in [[sixhops.ipv6(), router.testbed.wan.ipv6()], [sixhops.ipv6(), shared.ipv6()]] {
        udp::wait_for_path(ends)?;
        udp::sizes(ends, 1500, 61)?;
        tcp::transfer(ends, 1 << 20)?;
    }
    carries(router, 1500).context("untagged")?;
    let leaked = router
        .testbed
        .lan
        .namespace
        .run(&format!("ip address show to 2001:db8:{SIXHOPS:x}::/64"))?;
    ensure!(leaked.is_empty(), "the untagged host heard a VLAN's advertisement");
    shared.namespace.run("ping -c 1 -w 30 -s 1472 10.0.30.1").context("IPv4 on a named VLAN")?;
    kernels
        .namespace
        .run("ping -c 1 -w 30 -s 1452 fd00:40::1")
        .context("a VLAN that no interface names")?;

    router.stop()?;
    router.testbed.guest.run("ip link delete shared; ip link delete kernels")?;
    Ok(Outcome::Passed)
}

fn interface(device: &str, vlan: u16) -> String {
    format!(
        r#"
[interface.vlan{vlan}]
driver = "xdp"
device = "{device}"
vlan = {vlan}
addresses = ["2001:db8:{vlan:x}::1/64"]
nd = {{ dad_transmits = 0 }}
advertise = {{}}
"#
    )
}
