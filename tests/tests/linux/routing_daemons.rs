//! BIRD and FRR on kernel interfaces, with the example configurations.

use std::io::ErrorKind;
use std::net::{Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use sixhop_netns::{
    Namespace, Need, PATIENCE, Process, Signal, Veth, require, tcp, wait_for_slaac, wait_until,
};
use sixhop_proto::wire::Prefix;
use sixhop_tests::linux::{Lan, Node, Site, ping, sample, wait_for_output, wait_for_ping};
use sixhop_tests::routing_table::full_table;

use crate::skip_unless;

const ZEBRA: &str = "/usr/lib/frr/zebra";
const OSPF6D: &str = "/usr/lib/frr/ospf6d";

fn bird(site: &Site, configuration: &str) -> Result<Process> {
    let mut bird = site.namespace.command("bird");
    Process::spawn(bird.args(["-f", "-c", configuration, "-s"]).arg(site.path("bird.ctl")))
}

const BIRD_NEEDS: &[Need] = &[Need::Xdp, Need::Program("bird"), Need::Program("ping")];

/// The sample border router, between a provider that runs BIRD and a Linux host.
struct Border {
    router: Site,
    provider: Site,
    host: Namespace,
    host_address: Ipv6Addr,
    node: Node,
    _birds: [Process; 2],
}

/// The provider announces `table` while its protocol `internet` is enabled.
fn border(table: &[Prefix]) -> Result<Border> {
    let (router, provider, host) = (Site::new()?, Site::new()?, Namespace::new()?);
    Veth::default().join((&router.namespace, "eth0"), (&provider.namespace, "eth0"))?;
    Veth::default().join((&router.namespace, "eth1"), (&host, "eth0"))?;
    provider.namespace.run("ip address add fd00:1::2/64 dev eth0 nodad")?;
    let routes: String =
        table.iter().map(|prefix| format!("route {prefix} blackhole;\n")).collect();
    let configuration = format!(
        "router id 192.0.2.2;\nprotocol device {{}}\n\
         protocol kernel {{ ipv6 {{ export where source = RTS_BGP; }}; }}\n\
         protocol static internet {{ ipv6; disabled;\n{routes}}}\n\
         protocol bgp {{ local as 64513; neighbor fd00:1::1 as 64512; ttl security on;\n\
         connect delay time 1; connect retry time 1; ipv6 {{ import all; export all; }}; }}\n"
    );
    provider.write("bird.conf", configuration)?;
    let theirs = bird(&provider, &provider.path("bird.conf").display().to_string())?;
    let node = router.start(&sample("bird/sixhop.toml"))?;
    let ours = bird(&router, &sample("bird/bird.conf"))?;
    wait_for_output(
        &provider.namespace,
        "ip -6 route show proto bird",
        "fd00:2::/64 via fd00:1::1",
    )
    .with_context(|| ours.stderr())?;
    let host_address = wait_for_slaac(&host)?.address;
    Ok(Border { router, provider, host, host_address, node, _birds: [ours, theirs] })
}

#[test]
fn the_border_sample_enforces_its_rules_and_reverse_paths() -> Result<()> {
    skip_unless!(require(BIRD_NEEDS));
    let Border { router, provider, host, host_address, node, _birds } =
        border(&["2001:db8:5::/48".parse()?])?;
    let outside = &provider.namespace;
    outside.run(&format!("birdc -s {} enable internet", provider.path("bird.ctl").display()))?;
    for address in ["2001:db8:5::7", "2001:db8:6::7", "fd00:2::bad"] {
        outside.run(&format!("ip address add {address} dev lo"))?;
    }
    host.run("ip address add 2001:db8:5::bad dev lo")?;
    wait_for_ping(outside, format!("-I 2001:db8:5::7 {host_address}"))?;

    // The datagrams with forged sources are sent first, and must not arrive.
    let first_to_arrive =
        |from: &Namespace, sources: &[&str], to: &Namespace, address: Ipv6Addr| {
            let sink = to.enter(|| UdpSocket::bind("[::]:9"))??;
            sink.set_read_timeout(Some(PATIENCE))?;
            for source in sources {
                from.enter(|| UdpSocket::bind((*source, 0)))??.send_to(&[], (address, 9))?;
            }
            anyhow::Ok(sink.recv_from(&mut [])?.1.ip().to_string())
        };
    let inward = ["2001:db8:6::7", "fd00:2::bad", "2001:db8:5::7"];
    assert_eq!(first_to_arrive(outside, &inward, &host, host_address)?, inward[2]);
    let outward = ["2001:db8:5::bad", &host_address.to_string()];
    assert_eq!(first_to_arrive(&host, &outward, outside, inward[2].parse()?)?, outward[1]);

    let _listeners = [(&host, 80), (&host, 445), (&router.namespace, 22)]
        .map(|(namespace, port)| namespace.enter(|| TcpListener::bind(("::", port))));
    outside.run("ip address del fd00:2::bad dev lo")?;
    tcp::connect(outside, (host_address, 80))?;
    let refused =
        outside.enter(|| TcpStream::connect_timeout(&(host_address, 445).into(), PATIENCE))?;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    tcp::connect(&host, ("fd00:2::1".parse()?, 22))?;
    let ssh = "[fd00:1::1]:22".parse()?;
    let dropped = outside.enter(|| TcpStream::connect_timeout(&ssh, Duration::from_secs(1)))?;
    assert_eq!(dropped.unwrap_err().kind(), ErrorKind::TimedOut);
    node.stop()
}

#[test]
fn sixhop_forwards_by_the_full_table_that_bird_learns_over_bgp() -> Result<()> {
    skip_unless!(require(BIRD_NEEDS));
    let table = full_table()?;
    let Border { router, provider, host, node, _birds, .. } = border(&table)?;
    let count = || router.json("status")?["routes"].as_u64().context("no count of routes");
    let connected = count()?;
    let announce = |command: &str, routes: usize| {
        let (control, start) = (provider.path("bird.ctl"), Instant::now());
        provider.namespace.run(&format!("birdc -s {} {command} internet", control.display()))?;
        wait_until(&format!("{routes} routes from BIRD"), 3 * PATIENCE, || {
            Ok(count()? == connected + routes as u64)
        })?;
        anyhow::Ok(start.elapsed())
    };
    let learning = announce("enable", table.len())?;
    let samples = table.iter().step_by(table.len() / 5);
    let samples: Vec<_> = samples.map(|it| Ipv6Addr::from(it.address().to_bits() + 7)).collect();
    for address in &samples {
        let route = router.json(&format!("route get {address}"))?;
        let path = json!({ "interface": "wan", "via": "fd00:1::2", "weight": 1, "alive": true });
        assert_eq!((&route["origin"], &route["paths"]), (&json!("kernel"), &json!([path])));
        provider.namespace.run(&format!("ip address add {address} dev lo"))?;
        ping(&host, address)?;
    }
    assert_eq!(router.namespace.sysctl("net.ipv6.conf.all.forwarding")?, "0");

    let withdrawing = announce("disable", 0)?;
    let refused = host.try_run(&format!("ping -n -c 1 -W 30 {}", samples[0]))?;
    assert!(refused.stdout.contains("No route"), "{refused}");
    eprintln!("{} routes came in {learning:.1?} and went in {withdrawing:.1?}", table.len());
    node.stop()
}

/// Runs zebra and ospf6d. In namespaces of their own, they leave no file and end with the test.
fn frr(namespace: &Namespace, configuration: &str) -> Result<Process> {
    let script = format!(
        "exec 3<\"$0\" && mount -t tmpfs none /run && mount -t tmpfs none /var/tmp && \
         mkdir -m 777 /run/frr && cat <&3 >/run/frr.conf && \
         {ZEBRA} -d -P 0 -f /dev/null && {OSPF6D} -P 0 -f /run/frr.conf --log stdout; true"
    );
    let mut unshare = namespace.command("unshare");
    unshare.args(["--mount", "--pid", "--kill-child", "sh", "-c", &script, configuration]);
    Process::spawn(&mut unshare)
}

/// A Linux router that speaks OSPFv3 on a link, and owns all of `fd00:NUMBER::/64` behind it.
fn edge(lan: &Lan, number: u8) -> Result<(Site, Process)> {
    let site = Site::new()?;
    lan.plug("edge", (&site.namespace, "eth0"))?;
    Veth::default().join((&site.namespace, "stub"), (&site.namespace, "stub-end"))?;
    site.namespace.run(&format!("ip address add fd00:{number}::1/64 dev stub nodad"))?;
    site.namespace.run(&format!("ip route add local fd00:{number}::/64 dev lo table local"))?;
    let configuration = format!(
        "interface eth0\nipv6 ospf6 area 0\nipv6 ospf6 hello-interval 1\n\
         ipv6 ospf6 dead-interval 4\nexit\n\
         interface stub\nipv6 ospf6 area 0\nipv6 ospf6 passive\nexit\n\
         router ospf6\nospf6 router-id 192.0.2.{number}\nexit\n"
    );
    site.write("frr.conf", configuration)?;
    let daemons = frr(&site.namespace, &site.path("frr.conf").display().to_string())?;
    Ok((site, daemons))
}

fn ospf_router(name: &str, west: &Lan, east: &Lan) -> Result<(Site, Node, Process)> {
    let site = Site::new()?;
    west.plug(name, (&site.namespace, "eth0"))?;
    east.plug(name, (&site.namespace, "eth1"))?;
    let node = site.start(&sample(&format!("frr/{name}.toml")))?;
    let daemons = frr(&site.namespace, &sample(&format!("frr/{name}.conf")))?;
    Ok((site, node, daemons))
}

/// Waits until one datagram of each of 64 flows arrives in the same round.
fn wait_for_all_flows(sender: &UdpSocket, sink: &UdpSocket, round: &mut u32) -> Result<()> {
    wait_until("every flow to arrive", PATIENCE, || {
        *round += 1;
        for flow in 0..64 {
            // It fails while there is no route.
            _ = sender.send_to(&round.to_be_bytes(), format!("[fd00:20::1:{flow}]:9"));
        }
        let (mut arrived, mut datagram) = (0, [0; 4]);
        while arrived < 64 && sink.recv(&mut datagram).is_ok() {
            arrived += usize::from(datagram == round.to_be_bytes());
        }
        Ok(arrived == 64)
    })
}

#[test]
fn ecmp_routes_from_frr_fail_over_when_a_router_is_killed() -> Result<()> {
    let programs = [ZEBRA, OSPF6D, "unshare", "ping"].map(Need::Program);
    skip_unless!(require(&[&[Need::Xdp][..], &programs].concat()));
    let (west, east) = (Lan::new()?, Lan::new()?);
    let ((near, _near_frr), (far, _far_frr)) = (edge(&west, 10)?, edge(&east, 20)?);
    let (a, node_a, frr_a) = ospf_router("router-a", &west, &east)?;
    let (b, node_b, _frr_b) = ospf_router("router-b", &west, &east)?;
    let paths =
        || anyhow::Ok(near.namespace.run("ip -6 route show fd00:20::/64")?.matches("via").count());
    wait_until("two paths", PATIENCE, || Ok(paths()? == 2)).with_context(|| frr_a.stdout())?;
    for router in [&a, &b] {
        wait_until("FRR's route to reach sixhop", PATIENCE, || {
            let route = router.entry("route", "prefix", "fd00:20::/64")?;
            Ok(route["origin"] == "kernel" && route["paths"][0]["interface"] == "east")
        })?;
    }

    let sender = near.namespace.enter(|| UdpSocket::bind("[fd00:10::1]:0"))??;
    let sink = far.namespace.enter(|| UdpSocket::bind("[::]:9"))??;
    sink.set_read_timeout(Some(Duration::from_millis(500)))?;
    let forwarded = |site: &Site| site.json("counters")?["forwarded"].as_u64().context("no count");
    let mut round = 0;
    wait_until("both routers to carry flows", PATIENCE, || {
        let before = [forwarded(&a)?, forwarded(&b)?];
        wait_for_all_flows(&sender, &sink, &mut round)?;
        Ok(forwarded(&a)? > before[0] && forwarded(&b)? > before[1])
    })?;

    node_a.end(Signal::KILL)?;
    let killed = Instant::now();
    wait_for_all_flows(&sender, &sink, &mut round)?;
    eprintln!("every flow arrived again {:.1?} after the kill", killed.elapsed());
    wait_until("one path", PATIENCE, || Ok(paths()? == 1))?;
    wait_for_ping(&near.namespace, "-I fd00:10::1 fd00:20::1")?;
    node_b.stop()
}
