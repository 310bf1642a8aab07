//! The program is killed, started twice, or panics.

use std::future::Future;
use std::net::UdpSocket;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use anyhow::Result;
use sixhop_netns::{
    Namespace, Need, PATIENCE, Process, Signal, Veth, cores, require, wait_for, wait_for_slaac,
};
use sixhop_tests::linux::{
    Site, UdpFlood, assert_fails, assert_has, ping, wait_for_no_output, wait_for_ping,
};

use crate::skip_unless;

/// A router with a port of each driver. Its own kernel is a host behind the TAP, and `far` is one
/// behind the veth.
fn three_drivers(settings: &str) -> Result<(Site, Namespace)> {
    let (site, far) = (Site::new()?, Namespace::new()?);
    for namespace in [&site.namespace, &far] {
        namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
    }
    Veth { queues: 2 }.join((&site.namespace, "eth0"), (&far, "eth0"))?;
    for (namespace, line) in [
        (&site.namespace, "tuntap add tap0 mode tap multi_queue"),
        (&site.namespace, "link set tap0 up"),
        (&site.namespace, "address add fd00:1::2/64 dev tap0"),
        (&site.namespace, "route add fd00::/16 via fd00:1::1"),
        (&site.namespace, "address add fd00:7::1/64 dev eth0"),
        (&far, "address add fd00:2::2/64 dev eth0"),
        (&far, "route add fd00::/16 via fd00:2::1"),
    ] {
        namespace.run(&format!("ip {line}"))?;
    }
    let interface = |name, keys| format!("[interface.{name}]\nnd.dad_transmits = 0\n{keys}\n");
    let interfaces = [
        interface("tap0", "driver = 'tap'\naddresses = ['fd00:1::1/64']"),
        interface("eth0", "driver = 'xdp'\naddresses = ['fd00:2::1/64']\nadvertise = {}"),
        interface("fast", "driver = 'memif'\nsocket = 'fast'"),
    ];
    site.write("router.toml", format!("role = 'router'\n{settings}\n{}", interfaces.concat()))?;
    Ok((site, far))
}

/// Asserts that `eth0` is restored to its state before the first start.
fn assert_restored(site: &Site) -> Result<()> {
    assert!(!site.namespace.run("ip link show eth0")?.contains("xdp"));
    assert_has(&site.namespace.run("ip address show eth0")?, &["fd00:7::1/64"]);
    assert!(!site.socket().exists() && !site.path("fast").exists());
    Ok(())
}

const NEEDS: &[Need] = &[Need::Tap, Need::Xdp, Need::Program("ping")];

#[test]
fn fifty_kills_and_immediate_restarts_leave_nothing_behind() -> Result<()> {
    skip_unless!(require(NEEDS));
    let (site, far) = three_drivers("")?;
    let flood = UdpFlood::start(&far, "fd00:1::2".parse()?)?;
    for round in 0..50 {
        // Every fifth instance is killed while it opens the devices, at a different point each
        // time.
        if round % 5 == 0 {
            let mut starting = Process::spawn(&mut site.command("run router.toml"))?;
            std::thread::sleep(std::time::Duration::from_millis(2 * round));
            assert!(starting.is_running(), "{}", starting.stderr());
            starting.stop(Signal::KILL)?;
        }
        let node = site.start("router.toml")?;
        far.run("ping -n -c 1 -i 0.02 -w 60 fd00:1::2")
            .map(drop)
            .or_else(|_| wait_for_ping(&far, "fd00:1::2"))?;
        node.end(Signal::KILL)?;
    }
    drop(flood);
    let node = site.start("router.toml")?;
    wait_for_ping(&far, "fd00:1::2")?;
    ping(&far, "fd00:1::2")?;
    node.stop()?;
    assert_restored(&site)
}

#[test]
fn a_second_instance_fails_without_disturbing_the_first() -> Result<()> {
    skip_unless!(require(NEEDS));
    let (site, far) = three_drivers("")?;
    let node = site.start("router.toml")?;
    wait_for_ping(&far, "fd00:1::2")?;
    site.write("memif.toml", "[interface.other]\ndriver = 'memif'\nsocket = 'fast'")?;
    for (arguments, words) in [
        ("router.toml", ["a node is running", "--socket"]),
        ("--tap tap0 --socket second", ["tap0", "another program"]),
        ("--xdp eth0 --socket second", ["eth0", "another"]),
        ("memif.toml --socket second", ["other", "another"]),
    ] {
        assert_fails(&site.try_sixhop(&format!("run {arguments}"))?, 1, &words);
        ping(&far, "fd00:1::2")?;
        assert!(site.path("fast").exists() && !site.path("second").exists());
    }
    node.stop()?;
    assert_restored(&site)
}

#[test]
fn of_instances_that_start_at_once_exactly_one_runs() -> Result<()> {
    skip_unless!(require(NEEDS));
    let (site, far) = three_drivers("")?;
    // They all find the stale sockets of a killed instance, and each tries to replace them.
    site.start("router.toml")?.end(Signal::KILL)?;
    let start = |_| Process::spawn(&mut site.command("run router.toml"));
    let mut rivals = (0..6).map(start).collect::<Result<Vec<_>>>()?;
    let mut winner = wait_for("all but one to give up", PATIENCE, || {
        for loser in rivals.extract_if(.., |rival| !rival.is_running()) {
            assert_fails(&loser.wait(PATIENCE)?, 1, &["a node is running"]);
        }
        assert!(!rivals.is_empty());
        Ok((rivals.len() == 1).then(|| rivals.remove(0)))
    })?;
    winner.wait_for_line(" ready ", PATIENCE)?;
    wait_for_ping(&far, "fd00:1::2")?;
    site.sixhop("status")?;
    assert_eq!(sixhop_tests::linux::check_accounting(&winner.stop(Signal::TERM)?.stderr)?, 1);
    assert_restored(&site)
}

#[test]
fn a_workers_panic_shuts_the_router_down_cleanly() -> Result<()> {
    skip_unless!(require(NEEDS));
    // Only a debug build can be made to panic.
    skip_unless!(require(&[Need::DebugBuild]));
    let route = "route = [{prefix = 'fd00:dead::/32', type = 'blackhole'}]";
    let two = &cores()[..cores().len().min(2)];
    for settings in [route.into(), format!("{route}\ncores = {two:?}")] {
        let (site, far) = three_drivers(&settings)?;
        let mut command = site.command("run router.toml");
        let mut node = Process::spawn(command.env("SIXHOP_DEBUG_PANIC_AT_BLACKHOLE", "1"))?;
        wait_for_slaac(&far)?;
        wait_for_ping(&far, "fd00:1::2")?;

        let _flood = UdpFlood::start(&far, "fd00:dead::1".parse()?)?;
        node.wait_for_line("panicked", PATIENCE)?;
        let words = ["sixhop: the thread sixhop-work-", "a bug in sixhop", "met a blackhole"];
        assert_fails(&node.wait(PATIENCE)?, 1, &words);
        wait_for_no_output(&far, "ip -6 route", "default")?;
        assert_restored(&site)?;
    }
    Ok(())
}

struct Faulty;

impl Wake for Faulty {
    fn wake(self: Arc<Self>) {
        panic!("a faulty waker");
    }
}

/// Workers call the wakers of a program's tasks, so a panicking waker makes a worker panic.
#[test]
fn a_workers_panic_fails_every_call_of_the_library() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let home = Namespace::new()?;
    let node =
        home.enter(|| sixhop::Node::builder().tap("tap0").address("fd00::2/64").start())??;
    home.run("ip address add fd00::1/64 dev tap0 nodad")?;
    let listener = sixhop::TcpListener::bind(&node, "[::]:80")?;
    let socket = sixhop::tokio::UdpSocket::bind(&node, "[::]:9")?;
    let (mut buffer, waker) = ([0; 8], Waker::from(Arc::new(Faulty)));
    let mut receiving = pin!(socket.recv_from(&mut buffer));
    assert!(receiving.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());

    home.enter(|| UdpSocket::bind("[::]:0")?.send_to(b"boom", "[fd00::2]:9"))??;
    assert!(listener.accept().is_err());
    assert_has(&node.wait().unwrap_err().to_string(), &["sixhop-work-0", "a faulty waker"]);
    assert!(node.reload(sixhop::Config::from_toml("[interface.tap1]\ndriver = 'tap'")?).is_err());
    Ok(())
}
