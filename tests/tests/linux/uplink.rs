//! An uplink behind radvd. Linux with `accept_ra = 2` is the control.

use anyhow::Result;
use sixhop_netns::{Namespace, PATIENCE, Veth, require, wait_for, wait_until};
use sixhop_tests::linux::{Provider, Site, assert_has, ping, wait_for_no_output, wait_for_ping};

use crate::skip_unless;

const LAN: &str = "role = 'router'
    interface.lan = { driver = 'xdp', addresses = ['2001:db8:1::1/64'] }\n";
/// The router's MAC address on the provider's link, and the addresses that follow from it.
const MAC: &str = "02:00:00:00:00:09";
const LINK_LOCAL: &str = "fe80::ff:fe00:9";
const SLAAC: &str = "2001:db8:f::ff:fe00:9";

/// Connects a provider to `device`, and has it route the LAN's prefix there.
fn provider(site: &Site, device: &str) -> Result<Provider> {
    let provider = Provider::new(site, device)?;
    site.namespace.run(&format!("ip link set {device} address {MAC}"))?;
    provider.router.run(&format!("ip route add 2001:db8:1::/64 via {LINK_LOCAL} dev eth0"))?;
    Ok(provider)
}

/// Connects a host with a static address to the device `lan`.
fn host(site: &Site) -> Result<Namespace> {
    let host = Namespace::new()?;
    Veth::default().join((&site.namespace, "lan"), (&host, "eth0"))?;
    host.run("ip address add 2001:db8:1::7/64 dev eth0 nodad")?;
    host.run("ip route add default via 2001:db8:1::1")?;
    Ok(host)
}

/// Waits until a ping fails with `error`.
fn wait_for_error(host: &Namespace, arguments: &str, error: &str) -> Result<()> {
    wait_until(&format!("`{error}` from `ping {arguments}`"), PATIENCE, || {
        let output = host.try_run(&format!("ping -n -c 1 -W 1 {arguments}"))?;
        Ok(output.stdout.contains(error) || output.stderr.contains(error))
    })
}

/// Runs the same checks on any router. `start` starts it, and `routes` lists its learned routes.
fn follow_radvd<R>(
    start: impl FnOnce(&Site) -> Result<R>,
    routes: impl Fn(&Site) -> Result<String>,
) -> Result<()> {
    let site = Site::new()?;
    let (mut provider, host) = (provider(&site, "wan")?, host(&site)?);
    let _router = start(&site)?;
    wait_for_error(&host, Provider::INTERNET, "No route")?;

    provider
        .start_radvd("AdvLinkMTU 1400; prefix 2001:db8:f::/64 {}; route 2001:db8:ff00::/40 {};")?;
    wait_for_ping(&host, Provider::INTERNET)?;
    wait_for_ping(&provider.internet, SLAAC)?;
    wait_for_ping(&host, "2001:db8:f::1")?;
    assert_has(&routes(&site)?, &["2001:db8:ff00::/40", "fe80::1"]);
    ping(&host, format!("-M do -s 1352 {}", Provider::INTERNET))?;
    wait_for_error(&host, &format!("-M do -s 1353 {}", Provider::INTERNET), "1400")?;

    provider.stop_radvd()?;
    wait_for_error(&host, Provider::INTERNET, "No route")
}

#[test]
fn an_uplink_follows_radvd() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let configuration = format!("{LAN}interface.wan = {{ driver = 'xdp', role = 'uplink' }}");
    follow_radvd(|site| site.start_with(&configuration), |site| site.sixhop("route list proto ra"))
}

#[test]
fn linux_with_accept_ra_2_passes_the_same_checks() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let start = |Site { namespace, .. }: &Site| {
        for (setting, value) in [
            ("all.forwarding", 1),
            ("wan.accept_ra", 2),
            ("wan.accept_ra_rt_info_max_plen", 128),
            ("wan.disable_ipv6", 0),
            ("lan.disable_ipv6", 0),
        ] {
            namespace.set_sysctl(&format!("net.ipv6.conf.{setting}"), value)?;
        }
        namespace.run("ip address add 2001:db8:1::1/64 dev lan nodad")?;
        wait_for_no_output(namespace, "ip -6 address", "tentative")
    };
    follow_radvd(start, |site| site.namespace.run("ip -6 route list proto ra"))
}

#[test]
fn a_standby_uplink_carries_the_traffic_while_the_first_is_away() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let site = Site::new()?;
    let (mut fiber, mut mobile) = (provider(&site, "fiber")?, provider(&site, "mobile")?);
    let host = host(&site)?;
    // An address that only one provider has shows which uplink is in use.
    let (behind_fiber, behind_mobile) = ("2001:db8:ffff::a", "2001:db8:ffff::b");
    fiber.internet.run(&format!("ip address add {behind_fiber}/64 dev eth0"))?;
    mobile.internet.run(&format!("ip address add {behind_mobile}/64 dev eth0"))?;
    mobile.start_radvd("AdvDefaultPreference high;")?;
    let node = site.start_with(&format!(
        "{LAN}interface.mobile = {{ driver = 'xdp', role = 'uplink', metric = 2000 }}
         [interface.fiber]
         driver = 'xdp'
         role = 'uplink'
         nd = {{ base_reachable_time = 1, delay_first_probe = 1, retrans_timer = 0.5 }}"
    ))?;
    wait_for_ping(&host, behind_mobile)?;
    fiber.start_radvd("")?;
    wait_for_ping(&host, behind_fiber)?;
    assert_has(&site.sixhop("interface")?, &["fiber up uplink"]);
    wait_for("a lifetime in `sixhop route`", PATIENCE, || {
        Ok(site.entry("route", "prefix", "::/0")?["standby"][0]["expires_seconds"].as_u64())
    })?;

    // The provider's router stops answering, and the link stays up.
    fiber.router.run("ip address del fe80::1/64 dev eth0")?;
    wait_for_ping(&host, behind_mobile)?;
    fiber.router.run("ip address add fe80::1/64 dev eth0")?;
    wait_for_ping(&host, behind_fiber)?;

    fiber.router.run("ip link set eth0 down")?;
    wait_for_ping(&host, behind_mobile)?;
    node.stop()
}
