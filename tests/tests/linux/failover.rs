//! A router with two uplinks. Each test runs with sixhop, and with Linux as the control.
//!
//! ```text
//!                          ┌ a ── fe80::9, whose replies have the hop limit 100
//! fd00:1::7 ── lan :router:┤
//!                          └ b ── fe80::9, whose replies have the hop limit 200
//! ```
//!
//! Both providers have the address fd09::1.

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, require, wait_until};
use sixhop_tests::linux::{Node, Site, wait_for_ping};

use crate::skip_unless;

const THROUGH_A: &str = "ttl=99";
const THROUGH_B: &str = "ttl=199";
const LOOPBACK: &str = "fd00:ff::1";
const PORTS: [(&str, &str); 3] = [("lan", "fd00:1::1"), ("a", "fd00:a::1"), ("b", "fd00:b::1")];

struct Network {
    router: Site,
    /// `None` if Linux is the router.
    sixhop: Option<Node>,
    host: Namespace,
    provider_a: Namespace,
    _provider_b: Namespace,
}

impl Network {
    fn start(is_sixhop: bool) -> Result<Self> {
        let (router, host) = (Site::new()?, Namespace::new()?);
        let (provider_a, provider_b) = (Namespace::new()?, Namespace::new()?);
        let mut config = format!("role = 'router'\naddresses = ['{LOOPBACK}']\n");
        for ((port, address), peer) in PORTS.into_iter().zip([&host, &provider_a, &provider_b]) {
            Veth { queues: 1 }.join((&router.namespace, port), (peer, "eth0"))?;
            config += &format!(
                "[interface.{port}]\ndriver = 'xdp'\naddresses = ['{address}/64']\n\
                 link_local = 'fe80::1'\nnd.dad_transmits = 0\n"
            );
            for address in [address, "fe80::1"].iter().filter(|_| !is_sixhop) {
                router.namespace.run(&format!("ip address add {address}/64 dev {port} nodad"))?;
            }
        }
        let sixhop = is_sixhop.then(|| router.start_with(&config)).transpose()?;
        if !is_sixhop {
            router.namespace.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
            router.namespace.run("ip link set lo up")?;
            router.namespace.run(&format!("ip address add {LOOPBACK} dev lo"))?;
        }
        plug_in(&host, "fd00:1::7")?;
        for (provider, hop_limit) in [(&provider_a, 100), (&provider_b, 200)] {
            provider.set_sysctl("net.ipv6.conf.eth0.hop_limit", hop_limit)?;
            plug_in(provider, "fd09::1")?;
        }
        wait_for_ping(&host, "fd00:a::1")?;
        Ok(Self { router, sixhop, host, provider_a, _provider_b: provider_b })
    }

    fn route(&self, command: &str) -> Result<()> {
        match self.sixhop {
            Some(_) => self.router.sixhop(&format!("route {command}")).map(drop),
            None => self.router.namespace.run(&format!("ip -6 route {command}")).map(drop),
        }
    }

    /// Takes the carrier from the port `a`, and waits until the router has noticed.
    fn unplug_a(&self) -> Result<()> {
        self.provider_a.run("ip link set eth0 down")?;
        wait_until("the carrier loss", PATIENCE, || match self.sixhop {
            Some(_) => Ok(self.router.entry("interface", "name", "a")?["up"] == false),
            None => Ok(self.router.namespace.run("ip -6 route")?.contains("linkdown")),
        })
    }

    /// Pings from the host until the output has `text`.
    fn expect(&self, arguments: &str, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} from ping {arguments}"), PATIENCE, || {
            let output = self.host.try_run(&format!("ping -n -c 1 -W 4 {arguments}"))?;
            Ok([output.stdout, output.stderr].concat().contains(text))
        })
    }
}

/// Gives a host or a provider its addresses, and a default route through the router.
fn plug_in(peer: &Namespace, address: &str) -> Result<()> {
    peer.run("ip link set eth0 up")?;
    peer.run("ip address add fe80::9/64 dev eth0 nodad")?;
    peer.run(&format!("ip address add {address}/64 dev eth0 nodad"))?;
    peer.run("ip -6 route add default via fe80::1 dev eth0").map(drop)
}

fn with_each_router(test: impl Fn(&Network) -> Result<()>) -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Program("ping")]));
    for (name, is_sixhop) in [("Linux", false), ("sixhop", true)] {
        let network = Network::start(is_sixhop)?;
        test(&network).context(name)?;
        network.sixhop.map_or(Ok(()), Node::stop)?;
    }
    Ok(())
}

fn with_two_defaults(network: &Network) -> Result<()> {
    network.route("add default via fe80::9 dev a metric 100")?;
    network.route("add default via fe80::9 dev b metric 200")?;
    network.expect("fd09::1", THROUGH_A)
}

#[test]
fn the_standby_route_is_used_while_the_first_link_is_down() -> Result<()> {
    with_each_router(|network| {
        network.router.namespace.set_sysctl("net.ipv6.conf.all.ignore_routes_with_linkdown", 1)?;
        with_two_defaults(network)?;
        network.unplug_a()?;
        network.expect("fd09::1", THROUGH_B)?;
        plug_in(&network.provider_a, "fd09::1")?;
        network.expect("fd09::1", THROUGH_A)
    })
}

#[test]
fn the_standby_route_takes_over_from_a_deleted_one() -> Result<()> {
    with_each_router(|network| {
        with_two_defaults(network)?;
        network.route("del default")?;
        network.expect("fd09::1", THROUGH_B)
    })
}

#[test]
fn a_prefix_whose_link_is_down_is_not_sent_through_the_default_route() -> Result<()> {
    with_each_router(|network| {
        network.route("add fd09::/32 via fe80::9 dev a")?;
        network.route("add default via fe80::9 dev b")?;
        network.unplug_a()?;
        network.expect("fd09::1", "Address unreachable")
    })
}

#[test]
fn the_routers_addresses_answer_while_a_port_has_no_carrier() -> Result<()> {
    with_each_router(|network| {
        network.unplug_a()?;
        wait_for_ping(&network.host, "fd00:a::1")?;
        wait_for_ping(&network.host, LOOPBACK)
    })
}

#[test]
fn a_packet_above_the_routes_mtu_is_too_big() -> Result<()> {
    with_each_router(|network| {
        network.route("add default via fe80::9 dev a mtu 1300")?;
        network.expect("-s 1252 fd09::1", THROUGH_A)?;
        network.expect("-M do -s 1253 fd09::1", "1300")
    })
}

#[test]
fn the_standby_route_takes_over_from_an_expired_one() -> Result<()> {
    with_each_router(|network| {
        network.route("add default via fe80::9 dev b metric 200")?;
        network.route("add default via fe80::9 dev a metric 100 expires 1")?;
        network.expect("fd09::1", THROUGH_B)
    })
}
