//! What the usual diagnostic tools see of the router.

use anyhow::{Context, Result};
use sixhop_netns::{PATIENCE, wait_until};
use sixhop_tests::linux::{Host, Network, Setup, assert_has, ping};

use crate::{on_every_setup, skip_unless};

on_every_setup!(ping_and_traceroute_work, discovery_tools_agree);

fn ping_and_traceroute_work(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping", "traceroute"]));
    let network = Network::start(setup)?;
    for (near, far) in [(&network.left, &network.right), (&network.right, &network.left)] {
        // The minimum, the largest that fits the link, one byte more, and many fragments.
        for size in [0, 56, 1452, 1453, 20_000] {
            let pinged = |to: String| ping(&near.namespace, format!("-s {size} {to}"));
            assert_has(&pinged(far.address.to_string())?, &["ttl=63"]);
            assert_has(&pinged(near.router.to_string())?, &["ttl=64"]);
        }
        ping(&near.namespace, far.router)?;
        ping(&near.namespace, format!("{}%eth0", near.gateway))?;

        // UDP and ICMP probes, one at a time.
        for method in ["", "-I"] {
            let hops = |to| {
                let line = format!("traceroute -6 -n -q 1 -N 1 -m 4 -w 20,0,0 {method} {to}");
                let output = near.namespace.run(&line)?;
                let hops = output.lines().skip(1).filter_map(|hop| hop.split_whitespace().nth(1));
                anyhow::Ok(hops.map(str::to_owned).collect::<Vec<_>>())
            };
            assert_eq!(hops(far.address)?, [near.router, far.address].map(|it| it.to_string()));
            assert_eq!(hops(near.router)?, [near.router.to_string()]);
        }
    }
    let error_for = |to| network.left.namespace.try_run(&format!("ping -n -c 1 -W 30 {to}"));
    assert_has(&error_for("fd00:9::1")?.stdout, &["From fd00:1::1", "No route"]);
    assert_has(&error_for("fd00:2::dead")?.stdout, &["Address unreachable"]);
    network.finish()
}

fn discovery_tools_agree(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["rdisc6", "ndisc6", "tcpdump"]));
    let network = Network::start(setup)?;
    for (name, host) in [("left", &network.left), ("right", &network.right)] {
        let interface = network.router.entry("interface", "name", name)?;
        solicit(host, interface["mac"].as_str().context("no MAC")?)?;
    }
    network.finish()
}

fn solicit(host: &Host, mac: &str) -> Result<()> {
    let prefix = format!("{}/64", host.router).replace("::1/", "::/");
    let mut tcpdump = host
        .namespace
        .spawn(&format!("tcpdump -Z root -i eth0 -n -l -vv --immediate-mode ether src {mac}"))?;
    tcpdump.wait_for_line("listening on", PATIENCE)?;

    assert_has(
        &host.namespace.run("rdisc6 -1 -n -w 20000 eth0")?,
        &[
            "Hop limit : 64",
            "Stateful address conf. : No",
            "Router preference : medium",
            "Router lifetime : 1800",
            &format!("Prefix : {prefix} On-link : Yes Autonomous address conf.: Yes"),
            "MTU : 1500",
            &format!("Source link-layer address: {}", mac.to_uppercase()),
            &format!("from {}", host.gateway),
        ],
    );
    for target in [host.router, host.gateway] {
        let answer = host.namespace.run(&format!("ndisc6 -1 -n -q -w 20000 {target} eth0"))?;
        assert_eq!(answer.trim().to_lowercase(), mac);
    }

    let advertisements = [host.router, host.gateway]
        .map(|target| format!("tgt is {target}, Flags [router, solicited, override]"));
    wait_until("tcpdump to show both neighbor advertisements", PATIENCE, || {
        Ok(advertisements.iter().all(|line| tcpdump.stdout().contains(line)))
    })
    .with_context(|| tcpdump.stdout())?;
    let seen = tcpdump.stdout();
    assert_has(
        &seen,
        &[
            "hlim 255",
            "[icmp6 sum ok] ICMP6, router advertisement",
            "hop limit 64, Flags [none], pref medium, router lifetime 1800s",
            &format!("{prefix}, Flags [onlink, auto], valid time 2592000s, pref. time 604800s"),
        ],
    );
    assert!(!seen.contains("bad icmp6 cksum") && !seen.contains("[|"), "{seen}");
    Ok(())
}
