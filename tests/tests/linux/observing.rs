//! `explain`, `trace`, `capture` and `neighbor watch`, as an operator uses them.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_netns::{PATIENCE, Process, Signal, wait_until};
use sixhop_tests::linux::{Link::*, Network, Setup, Site, assert_fails, assert_has, ping};

use crate::skip_unless;

/// Starts `sixhop ARGUMENTS`, and waits until the node is collecting for it.
fn follow(site: &Site, arguments: &str) -> Result<Process> {
    let mut process = Process::spawn(&mut site.command(arguments))?;
    process.wait_for_line("ing ", PATIENCE)?;
    Ok(process)
}

fn wait_for_observers(site: &Site, count: usize) -> Result<()> {
    wait_until(&format!("{count} observers"), PATIENCE, || {
        Ok(site.json("status")?["observers"] == count)
    })
}

fn objects(lines: &str) -> Result<Vec<Value>> {
    lines.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

#[test]
fn several_tools_observe_one_ping_at_once() -> Result<()> {
    let setup = Setup(Xdp(2), Tap, 2);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let (router, left, far) = (&network.router, &network.left, "fd00:2::77");
    network
        .right
        .namespace
        .run(&format!("ip address add {far}/64 dev eth0 nodad preferred_lft 0"))?;
    let text = follow(router, &format!("trace -c 3 --to {far} -i left"))?;
    let json = follow(router, &format!("trace -c 1 --from {far} --to {} --json", left.address))?;
    let drops = follow(router, "trace -c 1 --reason no_route --to fd00:9::/32")?;
    let changes = follow(router, &format!("neighbor watch {far} dev right -c 2 --json"))?;
    let mut all_changes = follow(router, "neighbor watch")?;
    wait_for_observers(router, 5)?;
    ping(&left.namespace, far)?;
    left.namespace.try_run("ping -n -c 1 -W 30 fd00:9::1")?;

    let text = text.wait(PATIENCE)?;
    assert_has(&text.stderr, &["3 packets traced, 0 lost"]);
    let route = format!("route fd00:2::/64 on-link next hop {far} on right queued for");
    assert_has(
        &text.success()?,
        &["Echo Request seq 1", "received on left", &route, "sent on right to"],
    );
    let [reply] = &objects(&json.wait(PATIENCE)?.success()?)?[..] else { panic!() };
    assert_eq!(
        json!([reply["packet"]["icmp"], reply["egress"], reply["outcome"]]),
        json!([[129, 0], "left", "sent"])
    );
    let dropped = drops.wait(PATIENCE)?.success()?;
    assert_has(&dropped, &["dropped no_route: No route", "answered with Destination Unreachable"]);
    let changes = objects(&changes.wait(PATIENCE)?.success()?)?;
    let changes = Value::from_iter(changes.iter().map(|it| json!([it["to"], it["cause"]["name"]])));
    assert_eq!(changes, json!([["incomplete", "packet-waits"], ["reachable", "answer"]]));
    all_changes.wait_for_line("incomplete > reachable", PATIENCE)?;
    all_changes.stop(Signal::INT)?.success()?;
    wait_for_observers(router, 0)?;

    let own = router.sixhop(&format!("explain {far}"))?;
    assert_has(
        &own,
        &["leaves by right", "source fd00:2::1", "rule 5,", "it answered a solicitation"],
    );
    let transit = router.json(&format!("explain {far} --from {} --size 1501", left.address))?;
    assert_eq!(json!([transit["ingress"], transit["dropped"]["name"]]), json!(["left", "too_big"]));
    assert_has(&router.sixhop("explain fe80::9%right")?, &["waits until fe80::9 on right"]);

    router.write("kept", "an earlier capture")?;
    for (call, words) in [
        ("explain fe80::9", "write it as fe80::9%left"),
        ("explain 192.0.2.1", "write an IPv6 address"),
        ("explain fd00:2::9 --size 100", "--from"),
        ("explain fd00:2::9 --from fd00:9::1", "add --in"),
        ("trace --reason no-route", "no_route"),
        ("neighbor watch dev middle", "the node has left, right"),
        ("capture kept -i middle", "the node has left, right"),
    ] {
        assert_fails(&router.try_sixhop(call)?, 2, &[words]);
    }
    assert_eq!(fs::read_to_string(router.path("kept"))?, "an earlier capture");
    assert_fails(&router.try_sixhop("capture /dev/full")?, 1, &["cannot write to /dev/full"]);
    network.finish()
}

#[test]
fn tcpdump_reads_a_capture_from_a_file_and_live_from_a_pipe() -> Result<()> {
    let setup = Setup(Tap, Tap, 1);
    skip_unless!(setup.is_possible_with(&["ping", "tcpdump"]));
    let network = Network::start(setup)?;
    let (router, left, right) = (&network.router, &network.left, &network.right);
    // So that the first request does not wait for its neighbor while the second comes in.
    ping(&right.namespace, right.router)?;
    let requests = format!("--from {} --to {}", left.address, right.address);
    let file = follow(router, &format!("capture file.pcapng -c 2 -s 64 {requests}"))?;
    let output = std::thread::scope(|scope| {
        // Only one frame ever matches, so tcpdump ends only if that is flushed, and sixhop only if
        // it notices the end without another write.
        let live =
            scope.spawn(|| router.script("\"$0\" capture - --to fd00:9::1 | tcpdump -c 1 -nlr -"));
        wait_for_observers(router, 2)?;
        ping(&left.namespace, format!("-s 1000 {}", right.address))?;
        left.namespace.try_run("ping -n -c 1 -W 30 fd00:9::1")?;
        live.join().unwrap()
    })?;
    assert_has(&output.success()?, &["> fd00:9::1: ICMP6, echo request"]);

    assert_has(&file.wait(PATIENCE)?.stderr, &["2 frames captured, 0 lost"]);
    let read = router.script("tcpdump -nevr - < file.pcapng")?;
    assert_has(&read.to_string(), &["snapshot length 64", "length 1062", "hlim 64", "hlim 63"]);
    // Each packet block: the interface's number, the bytes kept, and the flags after those.
    let bytes = fs::read(router.path("file.pcapng"))?;
    let word = |at: usize| {
        let word = u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
        if bytes[8] == 0x4d { word } else { (word as u32).swap_bytes() as usize }
    };
    let blocks =
        std::iter::successors(Some(0), |at| Some(at + word(at + 4)).filter(|at| *at < bytes.len()));
    let packets =
        blocks.filter(|at| word(*at) == 6).map(|at| [8, 20, 96].map(|field| word(at + field)));
    assert_eq!(packets.collect::<Vec<_>>(), [[0, 64, 1], [1, 64, 2]]);
    assert_has(&String::from_utf8_lossy(&bytes), &["left", "right"]);
    network.finish()
}

#[test]
fn collection_stops_when_a_command_stops_reading() -> Result<()> {
    let setup = Setup(Tap, Tap, 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let (router, left) = (&network.router, &network.left);
    let killed = follow(router, "trace -c 0")?;
    let interrupted = follow(router, "capture file.pcapng")?;
    let mut stalled = follow(router, "trace -c 0 --protocol icmp")?;
    killed.stop(Signal::KILL)?;
    let interrupted = interrupted.stop(Signal::INT)?;
    assert!(
        interrupted.status.success() && interrupted.stderr.contains("captured, 0 lost"),
        "{interrupted}"
    );
    stalled.signal(Signal::STOP)?;
    wait_for_observers(router, 0)?;

    stalled.signal(Signal::CONT)?;
    stalled.wait_for_line("the output had stalled", PATIENCE)?;
    ping(&left.namespace, left.router)?;
    stalled.wait_for_line("Echo Reply seq 3", PATIENCE)?;
    network.finish()?;
    assert_fails(&stalled.wait(PATIENCE)?, 1, &["traced, 0 lost", "the node has stopped"]);
    Ok(())
}
