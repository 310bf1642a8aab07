//! Linux hosts on a link whose router is sixhop. What they learn is read back with `ip`.

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, require, wait_for_slaac, wait_until};
use sixhop_tests::linux::{
    Lan, Node, Site, assert_has, ping, wait_for_no_output, wait_for_output, wait_for_ping,
};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Xdp, Need::Program("ping")];
const MAC: &str = "02:00:00:00:00:01";

/// Starts the router with `more` appended to its interface's table, and returns it with a host that
/// has configured itself.
fn start(lan: &Lan, router: &Site, more: &str) -> Result<(Node, Namespace)> {
    router.namespace.run(&format!("ip link set eth0 address {MAC}"))?;
    let node = router.start_with(&format!(
        "role = 'router'\n[interface.eth0]\ndriver = 'xdp'\nlink_local = 'fe80::1'\n\
         addresses = ['fd00:1::1/64', 'fd00:4::1/64']\n{more}"
    ))?;
    let host = Namespace::new()?;
    host.set_sysctl("net.ipv6.conf.default.accept_ra_rt_info_max_plen", 64)?;
    lan.plug("host", (&host, "eth0"))?;
    wait_for_slaac(&host)?;
    Ok((node, host))
}

const ONE_PREFIX: &str = "advertise.prefix = [{ prefix = 'fd00:1::/64' }]\n";

#[test]
fn linux_applies_every_advertised_value_until_the_router_stops() -> Result<()> {
    skip_unless!(require(NEEDS));
    let lan = Lan::new()?;
    let router = lan.site()?;
    let (node, host) = start(
        &lan,
        &router,
        "[interface.eth0.advertise]
         preference = 'high'
         mtu = 1400
         hop_limit = 33
         reachable_time = '20s'
         retrans_timer = '700ms'
         prefix = [
           { prefix = 'fd00:1::/64', valid_lifetime = 'forever', preferred_lifetime = 'forever' },
           { prefix = 'fd00:2::/64', preferred_lifetime = 0, on_link = false },
           { prefix = 'fd00:3::/64', valid_lifetime = 9099, preferred_lifetime = 3099 },
           { prefix = 'fd00:4::/64', autonomous = false },
         ]
         route = [{ prefix = 'fd00:7::/48', preference = 'low' }, { prefix = 'fd00:8::/64' }]",
    )?;

    let address = |prefix| host.run(&format!("ip -6 address show to fd00:{prefix}::/64"));
    let route = |prefix| host.run(&format!("ip -6 route show {prefix}"));
    assert_has(&address(1)?, &["valid_lft forever preferred_lft forever"]);
    assert_has(&address(2)?, &["deprecated"]);
    assert_has(&address(3)?, &["valid_lft 90", "preferred_lft 30"]);
    assert_eq!((address(4)?, route("fd00:2::/64")?), Default::default());
    assert_has(&route("fd00:4::/64")?, &["fd00:4::/64 dev eth0"]);
    assert_has(&route("default")?, &["via fe80::1", "mtu 1400", "hoplimit 33", "pref high"]);
    assert_has(&route("fd00:7::/48")?, &["via fe80::1", "pref low"]);
    assert_has(&route("fd00:8::/64")?, &["via fe80::1", "pref medium"]);
    let timers = host.run("ip -6 ntable show dev eth0")?;
    assert_has(&timers, &["base_reachable 20000 retrans 700"]);

    node.stop()?;
    wait_for_no_output(&host, "ip -6 route", "via fe80::1")?;
    assert_has(&address(1)?, &["inet6 fd00:1:"]);
    Ok(())
}

#[test]
fn redirects_lead_to_a_better_router_and_to_an_on_link_target() -> Result<()> {
    skip_unless!(require(NEEDS));
    let lan = Lan::new()?;
    let (router, other) = (lan.site()?, lan.static_host("other", &["fe80::2/64", "fd00:4::2/64"])?);
    other.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
    other.run("ip address add fd00:3::1/128 dev lo")?;
    other.run("ip route add fd00:1::/64 dev eth0")?;
    let route = "[[route]]\nprefix = 'fd00:3::/64'\nvia = 'fe80::2'";
    let (node, host) = start(&lan, &router, &format!("{ONE_PREFIX}{route}"))?;

    for (destination, route) in [("fd00:3::1", ":: via fe80::2 dev"), ("fd00:4::2", ":: dev eth0")]
    {
        let lookup = format!("ip route get {destination}");
        assert_has(&host.run(&lookup)?, &["via fe80::1"]);
        wait_until("Linux to follow a redirect", PATIENCE, || {
            wait_for_ping(&host, destination)?;
            Ok(host.run(&lookup)?.contains(route))
        })?;
        let forwarded = router.json("counters")?["forwarded"].clone();
        ping(&host, destination)?;
        assert_eq!(router.json("counters")?["forwarded"], forwarded);
    }
    node.stop()
}

#[test]
fn anycast_and_proxied_addresses_are_answered_for() -> Result<()> {
    skip_unless!(require(NEEDS));
    let lan = Lan::new()?;
    let (router, behind) = (lan.site()?, Namespace::new()?);
    Veth::default().join((&router.namespace, "wan"), (&behind, "eth0"))?;
    for address in ["fe80::9/64", "fd00:1::99/128", "fd00:1::1:0:0:7/128"] {
        behind.run(&format!("ip address add {address} dev eth0 nodad"))?;
    }
    behind.run("ip route add default via fe80::1 dev eth0")?;
    let (node, host) = start(
        &lan,
        &router,
        &format!(
            "{ONE_PREFIX}anycast = 'fd00:1::53'\nproxy = ['fd00:1::99', 'fd00:1:0:0:1::/80']\n\
             [interface.wan]\ndriver = 'xdp'\nlink_local = 'fe80::1'\n\
             [[route]]\nprefix = 'fd00:1::99'\nvia = 'fe80::9%wan'\n\
             [[route]]\nprefix = 'fd00:1:0:0:1::/80'\nvia = 'fe80::9%wan'"
        ),
    )?;

    for address in ["fd00:1::", "fd00:1::53", "fd00:1::99", "fd00:1::1:0:0:7"] {
        wait_for_ping(&host, address)?;
        assert_has(&host.run(&format!("ip neighbor show {address}"))?, &[MAC]);
    }
    host.run("ip address add fd00:1::99/64 dev eth0")?;
    wait_for_output(&host, "ip address show to fd00:1::99", "dadfailed")?;
    node.stop()
}

#[test]
fn a_new_mac_is_announced() -> Result<()> {
    skip_unless!(require(NEEDS));
    let lan = Lan::new()?;
    let router = lan.site()?;
    let (node, host) = start(&lan, &router, ONE_PREFIX)?;
    // Linux then never probes, so only an announcement can change its entries.
    host.set_sysctl("net.ipv6.neigh.eth0.delay_first_probe_time", 3600)?;
    let addresses = ["fd00:1::1", "fe80::1"];
    for address in addresses {
        host.run(&format!("ip neighbor replace {address} lladdr {MAC} dev eth0 router nud stale"))?;
    }

    router.namespace.run("ip link set eth0 address 02:00:00:00:00:02")?;
    for address in addresses {
        wait_for_output(&host, &format!("ip neighbor show {address}"), "02:00:00:00:00:02 router")?;
    }
    ping(&host, "fd00:1::1")?;
    node.stop()
}

#[test]
fn hosts_follow_a_change_of_role() -> Result<()> {
    skip_unless!(require(NEEDS));
    let lan = Lan::new()?;
    let router = lan.site()?;
    let (node, host) = start(&lan, &router, ONE_PREFIX)?;
    ping(&host, "fd00:1::1")?;
    assert_has(&host.run("ip neighbor show fd00:1::1")?, &["router"]);

    router.sixhop("role host")?;
    wait_for_no_output(&host, "ip -6 route", "default")?;
    wait_for_no_output(&host, "ip neighbor show fd00:1::1", "router")?;
    ping(&host, "fd00:1::1")?;

    router.sixhop("role router")?;
    wait_for_output(&host, "ip -6 route", "default via fe80::1")?;
    wait_for_output(&host, "ip neighbor show fd00:1::1", "router")?;
    node.stop()
}
