//! The DHCPv6 client against Kea and dnsmasq, with radvd.

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_netns::{Need, PATIENCE, Process, require, wait_until};
use sixhop_tests::linux::{Node, Provider, Site, assert_fails, assert_has, wait_for_ping};

use crate::skip_unless;

const PREFIX: &str = "2001:db8:0:100::/56";
const NEW_PREFIX: &str = "2001:db8:0:200::/60";
const ADDRESS: &str = "2001:db8:f::100";

struct Edge {
    site: Site,
    provider: Provider,
    node: Node,
}

impl Edge {
    /// Starts an uplink that asks for a /56, behind Kea with these `settings`. `more` is appended to
    /// the uplink's table.
    fn start(settings: Value, more: &str) -> Result<Self> {
        let site = Site::new()?;
        let mut provider = Provider::new(&site, "wan")?;
        provider.start_radvd("AdvManagedFlag on;")?;
        provider.start_kea(Some(PREFIX), settings)?;
        let node = site.start_with(&format!(
            "role = 'router'\n\
             [interface.wan]\ndriver = 'xdp'\nrole = 'uplink'\ndhcp.prefix_length = 56\n{more}"
        ))?;
        site.wait_for_dhcp("/prefixes/0/prefix", PREFIX)?;
        Ok(Self { site, provider, node })
    }

    fn count(&self, event: &str) -> Result<u64> {
        Ok(self.site.json("counters")?["events"][event].as_u64().unwrap_or(0))
    }

    /// Waits until one more Reply has arrived.
    fn wait_for_reply(&self) -> Result<()> {
        let before = self.count("dhcp_replies_in")?;
        wait_until("a Reply", PATIENCE, || Ok(self.count("dhcp_replies_in")? > before))
    }

    fn wait_for_log(&mut self, text: &str) -> Result<()> {
        wait_until(text, PATIENCE, || Ok(self.node.process().stderr().contains(text)))
    }
}

fn with_address() -> Value {
    json!({ "pools": [{ "pool": format!("{ADDRESS}/128") }] })
}

#[test]
fn kea_delegates_a_prefix_and_leases_an_address_that_the_internet_reaches() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let edge = Edge::start(with_address(), "kernel_interface = 'wan0'")?;
    let client = edge.site.wait_for_dhcp("/addresses/0/address", ADDRESS)?;
    assert_eq!(
        [&client["dns"], &client["search"]],
        [&json!([Provider::INTERNET]), &json!(["example.net"])]
    );
    assert_eq!(client["server"], "00:03:00:01:06:00:00:00:05:47");
    assert_eq!(edge.site.entry("address", "address", ADDRESS)?["origin"], "dhcp");
    wait_for_ping(&edge.provider.internet, ADDRESS)?;
    assert_has(&edge.site.sixhop("dhcp")?, &["wan: ", &format!("prefix {PREFIX} "), "IAID 1"]);

    let trace = edge.site.sixhop("trace -c 2 --port 546")?;
    assert_has(&trace, &["UDP 546 > 547, DHCPv6 Re", "UDP 547 > 546, DHCPv6 Reply"]);
    assert_eq!([edge.count("dhcp_leases_acquired")?, edge.count("dhcp_leases_lost")?], [2, 0]);
    edge.node.stop()
}

#[test]
fn kea_commits_rapidly_and_excludes_a_prefix() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let pool = json!({
        "prefix": "2001:db8:0:100::", "prefix-len": 56, "delegated-len": 56,
        "excluded-prefix": "2001:db8:0:1a5::", "excluded-prefix-len": 64,
    });
    let settings = json!({ "rapid-commit": true, "pd-pools": [pool] });
    let edge = Edge::start(settings, "dhcp.address = 'never'\ndhcp.duid = '00:02:00:00:ab:11:42'")?;
    edge.site.wait_for_dhcp("/prefixes/0/excluded", "2001:db8:0:1a5::/64")?;
    assert_eq!(edge.count("dhcp_requests_out")?, 0);
    assert_has(&edge.provider.kea_log(), &["duid=[00:02:00:00:ab:11:42]"]);
    edge.node.stop()
}

#[test]
fn the_client_follows_kea_through_forgetting_renumbering_and_an_empty_pool() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let mut edge = Edge::start(json!({}), "")?;
    edge.site.wait_for_dhcp("/reason", "no-address")?;

    edge.provider.forget_leases()?;
    edge.provider.start_kea(Some(PREFIX), json!({}))?;
    edge.site.sixhop("dhcp renew")?;
    edge.wait_for_reply()?;
    assert_eq!(edge.count("dhcp_leases_lost")?, 0);

    edge.provider.start_kea(Some(NEW_PREFIX), json!({}))?;
    edge.site.sixhop("dhcp renew wan")?;
    let client = edge.site.wait_for_dhcp("/prefixes/0/prefix", NEW_PREFIX)?;
    assert_eq!(client["prefixes"][1], Value::Null);
    edge.wait_for_log(&format!("wan: DHCPv6: the server has withdrawn prefix {PREFIX}"))?;

    edge.provider.start_kea(None, json!({}))?;
    edge.site.sixhop("dhcp renew")?;
    edge.site.wait_for_dhcp("/state", "soliciting")?;
    assert_eq!(edge.site.wait_for_dhcp("/reason", "no-prefix")?["prefixes"], json!([]));
    let why = "no prefix: the server answers NoPrefixAvail \"Sorry, no prefixes";
    assert_has(&edge.site.sixhop("dhcp")?, &[why]);
    edge.wait_for_log(why)?;
    edge.node.stop()
}

#[test]
fn the_prefix_is_rebound_when_kea_returns() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    let mut edge = Edge::start(with_address(), "")?;
    edge.provider.stop_kea()?;
    edge.site.wait_for_dhcp("/state", "rebinding")?;
    edge.provider.start_kea(Some(PREFIX), with_address())?;
    assert_eq!(edge.site.wait_for_dhcp("/state", "bound")?["prefixes"][0]["prefix"], PREFIX);
    assert_eq!([edge.count("dhcp_leases_lost")?, edge.count("dhcp_requests_out")?], [0, 1]);
    edge.node.stop()
}

#[test]
fn only_the_release_command_returns_the_prefix_to_kea() -> Result<()> {
    skip_unless!(require(Provider::NEEDS));
    const RELEASED: &str = "DHCP6_RELEASE_PD ";
    let Edge { site, provider, node } = Edge::start(json!({}), "")?;
    node.stop()?;
    let node = site.start("node.toml")?;
    site.wait_for_dhcp("/state", "bound")?;
    assert!(!provider.kea_log().contains(RELEASED));

    assert_eq!(site.json("dhcp release")?, json!({}));
    assert_eq!(site.wait_for_dhcp("/state", "released")?["prefixes"], json!([]));
    wait_until("Kea to log the Release", PATIENCE, || Ok(provider.kea_log().contains(RELEASED)))?;
    site.sixhop("dhcp renew")?;
    site.wait_for_dhcp("/prefixes/0/prefix", PREFIX)?;
    node.stop()
}

#[test]
fn the_metrics_tell_why_there_is_no_prefix() -> Result<()> {
    skip_unless!(require(Provider::NEEDS) && require(&[Need::Program("curl")]));
    let edge = Edge::start(json!({}), "[metrics]\nlisten = '127.0.0.1:9464'")?;
    let scrape = || edge.site.namespace.run("curl -sS --noproxy * http://127.0.0.1:9464/metrics");
    assert_has(&scrape()?, &[r#"sixhop_dhcp_prefixes{interface="wan"} 1"#]);
    edge.site.sixhop("dhcp release")?;
    let samples = [
        r#"sixhop_dhcp_prefix_valid_seconds{interface="wan"} 0"#,
        r#"sixhop_dhcp_state{interface="wan",state="released"} 1"#,
        r#"sixhop_dhcp_problem{interface="wan",reason="released"} 1"#,
        r#"sixhop_dhcp_problem{interface="wan",reason="no-answer"} 0"#,
    ];
    assert_has(&scrape()?, &samples);
    edge.node.stop()
}

/// Starts a host with an empty `dhcp` table, behind dnsmasq with this `--dhcp-range`. dnsmasq also
/// advertises.
fn behind_dnsmasq(range: &str) -> Result<(Site, Provider, Process, Node)> {
    let site = Site::new()?;
    let provider = Provider::new(&site, "wan")?;
    let mut dnsmasq = provider.router.spawn(&format!(
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --leasefile-ro \
         --dhcp-authoritative --enable-ra --ra-param=eth0,4 --dhcp-range={range}"
    ))?;
    dnsmasq.wait_for_line("started", PATIENCE)?;
    let node = site.start_with("[interface.wan]\ndriver = 'xdp'\ndhcp = {}")?;
    Ok((site, provider, dnsmasq, node))
}

const DNSMASQ: &[Need] = &[Need::Xdp, Need::Program("dnsmasq"), Need::Program("ping")];

#[test]
fn a_host_leases_an_address_from_dnsmasq_and_confirms_it_after_a_link_change() -> Result<()> {
    skip_unless!(require(DNSMASQ));
    let (site, provider, dnsmasq, node) = behind_dnsmasq(&format!("{ADDRESS},{ADDRESS},64,1h"))?;
    site.wait_for_dhcp("/addresses/0/address", ADDRESS)?;
    wait_for_ping(&provider.internet, ADDRESS)?;

    site.namespace.run("ip link set wan down")?;
    site.wait_for_dhcp("/reason", "link-down")?;
    site.namespace.run("ip link set wan up")?;
    wait_until("a Confirm", PATIENCE, || Ok(dnsmasq.stderr().contains("DHCPCONFIRM")))?;
    assert_eq!(site.wait_for_dhcp("/state", "bound")?["addresses"][0]["address"], ADDRESS);
    node.stop()
}

#[test]
fn a_host_gets_only_settings_from_a_stateless_dnsmasq() -> Result<()> {
    skip_unless!(require(DNSMASQ));
    let (site, _provider, _dnsmasq, node) = behind_dnsmasq("2001:db8:f::,ra-stateless")?;
    let client = site.wait_for_dhcp("/state", "informed")?;
    assert_eq!([&client["dns"], &client["addresses"]], [&json!(["2001:db8:f::1"]), &json!([])]);
    node.stop()
}

#[test]
fn the_resolver_uses_the_server_and_the_domain_that_only_dhcp_provides() -> Result<()> {
    skip_unless!(require(Provider::NEEDS) && require(DNSMASQ));
    let edge = Edge::start(with_address(), "")?;
    let mut dnsmasq = edge.provider.internet.spawn(
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts \
         --host-record=www.example.net,2001:db8:ffff::1",
    )?;
    dnsmasq.wait_for_line("started", PATIENCE)?;
    wait_for_ping(&edge.provider.internet, ADDRESS)?;
    assert_has(&edge.site.sixhop("ping -n -c 1 -w 30 www")?, &["PING www (2001:db8:ffff::1)"]);
    edge.node.stop()
}

#[test]
fn the_commands_name_a_missing_client_or_interface() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces]));
    let site = Site::new()?;
    let node = site.start_with("[interface.a]\ndriver = 'memif'\nsocket = 'link'")?;
    assert_has(&site.sixhop("dhcp")?, &["No DHCPv6 client runs"]);
    assert_fails(&site.try_sixhop("dhcp renew")?, 1, &["the node runs no DHCPv6 client"]);
    assert_fails(&site.try_sixhop("dhcp release a")?, 1, &["a runs no DHCPv6 client"]);
    for command in ["dhcp renew b", "dhcp list b"] {
        assert_fails(&site.try_sixhop(command)?, 2, &["there is no interface \"b\""]);
    }
    node.stop()
}
