//! `sixhop irdp` against FRR, scapy, tcpdump and the kernel's routing table.

use anyhow::{Context, Result};
use rustix::process::{Pid, kill_process_group};
use serde_json::{Value, json};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, Veth, output, require};
use sixhop_tests::linux::{
    Lan, OrdinaryUser, Site, assert_fails, assert_has, program, wait_for_no_output, wait_for_output,
};

use crate::scapy::{SCAPY, scapy};
use crate::skip_unless;

const DEFAULTS: &str = "ip -4 route show default";

/// Starts `sixhop irdp ARGUMENTS`, and waits until it is ready.
fn irdp(namespace: &Namespace, arguments: &str) -> Result<Process> {
    let mut command = namespace.command(program());
    let mut process = Process::spawn(command.arg("irdp").args(arguments.split_whitespace()))?;
    process.wait_for_line("ready", PATIENCE)?;
    Ok(process)
}

/// Stops a process that prints JSON, and returns its events.
fn stop(process: Process) -> Result<Vec<Value>> {
    process.stop(Signal::TERM)?.success()?.lines().map(|line| Ok(line.parse()?)).collect()
}

fn our_route(router: u8) -> String {
    format!("default via 192.0.2.{router} dev eth0 proto ra metric 1256")
}

#[test]
fn the_host_follows_frr() -> Result<()> {
    const ZEBRA: &str = "/usr/lib/frr/zebra";
    skip_unless!(require(&[Need::Root, Need::Program(ZEBRA), Need::Program("unshare")]));
    let lan = Lan::new()?;
    let router = lan.static_host("router", &["192.0.2.1/24"])?;
    let host = lan.static_host("host", &["192.0.2.9/24"])?;
    // Some versions of FRR send from their address with its bytes reversed.
    for device in ["all", "eth0"] {
        host.set_sysctl(&format!("net.ipv4.conf.{device}.rp_filter"), 0)?;
    }
    let mut sixhop = irdp(&host, "host eth0 --install")?;

    // In namespaces of its own, it leaves no file behind and cannot outlive the test.
    let script = format!(
        "mount -t tmpfs none /run && mount -t tmpfs none /var/tmp && mkdir -m 777 /run/frr && \
         printf '%s\\n' 'interface eth0' 'ip irdp multicast' 'ip irdp holdtime 9000' \
         'ip irdp preference 7' > /run/zebra.conf && {ZEBRA} -M irdp -P 0 -f /run/zebra.conf; true"
    );
    let mut unshare = router.command("unshare");
    let zebra =
        Process::spawn(unshare.args(["--mount", "--pid", "--kill-child", "sh", "-c", &script]))?;
    sixhop.wait_for_line("192.0.2.1 (preference 7, 9000s left)", PATIENCE)?;
    assert_has(&host.run(DEFAULTS)?, &[&our_route(1)]);

    kill_process_group(Pid::from_raw(zebra.id().try_into()?).context("an id")?, Signal::TERM)?;
    wait_for_no_output(&host, DEFAULTS, "default")?;
    sixhop.stop(Signal::INT)?.success().map(drop)
}

#[test]
fn the_router_interoperates_with_scapy_and_tcpdump() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces, Need::Program("tcpdump"), SCAPY]));
    let lan = Lan::new()?;
    let router = lan.static_host("router", &["192.0.2.1/25", "192.0.2.2/25", "192.0.2.3/25"])?;
    let peer = lan.static_host("peer", &[])?;
    router.set_sysctl("net.ipv4.ip_forward", 1)?;
    let mut tcpdump = peer.spawn("tcpdump -Z root -lnpv --immediate-mode -Q in -i eth0 icmp")?;
    tcpdump.wait_for_line("listening on", PATIENCE)?;
    let flags = "--lifetime 10m --preference 5 --preference 192.0.2.2=never --exclude 192.0.2.3";
    let mut sixhop = irdp(&router, &format!("router eth0 --json {flags}"))?;
    tcpdump.wait_for_line("192.0.2.1 > 224.0.0.1: ICMP router advertisement", PATIENCE)?;
    scapy(&peer, &["solicit-ipv4"])?;
    // Only an answer is broadcast.
    tcpdump.wait_for_line("192.0.2.1 > 255.255.255.255: ICMP router advertisement", PATIENCE)?;
    sixhop.wait_for_line("0.0.0.0 solicits by broadcast", PATIENCE)?;
    let mut expect =
        |text| tcpdump.wait_for_line(&format!("advertisement lifetime {text}"), PATIENCE);

    expect("10:00 2: {192.0.2.1 5} {192.0.2.2 2147483648}, length 24")?;
    router.run("ip address del 192.0.2.2/25 dev eth0")?;
    expect("0 1: {192.0.2.2 2147483648}")?;
    router.run("ip address add 192.0.2.4/25 dev eth0")?;
    expect("10:00 2: {192.0.2.1 5} {192.0.2.4 5}")?;
    let events = stop(sixhop)?;
    expect("0 2: {192.0.2.1 5} {192.0.2.4 5}")?;

    let seen = tcpdump.stdout();
    assert!(seen.contains("ttl 1,") && !seen.contains("cksum"), "{seen}");
    let discarded = &events.last().context("an event")?["discarded"];
    assert_eq!(discarded, &json!({ "bad_checksum": 1, "bad_code": 1 }));
    assert_eq!(events[0], json!({ "event": "ready", "device": "eth0" }));
    Ok(())
}

#[test]
fn only_the_installed_route_changes_with_the_best_router() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces]));
    let lan = Lan::new()?;
    let first = lan.static_host("first", &["192.0.2.1/24"])?;
    let second = lan.static_host("second", &["192.0.2.2/24"])?;
    let host = lan.static_host("host", &["192.0.2.9/24"])?;
    host.run("ip route add default via 192.0.2.1 metric 1256")?;
    host.run("ip route add default via 192.0.2.2 proto ra metric 5")?;
    let others = host.run(DEFAULTS)?;
    second.set_sysctl("net.ipv4.ip_forward", 1)?;
    let low = irdp(&first, "router eth0 --broadcast --preference -1")?;
    let high = irdp(&second, "router eth0 --max-interval 4")?;
    let sixhop = irdp(&host, "host eth0 --install --broadcast --json")?;
    let expect = |router| {
        wait_for_output(&host, DEFAULTS, &our_route(router))?;
        wait_for_no_output(&host, DEFAULTS, &our_route(3 - router))
    };

    expect(2)?;
    second.set_sysctl("net.ipv4.ip_forward", 0)?;
    expect(1)?;
    second.set_sysctl("net.ipv4.ip_forward", 1)?;
    expect(2)?;
    host.run(&format!("ip route del {}", our_route(2)))?;
    expect(2)?;
    // Killed, it sends no final advertisement, and its lifetime has to run out.
    high.stop(Signal::KILL)?;
    expect(1)?;

    let events = stop(sixhop)?;
    assert_eq!(host.run(DEFAULTS)?, others);
    let last = events.iter().rfind(|it| it["event"] == "routers").context("a list")?;
    assert_eq!(
        (&last["default"], &last["routers"][0]["preference"]),
        (&json!("192.0.2.1"), &json!(-1))
    );
    assert_has(&low.stop(Signal::TERM)?.stderr, &["does not forward", "sysctl"]);
    Ok(())
}

#[test]
fn the_installed_route_stays_correct_through_device_changes_and_kills() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces]));
    let lan = Lan::new()?;
    let router = lan.static_host("router", &["192.0.2.1/24"])?;
    let host = lan.static_host("host", &[])?;
    let _router = irdp(&router, "router eth0")?;
    let mut watcher = irdp(&host, "host eth0")?;
    host.run("ip address add 192.0.2.9/24 dev eth0")?;
    watcher.wait_for_line("default router: 192.0.2.1", PATIENCE)?;
    assert_eq!(host.run(DEFAULTS)?, "");

    let installer = irdp(&host, "host eth0 --install")?;
    wait_for_output(&host, DEFAULTS, &our_route(1))?;
    host.run("ip link set eth0 down")?;
    host.run("ip link set eth0 up")?;
    wait_for_output(&host, DEFAULTS, &our_route(1))?;
    installer.stop(Signal::KILL)?;

    let mut next = irdp(&host, "host eth0 --install --no-discovery --router 192.0.2.7=3")?;
    next.wait_for_line("192.0.2.7 (preference 3, configured)", PATIENCE)?;
    assert_eq!(host.run(DEFAULTS)?.trim(), our_route(7));
    host.run("ip link del eth0")?;
    assert_fails(&next.wait(PATIENCE)?, 1, &["eth0 has been removed"]);
    Ok(())
}

#[test]
fn each_startup_failure_names_its_cause() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS));
    let (site, user) = (Site::new()?, OrdinaryUser::new()?);
    Veth::default().join((&site.namespace, "eth0"), (&site.namespace, "peer"))?;
    for (arguments, status, advice) in [
        ("router absent", 1, "there is no device absent"),
        ("host a/b", 2, "not a valid device name"),
        ("router eth0 --max-interval 3", 2, "from 4s to 1800s"),
        ("router eth0 --min-interval 11m", 2, "from 3s to 600s"),
        ("router eth0 --lifetime 9001", 2, "from 600s to 9000s"),
        ("router eth0 --preference 2147483648", 2, "from -2147483648 to 2147483647"),
        ("host eth0 --router fd00::1", 2, "IPv4"),
        ("host eth0 --install --metric 0", 2, "1..=4294967295"),
    ] {
        assert_fails(&site.try_sixhop(&format!("irdp {arguments}"))?, status, &[advice]);
    }
    let denied = output(&mut user.command(&site.namespace, "irdp host eth0"), PATIENCE)?;
    assert_fails(&denied, 1, &["eth0", "raw socket", "setcap"]);
    Ok(())
}
