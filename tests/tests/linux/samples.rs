//! The home router and the server's gateway of `apps/examples`, unchanged, between a provider and
//! Linux hosts with default settings. The border router is in `routing_daemons`.

use std::fs;
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use sixhop_netns::{
    Namespace, Need, PATIENCE, Veth, VlanRelay, require, tcp, wait_for, wait_for_slaac, wait_until,
};
use sixhop_tests::linux::{Provider, Site, assert_has, sample, wait_for_ping};

use crate::skip_unless;

fn is_possible() -> bool {
    require(
        &[Provider::NEEDS, &[Need::Tap, Need::Program("dhclient"), Need::Program("rdisc6")]]
            .concat(),
    )
}

/// Sends data both ways over a TCP connection that `client` opens.
fn transfer(client: &Namespace, server: (&Namespace, Ipv6Addr)) -> Result<()> {
    let ([near, far], data) = (tcp::connect_pair(client, server)?, tcp::noise(200_000));
    assert!(
        tcp::transfer(&near, &far, &data)? == data && tcp::transfer(&far, &near, &data)? == data
    );
    Ok(())
}

/// Returns what ISC's client learns by an Information-request, as its script's environment.
fn ask_by_dhcp(site: &Site, host: &Namespace) -> Result<String> {
    let file = site.path("dhclient").display().to_string();
    let files = format!("-cf /dev/null -lf {file}.leases -pf {file}.pid -sf /usr/bin/env");
    let client = host.spawn(&format!("dhclient -6 -S -d {files} eth0"))?;
    wait_for("dhclient to get a Reply", PATIENCE, || {
        Ok(Some(client.stdout()).filter(|it| it.contains("new_dhcp6_name_servers")))
    })
}

#[test]
fn the_readme_shows_the_home_sample() -> Result<()> {
    for file in ["home/sixhop.toml", "home/nftables.conf"] {
        let text = fs::read_to_string(sample(file))?;
        let (_comment, content) = text.split_once("\n\n").unwrap();
        assert!(include_str!("../../../README.md").contains(content), "{file}");
    }
    Ok(())
}

#[test]
fn the_home_sample_serves_a_lan_and_its_guests() -> Result<()> {
    skip_unless!(is_possible());
    let (site, lan, guest) = (Site::new()?, Namespace::new()?, Namespace::new()?);
    let mut provider = Provider::new(&site, "eth0")?;
    Veth::default().join((&site.namespace, "eth1"), (&lan, "eth0"))?;
    let (relay, device) = VlanRelay::start(&lan, 20)?;
    relay.switch.move_device(device, (&guest, "eth0"))?;
    provider.start_radvd("")?;
    provider.start_kea(Some("2001:db8:100::/56"), json!({}))?;
    let node = site.start(&sample("home/sixhop.toml"))?;
    provider.route("2001:db8:100::/56", &site, "wan")?;

    let (on_lan, on_guests) = (wait_for_slaac(&lan)?.address, wait_for_slaac(&guest)?.address);
    assert_eq!([on_lan, on_guests].map(|it| it.segments()[3]), [0, 1]);
    let internet = Provider::INTERNET.parse()?;
    for (host, address) in [(&lan, on_lan), (&guest, on_guests)] {
        transfer(host, (&provider.internet, internet))?;
        let listener = host.enter(|| TcpListener::bind((address, 0)))??;
        let (to, limit) = (listener.local_addr()?, Duration::from_secs(1));
        assert!(provider.internet.enter(|| TcpStream::connect_timeout(&to, limit))?.is_err());
    }
    assert!(site.json("counters")?["dropped"]["inbound_unsolicited"].as_u64() >= Some(2));
    transfer(&lan, (&guest, on_guests))?;
    let refused = guest.try_run(&format!("ping -n -c 1 -W 30 {on_lan}"))?;
    assert_has(&refused.stdout, &["unreachable"]);
    assert_has(
        &guest.run("rdisc6 -1 -r 30 eth0")?,
        &["Stateful address conf. : No", "Stateful other conf. : Yes"],
    );
    assert_has(&ask_by_dhcp(&site, &guest)?, &[Provider::INTERNET, "example.net"]);

    // The provider renumbers the site, and a host goes on using its old address.
    provider.start_kea(Some("2001:db8:200::/56"), json!({}))?;
    provider.route("2001:db8:200::/56", &site, "wan")?;
    lan.run("ip address add 2001:db8:100::7 dev eth0 nodad preferred_lft 0")?;
    wait_for("the error for an old source address", PATIENCE, || {
        let output = lan.try_run(&format!("ping -n -c 1 -W 1 -I 2001:db8:100::7 {internet}"))?;
        // Versions of ping differ in their text for code 5.
        Ok(["code 5", "policy"].into_iter().find(|it| output.stdout.contains(it)))
    })?;
    wait_for_ping(&lan, internet)?;
    node.stop()
}

#[test]
fn the_server_sample_connects_the_guests_of_a_bridge() -> Result<()> {
    skip_unless!(is_possible());
    let (site, guest) = (Site::new()?, Namespace::new()?);
    let (mut provider, server) = (Provider::new(&site, "eth0")?, &site.namespace);
    provider.router.run("ip route add 2001:db8:7::/64 dev eth0")?;
    provider.start_radvd("RDNSS 2001:db8:ffff::53 { AdvRDNSSLifetime 600; };")?;
    server.run("ip link add br0 up type bridge")?;
    server.set_sysctl("net.ipv6.conf.br0.disable_ipv6", 0)?;
    Veth::default().join((server, "guest"), (&guest, "eth0"))?;
    server.run("ip link set guest master br0")?;
    let node = site.start(&sample("server/sixhop.toml"))?;
    server.run("ip link set guests0 master br0")?;

    for host in [&guest, server] {
        let address = wait_for_slaac(host)?.address;
        wait_for_ping(&provider.internet, address)?;
        transfer(&provider.internet, (host, address))?;
    }
    assert_has(&ask_by_dhcp(&site, &guest)?, &["2001:db8:ffff::53"]);

    guest.run("ip address add 2001:db8:8::bad dev eth0 nodad")?;
    guest
        .try_run(&format!("ping -n -c 2 -i 0.2 -W 1 -I 2001:db8:8::bad {}", Provider::INTERNET))?;
    wait_until("both forged packets to be dropped", PATIENCE, || {
        Ok(site.json("counters")?["dropped"]["reverse_path"] == 2)
    })?;
    node.stop()
}
