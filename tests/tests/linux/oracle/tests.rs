//! Rule sets of real systems, written ones and generated ones, each against the kernel.

use std::{env, fs, path::Path};

use anyhow::{Context, Result};
use sixhop_netns::{Need, report_skipped, require};
use sixhop_proto::wire::{icmp::kind, ipv6};

use super::{
    Agreement, Kernel, Probe, Program, Router, Sent, Simulated, compare,
    generate::{HOOKS, matches, rule_set},
    is_possible,
    traffic::{Focus, Mix, probes},
};
use crate::skip_unless;

const NAMES: [&str; 3] = ["eth0", "eth1", "eth2"];
const FOCUSES: [Focus; 3] = [Focus::Transport, Focus::Fragments, Focus::Connections];

fn mix(focus: Focus) -> Mix {
    Mix { interfaces: NAMES.len(), focus, has_originated: true }
}

/// Compares the routers with `rules` as they are written, and as `nft OPTIONS list ruleset` prints
/// them.
fn compare_both_forms(
    names: &[&str],
    rules: &str,
    options: &str,
    probes: &[Probe],
) -> Result<Agreement> {
    let agreement = compare::<Simulated>(names, rules, probes)?;
    let printed = Kernel::start(names, rules)?.listing(options)?;
    compare::<Simulated>(names, &printed, probes).context("with the rules that nft prints")?;
    Ok(agreement)
}

/// How many probes had each kind of outcome. A test checks these to show that it compared something.
#[derive(Debug, Default)]
struct Outcomes {
    forwarded: usize,
    clamped: usize,
    unanswered: usize,
    unreachable: usize,
    reset: usize,
}

impl Outcomes {
    /// Adds the outcomes of the probes that are in transit.
    fn add(&mut self, probes: &[Probe], agreement: &Agreement) {
        for (probe, sent) in probes.iter().zip(&agreement.sent) {
            let Probe::Received(_, received) = probe else { continue };
            let received = ipv6::Packet::new(received).unwrap();
            let [.., host] = received.destination().segments();
            let sent = sent.first().map(|Sent(_, packet)| ipv6::Packet::new(packet).unwrap());
            *match sent {
                _ if host == 1 => continue,
                None => &mut self.unanswered,
                Some(it) if it.payload() == received.payload() => &mut self.forwarded,
                Some(it) if it.source() == received.source() => &mut self.clamped,
                Some(it) if it.next_header() == ipv6::protocol::TCP => &mut self.reset,
                Some(it) if it.payload()[0] == kind::DESTINATION_UNREACHABLE => {
                    &mut self.unreachable
                }
                Some(_) => continue,
            } += 1;
        }
    }
}

#[test]
fn without_rules_the_routers_send_the_same_packets() -> Result<()> {
    skip_unless!(is_possible());
    let (probes, mut outcomes) = (probes(1, 1000, mix(Focus::Fragments)), Outcomes::default());
    outcomes.add(&probes, &compare::<Simulated>(&NAMES, "", &probes)?);
    assert!(outcomes.forwarded > 500, "{outcomes:?}");
    Ok(())
}

#[test]
fn each_match_passes_the_same_packets_on_each_hook() -> Result<()> {
    skip_unless!(is_possible());
    for (focus, options) in FOCUSES.into_iter().zip(["", "-a", "-n"]) {
        let chain = |hook| {
            let rules = matches("inet", hook, focus).join(" counter\n");
            format!("chain {hook} {{ type filter hook {hook} priority 0\n{rules} counter\n}}\n")
        };
        let rules = format!("table inet t {{\n{}}}\n", HOOKS.map(chain).concat());
        let agreement = compare_both_forms(&NAMES, &rules, options, &probes(2, 1500, mix(focus)))?;
        let listing = agreement.kernel.listing("")?;
        let counts =
            Vec::from_iter(listing.lines().filter_map(|it| it.split_once(" counter packets ")));
        let never_passed =
            |text: &&str| counts.iter().all(|it| it.0 != *text || it.1.starts_with("0 "));
        let never_passed = Vec::from_iter(counts.iter().map(|it| it.0).filter(never_passed));
        assert!(counts.len() > 400 && never_passed.is_empty(), "{never_passed:#?}");
    }
    Ok(())
}

/// Compares generated rule sets. `SIXHOP_ORACLE_SEEDS=100..200` selects others.
fn compare_generated(focus: Focus, count: u64) -> Result<Outcomes> {
    let seeds = env::var("SIXHOP_ORACLE_SEEDS").unwrap_or(format!("0..{count}"));
    let (first, end) = seeds.split_once("..").context("SIXHOP_ORACLE_SEEDS is not a range")?;
    let mut outcomes = Outcomes::default();
    for seed in first.parse()?..end.parse()? {
        let (rules, probes) = (rule_set(seed, focus), probes(seed, 300, mix(focus)));
        let options = ["", "-a", "-n"][seed as usize % 3];
        let agreement = compare_both_forms(&NAMES, &rules, options, &probes);
        outcomes.add(&probes, &agreement.with_context(|| format!("the seed is {seed}"))?);
    }
    Ok(outcomes)
}

#[test]
fn generated_rules_treat_transport_headers_alike() -> Result<()> {
    skip_unless!(is_possible());
    let it = compare_generated(Focus::Transport, 16)?;
    let counts = [it.forwarded, it.clamped, it.unanswered, it.unreachable, it.reset];
    assert!(counts.iter().all(|&count| count > 0), "{it:?}");
    Ok(())
}

#[test]
fn generated_rules_treat_fragments_alike() -> Result<()> {
    skip_unless!(is_possible());
    let it = compare_generated(Focus::Fragments, 8)?;
    assert!(it.forwarded > 0 && it.unanswered > 0 && it.unreachable > 0, "{it:?}");
    Ok(())
}

#[test]
fn generated_rules_treat_connections_alike() -> Result<()> {
    skip_unless!(is_possible());
    let it = compare_generated(Focus::Connections, 12)?;
    assert!(it.forwarded > 0 && it.unanswered > 0 && it.unreachable > 0, "{it:?}");
    Ok(())
}

const WRITTEN: [&str; 3] = [
    include_str!("rules/zones.nft"),
    include_str!("rules/host.nft"),
    include_str!("rules/commands.nft"),
];

#[test]
fn written_rules_treat_packets_alike() -> Result<()> {
    skip_unless!(is_possible());
    for (rules, options) in WRITTEN.into_iter().zip(["-n", "-a", ""]) {
        let probes = probes(3, 1000, mix(Focus::Connections));
        let agreement = compare_both_forms(&NAMES, rules, options, &probes)?;
        assert!(agreement.counters.values().flatten().count() > 5, "{:?}", agreement.counters);
    }
    Ok(())
}

#[test]
fn the_rules_of_real_systems_treat_packets_alike() -> Result<()> {
    skip_unless!(is_possible());
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/nftables");
    if !directory.exists() {
        report_skipped("the real rule files are not in ../shared/data/nftables");
        return Ok(());
    }
    let vlans = ["wan", "vlan_server", "vlan_trusted", "vlan_default", "vlan_guest", "wg0"];
    for (file, names) in [
        ("home-router-vlans.conf", &vlans[..]),
        ("home-router-bridges.conf", &["enp1s0", "br10", "br11"]),
        ("server.conf", &NAMES),
        ("ipv4-only.conf", &["wan0", "br0"]),
    ] {
        // The tokens of a limit per second would depend on the speed of the test.
        let rules = fs::read_to_string(directory.join(file))?.replace("/second", "/week");
        let probes = probes(4, 1000, Mix { interfaces: names.len(), ..mix(Focus::Connections) });
        let agreement = compare_both_forms(names, &rules, "-a -n", &probes).context(file)?;
        assert!(agreement.sent.iter().flatten().count() > 20, "{file}");
    }
    Ok(())
}

#[test]
fn the_program_treats_packets_as_linux_does() -> Result<()> {
    skip_unless!(is_possible() && require(&[Need::Xdp]));
    let generated = FOCUSES.map(|focus| (rule_set(100, focus), focus));
    let mut outcomes = Outcomes::default();
    for (rules, focus) in generated.into_iter().chain([(WRITTEN[0].into(), Focus::Connections)]) {
        // Within a batch, the fast path's packets take their tokens before those of the slow path.
        let rules = Vec::from_iter(rules.lines().filter(|line| !line.contains("limit"))).join("\n");
        let probes = probes(5, 200, Mix { has_originated: false, ..mix(focus) });
        outcomes.add(&probes, &compare::<Program>(&NAMES, &rules, &probes)?);
    }
    assert!(
        outcomes.forwarded > 0 && outcomes.clamped > 0 && outcomes.unreachable > 0,
        "{outcomes:?}"
    );
    Ok(())
}
