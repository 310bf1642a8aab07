//! An edge router between a provider with Kea and radvd, and a Linux host with default settings.
//!
//! ```text
//! internet ── provider ── wan :sixhop: lan ── host
//! ```

use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};
use sixhop::Prefix;
use sixhop_netns::tcp::{connect_pair, noise, transfer};
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, Veth, require, wait_until};
use sixhop_tests::linux::{
    Node, Provider, Site, assert_has, wait_for_no_output, wait_for_output, wait_for_ping,
};

use crate::skip_unless;

/// The delegated prefixes, and the start of the addresses in their subnet 7.
const OLD: &str = "2001:db8:0:100::/56";
const OLD_LAN: &str = "2001:db8:0:107:";
const NEW: &str = "2001:db8:0:200::/56";
const NEW_LAN: &str = "2001:db8:0:207:";

const CONFIGURATION: &str = "role = 'router'
    state_dir = 'kept'
    [interface.wan]
    driver = 'xdp'
    role = 'uplink'
    link_local = 'fe80::2'
    dhcp.prefix_length = 56
    [interface.lan]
    driver = 'xdp'
    delegated = { from = 'wan', subnet = 7 }
    advertise = {}";

struct Home {
    site: Site,
    provider: Provider,
    host: Namespace,
}

impl Home {
    /// Returns a network whose provider delegates `prefix`. sixhop is not started.
    fn new(prefix: Option<&str>, settings: Value) -> Result<Self> {
        let (site, host) = (Site::new()?, Namespace::new()?);
        let mut provider = Provider::new(&site, "wan")?;
        Veth::default().join((&site.namespace, "lan"), (&host, "eth0"))?;
        provider.router.run("ip route add 2001:db8::/48 via fe80::2 dev eth0")?;
        provider.start_radvd("")?;
        provider.start_kea(prefix, settings)?;
        Ok(Self { site, provider, host })
    }

    /// Returns a network whose host is online with the old prefix.
    fn online(settings: Value) -> Result<(Self, Node)> {
        let home = Self::new(Some(OLD), settings)?;
        let node = home.site.start_with(CONFIGURATION)?;
        home.connect_from(OLD_LAN)?;
        Ok((home, node))
    }

    fn state_file(&self) -> PathBuf {
        self.site.path("kept/sixhop-state.json")
    }

    /// Waits until the host has a preferred address in `subnet`, and opens a connection to the
    /// Internet, for which the host must choose that address.
    fn connect_from(&self, subnet: &str) -> Result<[TcpStream; 2]> {
        wait_for_output(&self.host, "ip -6 address show -deprecated -tentative", subnet)?;
        wait_for_ping(&self.host, Provider::INTERNET)?;
        let internet = (&self.provider.internet, Provider::INTERNET.parse()?);
        let pair = connect_pair(&self.host, internet)?;
        let (IpAddr::V6(source), subnet) = (pair[1].peer_addr()?.ip(), format!("{subnet}:/64"))
        else {
            unreachable!("the connection is over IPv6");
        };
        assert!(subnet.parse::<Prefix>()?.contains(source), "{source} is not in {subnet}");
        Ok(pair)
    }

    fn wait_for_deprecation(&self) -> Result<()> {
        wait_for_output(&self.host, "ip -6 address show deprecated", OLD_LAN)?;
        wait_for_no_output(&self.host, "ip -6 route", OLD_LAN)
    }

    fn wait_for_renewal(&self) -> Result<()> {
        let renewals =
            || anyhow::Ok(self.site.json("counters")?["events"]["dhcp_replies_in"].as_u64());
        let before = renewals()?;
        wait_until("a renewal", PATIENCE, || Ok(renewals()? > before))
    }
}

fn assert_carries([near, far]: &[TcpStream; 2]) -> Result<()> {
    let data = noise(200_000);
    assert!(transfer(far, near, &data)? == data);
    Ok(())
}

#[test]
fn a_linux_host_follows_a_change_of_the_prefix() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (mut home, node) = Home::online(json!({}))?;
    let old = home.connect_from(OLD_LAN)?[0].local_addr()?.ip();
    home.provider.start_kea(Some(NEW), json!({}))?;
    home.wait_for_deprecation()?;
    assert_carries(&home.connect_from(NEW_LAN)?)?;
    let refused =
        home.host.try_run(&format!("ping -n -c 1 -W 5 -I {old} {}", Provider::INTERNET))?;
    assert_has(&refused.stdout, &["Destination unreachable", "5"]);
    let explained =
        home.site.try_sixhop(&format!("explain {} --from {old}", Provider::INTERNET))?;
    assert_has(&explained.stdout, &["comes in on lan", "invalidated_source"]);
    node.stop()
}

#[test]
fn the_commands_show_the_subnets() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (home, node) = Home::online(json!({}))?;
    let site = &home.site;
    let extra = "\n[interface.far]\ndriver = 'tap'\ndelegated = { from = 'wan', subnet = 256 }";
    site.write("node.toml", format!("{CONFIGURATION}{extra}"))?;
    site.sixhop("reload")?;
    assert_eq!(site.entry("address", "address", "2001:db8:0:107::1")?["origin"], "delegated");
    assert_has(&site.sixhop("route list origin delegated")?, &[OLD, "unreachable delegated"]);
    let lan = json!({ "interface": "lan", "subnet": 7, "prefix": "2001:db8:0:107::/64", "problem": null });
    assert_eq!(site.json("dhcp")?[0]["prefixes"][0]["subnets"][0], lan);
    let text = site.sixhop("dhcp")?;
    assert_has(&text, &["lan 7 2001:db8:0:107::/64", "far 256 none", "only the subnets 0 to 255"]);
    node.stop()
}

#[test]
fn a_linux_host_follows_a_change_that_happened_after_a_kill() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (mut home, node) = Home::online(json!({}))?;
    node.end(Signal::KILL)?;
    home.provider.forget_leases()?;
    home.provider.start_kea(Some(NEW), json!({}))?;
    let node = home.site.start("node.toml")?;
    home.wait_for_deprecation()?;
    assert_carries(&home.connect_from(NEW_LAN)?)?;
    node.stop()
}

#[test]
fn a_configuration_without_an_uplink_withdraws_the_old_subnet() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (home, node) = Home::online(json!({}))?;
    node.stop()?;
    let renamed = "role = 'router'\nstate_dir = 'kept'\n\
                   interface.office = { driver = 'xdp', device = 'lan', advertise = {} }";
    let node = home.site.start_with(renamed)?;
    home.wait_for_deprecation()?;
    node.stop()
}

#[test]
fn a_connection_survives_a_kill_and_a_provider_that_forgets_the_lease() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (mut home, node) = Home::online(json!({}))?;
    let mut pair = home.connect_from(OLD_LAN)?;
    let monitor = home.host.spawn("ip -6 -oneline monitor address route")?;
    node.end(Signal::KILL)?;
    let node = home.site.start("node.toml")?;
    home.site.wait_for_dhcp("/state", "bound")?;
    pair[0].write_all(b"x")?;
    pair[1].read_exact(&mut [0])?;
    home.provider.forget_leases()?;
    home.provider.start_kea(Some(OLD), json!({}))?;
    home.wait_for_renewal()?;
    assert_carries(&pair)?;
    // Each advertisement refreshes the address, which shows that the monitor works.
    wait_until("an advertisement", PATIENCE, || Ok(monitor.stdout().contains(OLD_LAN)))?;
    let changes = monitor.stdout();
    assert!(!changes.contains("Deleted") && !changes.contains("deprecated"), "{changes}");
    node.stop()
}

#[test]
fn a_linux_host_is_offline_only_while_the_lease_has_expired() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let short = || json!({ "preferred-lifetime": 12, "valid-lifetime": 12 });
    let (mut home, node) = Home::online(short())?;
    home.provider.stop_kea()?;
    wait_for_no_output(&home.host, "ip -6 address", OLD_LAN)?;
    wait_for_no_output(&home.host, "ip -6 route", "default")?;
    home.provider.start_kea(Some(OLD), short())?;
    assert_carries(&home.connect_from(OLD_LAN)?)?;
    node.stop()
}

#[test]
fn a_linux_host_has_a_default_route_only_with_a_prefix_and_a_providers_router() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let mut home = Home::new(None, json!({}))?;
    let node = home.site.start_with(&format!("{CONFIGURATION}\naddresses = ['fd00:7::1/64']"))?;
    home.site.wait_for_dhcp("/reason", "no-prefix")?;
    wait_for_output(&home.host, "ip -6 address", "fd00:7:")?;
    assert_eq!(home.host.run("ip -6 route show default")?, "");
    home.provider.start_kea(Some(OLD), json!({}))?;
    home.site.sixhop("dhcp renew")?;
    home.connect_from(OLD_LAN)?;
    home.provider.stop_radvd()?;
    wait_for_no_output(&home.host, "ip -6 route", "default")?;
    wait_for_ping(&home.host, "fd00:7::1")?;
    node.stop()
}

#[test]
fn renewals_do_not_rewrite_the_state_file() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let (home, node) = Home::online(json!({}))?;
    // The open file keeps its inode number from being reused.
    let file = fs::File::open(home.state_file())?;
    home.wait_for_renewal()?;
    home.wait_for_renewal()?;
    assert_eq!(home.state_file().metadata()?.ino(), file.metadata()?.ino());
    node.stop()?;
    assert_ne!(home.state_file().metadata()?.ino(), file.metadata()?.ino());
    Ok(())
}

#[test]
fn the_router_routes_with_a_damaged_state_file() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let home = Home::new(Some(OLD), json!({}))?;
    // The directory belongs to another user, as it does when `sudo` runs a user's configuration.
    home.site.script("mkdir -m 700 kept; chown 65534 kept")?;
    fs::write(home.state_file(), "{\"version\": 1, \"saved_at")?;
    let mut node = home.site.start_with(CONFIGURATION)?;
    node.process().wait_for_line("sixhop-state.json is damaged", PATIENCE)?;
    assert_carries(&home.connect_from(OLD_LAN)?)?;
    assert_has(&fs::read_to_string(home.state_file())?, &[OLD_LAN]);
    assert_eq!(home.site.json("status")?.get("state_file_problem"), Some(&Value::Null));
    node.stop()
}

#[test]
fn the_router_routes_with_an_unwritable_state_file() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let home = Home::new(Some(OLD), json!({}))?;
    home.site.write("kept", "a file in place of the directory")?;
    let node = home.site.start_with(CONFIGURATION)?;
    assert_carries(&home.connect_from(OLD_LAN)?)?;
    assert_has(&home.site.sixhop("status")?, &["state file cannot write it"]);
    let log = node.end(Signal::TERM)?.stderr;
    assert_eq!(log.matches("state file: cannot write it").count(), 1, "{log}");
    Ok(())
}

#[test]
fn a_node_with_nothing_to_keep_creates_nothing() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let uplink = "role = 'router'\ninterface.wan = { driver = 'tap', role = 'uplink' }";
    site.start_with(&format!("state_dir = 'kept'\n{uplink}"))?.stop()?;
    assert!(!site.path("kept").exists());
    Ok(())
}
