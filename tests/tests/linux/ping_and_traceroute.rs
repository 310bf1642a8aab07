//! `sixhop ping` and `sixhop traceroute`, compared with the Linux tools on a host of the same link.

use anyhow::Result;
use serde_json::json;
use sixhop_netns::{Need, Output, PATIENCE, Process, Signal, require, wait_until};
use sixhop_tests::linux::{Branch, Link, assert_fails, assert_has};

use crate::skip_unless;

/// The status and the output, without what differs from run to run or between versions of ping.
fn outline(output: &Output) -> (Option<i32>, String) {
    let line = |line: &str| {
        let line = line.split(", pipe").next().unwrap_or_default().replace(" (", "(");
        let timed = line.starts_with("rtt") || line.contains(" ms") || line.ends_with("ms");
        let word = |word: &str| match word.contains('.') || word.ends_with("ms") {
            true if timed => word.replace(|it: char| it.is_ascii_digit(), ""),
            _ => word.into(),
        };
        line.split(' ').map(word).collect::<Vec<_>>().join(" ")
    };
    let lines = output.stdout.lines().filter(|line| !line.is_empty() && !line.starts_with("pipe"));
    (output.status.code(), lines.map(line).collect::<Vec<_>>().join("\n"))
}

fn assert_same(branch: &Branch, call: &str, words: &str) -> Result<()> {
    let (ours, original) = (branch.site.try_sixhop(call)?, branch.twin.try_run(call)?);
    assert_eq!(outline(&ours), outline(&original), "{ours}\n{original}");
    assert_has(&ours.stdout, &[words]);
    Ok(())
}

#[test]
fn ping_behaves_like_iputils() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let branch = Branch::start(Link::Tap, "")?;
    branch.router.set_sysctl("net.ipv6.neigh.wan.retrans_time_ms", 100)?;
    for (arguments, words) in [
        ("-6 -c 1 fd00:2::2", "64 bytes from fd00:2::2: icmp_seq=1 ttl=63"),
        ("-c 1 -s 5000 fd00:2::2", "5008 bytes"),
        ("-c 1 -D fe80::1%lan", "] 64 bytes from fe80::1%lan"),
        ("-c 1 -q -w 50 ::1", "1 received"),
        ("-c 1 -t 1 fd00:2::2", "From fd00:1::1 icmp_seq=1 Time exceeded: Hop limit"),
        ("-c 1 fd00:2::99", "Destination unreachable: Address unreachable"),
        ("-c 1 fd00:3::1", "No route"),
        ("-w 50 -i 40 fd00:4::1", "Administratively prohibited"),
        ("-c 3 -i 0.01 -W 0.1 fd00:5::1", "3 packets transmitted, 0 received, 100% packet loss"),
        ("-c 1 fd99::1", ""),
    ] {
        assert_same(&branch, &format!("ping -n {arguments}"), words)?;
    }
    branch.router.run("ip link set wan mtu 1280")?;
    assert_same(&branch, "ping -n -c 1 -s 1400 fd00:2::2", "Packet too big: mtu=1280")?;

    let site = &branch.site;
    let unanswered = site.try_sixhop("ping -c 1 -W 50 fd00:1::99")?;
    assert_has(&unanswered.stdout, &["From fd00:1::2 icmp_seq=1", "Address unreachable"]);
    assert_has(&site.sixhop("ping -c 1 -I lan fe80::1")?, &["from fe80::2 lan: 56 data"]);
    assert_has(&site.sixhop("ping -c 1 -I fd00:1::2 fe80::1")?, &["from fd00:1::2 : 56 data"]);
    assert_fails(&site.try_sixhop("ping -I fd00:1::9 fd00:2::2")?, 2, &["not one of the node's"]);
    assert_fails(&site.try_sixhop("ping fe80::1%wan")?, 2, &["no interface is called"]);
    assert_fails(&site.try_sixhop("ping 192.0.2.1")?, 2, &["no IPv4"]);

    let report = site.json("ping -c 3 -i 0.01 -W 50 fd00:2::2")?;
    assert_eq!([&report["source"], &report["answers"][2]["from"]], ["fd00:1::2", "fd00:2::2"]);
    assert_eq!([&report["answers"][2]["sequence"], &report["statistics"]["received"]], [3, 3]);
    assert!(report["statistics"]["round_trip_milliseconds"]["min"].as_f64() > Some(0.0));
    branch.node.stop()
}

#[test]
fn ping_counts_a_groups_answers_until_it_is_interrupted() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let branch = Branch::start(Link::Tap, "")?;
    let ping = Process::spawn(&mut branch.site.command("ping -i 100 ff02::1%lan"))?;
    wait_until("three answers", PATIENCE, || Ok(ping.stdout().matches("bytes from").count() == 3))?;
    let output = ping.stop(Signal::INT)?.success()?;
    assert_has(&output, &["fe80::1%lan", "1 received, +2 duplicates, 0% packet loss", "rtt min"]);

    let mut ping = Process::spawn(&mut branch.site.command("ping -i 100 fd00:2::2"))?;
    ping.wait_for_line("bytes from", PATIENCE)?;
    branch.node.stop()?;
    assert_fails(&ping.wait(PATIENCE)?, 2, &["the node has stopped"]);
    Ok(())
}

#[test]
fn traceroute_behaves_like_the_linux_tool() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping"), Need::Program("traceroute")]));
    let branch = Branch::start(Link::Tap, "")?;
    branch.router.set_sysctl("net.ipv6.neigh.wan.retrans_time_ms", 100)?;
    for (arguments, words) in [
        ("fd00:2::2", "2 fd00:2::2"),
        ("-f 2 -q 1 fd00:2::2", "packets 2 fd00:2::2"),
        ("-m 1 -q 2 fd00:2::2", "1 fd00:1::1"),
        ("fd00:3::1", "!N"),
        ("fd00:4::1", "!X"),
        ("-m 2 -q 1 fd00:2::99", "!H"),
        ("-m 3 -w 0.1,0,0 fd00:5::1", "3 * * *"),
    ] {
        let wait = if arguments.contains("-w") { "" } else { "-w 50,0,0" };
        assert_same(&branch, &format!("traceroute -6 -I -n {wait} {arguments}"), words)?;
    }
    let report = branch.site.json("traceroute -w 50 -q 1 fd00:2::2")?;
    let from = |hop: usize| &report["hops"][hop]["probes"][0]["from"];
    assert_eq!(
        json!([from(0), from(1), report["reached"]]),
        json!(["fd00:1::1", "fd00:2::2", true])
    );
    assert_fails(&branch.site.try_sixhop("traceroute fd99::1")?, 1, &["unreachable"]);
    branch.node.stop()
}
