//! sixhop as a host behind Linux routers that run radvd.
//!
//! ```text
//! sixhop ── fd00:1::/64 ─┬─ router 1 ─┬─ fd00:2::/64 ── far host
//!                        └─ router 2 ─┘
//! ```

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, require, wait_for, wait_until};
use sixhop_tests::linux::{Lan, Node, Site, assert_has, ping, wait_for_output, wait_for_ping};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Xdp, Need::Program("radvd"), Need::Program("ping")];
const FAR: &str = "fd00:2::9";
/// The SLAAC address for the MAC address in [`Network::start_host`].
const HOST: &str = "fd00:1::ff:fe00:9";

struct Network {
    near: Lan,
    beyond: Lan,
    far: Namespace,
    host: Site,
}

impl Network {
    /// The far host sends through the router with the number `gateway`.
    fn new(gateway: u8) -> Result<Self> {
        let (near, beyond) = (Lan::new()?, Lan::new()?);
        let far = beyond.static_host("far", &["fe80::9/64", "fd00:2::9/64"])?;
        far.run(&format!("ip -6 route add default via fd00:2::{gateway}"))?;
        Ok(Self { host: near.site()?, near, beyond, far })
    }

    /// A router whose addresses end in `number`, on the bridge ports `routerNUMBER`.
    fn router(&self, number: u8) -> Result<Namespace> {
        let port = format!("router{number}");
        let addresses = [format!("fe80::{number}/64"), format!("fd00:1::{number}/64")];
        let router = self.near.static_host(&port, &[&addresses[0], &addresses[1]])?;
        router.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        self.beyond.plug(&port, (&router, "eth1"))?;
        router.run(&format!("ip address add fe80::{number}/64 dev eth1"))?;
        router.run(&format!("ip address add fd00:2::{number}/64 dev eth1"))?;
        Ok(router)
    }

    /// radvd with the link's prefix and `more` settings.
    fn radvd(&self, router: &Namespace, name: &str, more: &str) -> Result<Process> {
        let settings = "AdvSendAdvert on; AdvDefaultLifetime 1800; \
                        MinRtrAdvInterval 3; MaxRtrAdvInterval 4;";
        let prefix = "prefix fd00:1::/64 { AdvValidLifetime 9000; AdvPreferredLifetime 3000; };";
        self.host.write(name, format!("interface eth0 {{ {settings} {more} {prefix} }};\n"))?;
        let file = self.host.path(name).display().to_string();
        router.spawn(&format!("radvd --nodaemon --logmethod stderr -C {file} -p {file}.pid"))
    }

    /// Returns when the far host can reach sixhop.
    fn start_host(&self) -> Result<Node> {
        self.host.namespace.run("ip link set eth0 address 02:00:00:00:00:09")?;
        let node =
            self.host.start_with("[interface.eth0]\ndriver = 'xdp'\nnd.delay_first_probe = 1")?;
        wait_until("SLAAC", PATIENCE, || {
            Ok(self.host.entry("address", "address", HOST)?["state"] == "preferred")
        })?;
        wait_for_ping(&self.far, HOST)?;
        Ok(node)
    }

    /// Pings until sixhop's Destination Cache entry for the far host has `value` in `field`, and
    /// returns that entry.
    fn ping_until(&self, options: &str, field: &str, value: impl Into<Value>) -> Result<Value> {
        let value = value.into();
        wait_for(&format!("the destination's {field} to be {value}"), PATIENCE, || {
            wait_for_ping(&self.far, format!("{options} {HOST}"))?;
            Ok(Some(self.host.entry("destination", "destination", FAR)?)
                .filter(|it| it[field] == value))
        })
    }
}

#[test]
fn the_host_follows_everything_that_radvd_advertises() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(1)?;
    let (host, router) = (&network.host, network.router(1)?);
    let radvd = network.radvd(
        &router,
        "radvd.conf",
        "AdvLinkMTU 1400; AdvCurHopLimit 33; AdvOtherConfigFlag on; AdvDefaultPreference low;
         AdvReachableTime 20000; AdvRetransTimer 700;
         route fd00:7::/48 { AdvRoutePreference high; AdvRouteLifetime 600; };
         RDNSS fd00:1::53 fd00:1::54 { AdvRDNSSLifetime 600; };
         DNSSL lab.test other.test { AdvDNSSLLifetime 600; };",
    )?;
    let node = network.start_host()?;

    assert_has(
        &host.sixhop("router")?,
        &[
            "hop limit 33, MTU 1400, reachable time 20000 ms, retransmit timer 700 ms",
            "managed no, other configuration yes",
            "default router fe80::1",
            "low preference",
            "route fd00:7::/48 via fe80::1",
            "high preference",
            "on-link prefix fd00:1::/64",
            "DNS server fd00:1::53",
            "DNS server fd00:1::54",
            "search domain lab.test",
            "search domain other.test",
        ],
    );
    let address = host.entry("address", "address", HOST)?;
    let left = |field: &str| address[field].as_u64().context("a finite lifetime");
    assert_eq!(address["origin"], "slaac");
    assert!((2800..=3000).contains(&left("preferred_seconds")?), "{address}");
    assert!((8800..=9000).contains(&left("valid_seconds")?), "{address}");
    assert_has(&ping(&network.far, HOST)?, &["ttl=32"]);

    radvd.stop(Signal::TERM)?;
    wait_until("radvd's last advertisement to take effect", PATIENCE, || {
        let learned = &host.json("router")?[0];
        Ok(["routes", "dns", "search"].iter().all(|list| learned[list] == json!([])))
    })?;
    ping(&router, HOST)?;
    node.stop()
}

#[test]
fn a_redirect_is_followed() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(2)?;
    let (first, _second) = (network.router(1)?, network.router(2)?);
    first.run(&format!("ip route add {FAR} via fe80::2 dev eth0"))?;
    let _radvd = network.radvd(&first, "radvd.conf", "")?;
    let node = network.start_host()?;

    assert_eq!(network.ping_until("", "redirected", true)?["next_hop"], "fe80::2");
    assert_has(&network.host.sixhop("destination")?, &["fd00:2::9 fe80::2 eth0 1500 yes"]);
    first.run(&format!("ip route replace blackhole {FAR}"))?;
    ping(&network.far, HOST)?;
    node.stop()
}

#[test]
fn the_path_mtu_is_learned_from_a_router() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(1)?;
    let router = network.router(1)?;
    router.run("ip link set eth1 mtu 1300")?;
    network.far.run("ip link set eth0 mtu 1300")?;
    let _radvd = network.radvd(&router, "radvd.conf", "")?;
    let node = network.start_host()?;

    network.ping_until("", "mtu", 1500)?;
    network.ping_until("-s 1400", "mtu", 1300)?;
    ping(&network.far, format!("-s 4000 {HOST}"))?;
    assert_eq!(network.host.json("router")?[0]["mtu"], 1500);
    node.stop()
}

#[test]
fn the_host_fails_over_to_the_second_router_and_back() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(2)?;
    let (first, second) = (network.router(1)?, network.router(2)?);
    let timers = "AdvReachableTime 1000; AdvRetransTimer 500;";
    let _radvd = [
        network.radvd(&first, "first.conf", &format!("{timers} AdvDefaultPreference high;"))?,
        network.radvd(&second, "second.conf", timers)?,
    ];
    let node = network.start_host()?;
    network.ping_until("", "next_hop", "fe80::1")?;

    // The router stops responding, without a final advertisement or a loss of carrier.
    network.near.switch.run("ip link set router1 nomaster")?;
    network.ping_until("", "next_hop", "fe80::2")?;
    assert_has(&network.host.sixhop("router")?, &["high preference, unreachable"]);

    network.near.switch.run("ip link set router1 master br0")?;
    wait_for_output(&network.near.switch, "bridge link show dev router1", "forwarding")?;
    network.ping_until("", "next_hop", "fe80::1")?;
    node.stop()
}

#[test]
fn the_host_follows_a_router_that_comes_back_with_another_prefix() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(1)?;
    let (host, router) = (&network.host, network.router(1)?);
    let dns = |server| format!("RDNSS {server} {{ AdvRDNSSLifetime 9000; }};");
    let radvd = network.radvd(&router, "old.conf", &dns("fd00:1::53"))?;
    let node = network.start_host()?;

    // As after a power cut, the old prefix is never deprecated.
    radvd.stop(Signal::KILL).ok();
    let settings = "AdvSendAdvert on; MinRtrAdvInterval 3; MaxRtrAdvInterval 4;";
    let options = format!("prefix fc00:3::/64 {{}}; {}", dns("fc00:3::53"));
    host.write("new.conf", format!("interface eth0 {{ {settings} {options} }};\n"))?;
    let file = host.path("new.conf").display().to_string();
    let _radvd = router.spawn(&format!("radvd -n -m stderr -C {file} -p {file}.pid"))?;
    wait_until("the new address to become the source", PATIENCE, || {
        let explanation = host.json(&format!("explain {FAR}"))?;
        Ok(explanation["source"]["address"] == "fc00:3::ff:fe00:9")
    })?;
    assert_eq!(host.json("router")?[0]["dns"][0]["value"], "fc00:3::53");
    node.stop()
}

#[test]
fn a_border_routers_route_is_chosen_as_linux_chooses_it() -> Result<()> {
    skip_unless!(require(NEEDS));
    let network = Network::new(1)?;
    let (first, border) = (network.router(1)?, network.router(2)?);
    let linux = network.near.static_host("control", &["fe80::8/64"])?;
    linux.set_sysctl("net.ipv6.conf.eth0.accept_ra", 1)?;
    linux.set_sysctl("net.ipv6.conf.eth0.accept_ra_rt_info_max_plen", 64)?;
    let _default = network.radvd(&first, "first.conf", "")?;
    let settings = "AdvSendAdvert on; MinRtrAdvInterval 3; MaxRtrAdvInterval 4;";
    let route = "AdvDefaultLifetime 0; route fd00:7::/64 { AdvRouteLifetime 600; };";
    network.host.write("border.conf", format!("interface eth0 {{ {settings} {route} }};\n"))?;
    let file = network.host.path("border.conf").display().to_string();
    let _border = border.spawn(&format!("radvd -n -m stderr -C {file} -p {file}.pid"))?;
    let node = network.start_host()?;

    wait_for_output(&linux, "ip -6 route show fd00:7::/64", "via fe80::2")?;
    wait_until("the route to be learned", PATIENCE, || {
        Ok(network.host.json("explain fd00:7::1")?["next_hop"]["address"] == "fe80::2")
    })?;
    node.stop()
}
