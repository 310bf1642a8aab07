//! The filter in a running node on memif: its rate, its loading time and its memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sixhop::report::Filter;

use super::{RULES, rules_and_flows};
use crate::case::Plan;
use crate::case::memif::MemifTestbed;
use crate::results::{CaseResults, TIMES};
use crate::subject::{DpdkMemory, SubjectKind};
use crate::testbed::memif::MemifLinks;
use crate::tester::{Link, Pace, Tester};
use crate::traffic::rules::{Flow, Rules, forward_chain};
use crate::traffic::table::Table;
use crate::traffic::{DESTINATIONS, Traffic};

const FLOWS: usize = 100_000;
const CONNECTIONS: usize = 1_000_000;
const MANY_RULES: usize = 10_000;
const SET_PREFIXES: usize = 100_000;
/// The DSCP of the frames that may open a connection. No frame that is measured has it.
const OPENING_DSCP: u8 = 8;
/// New flows per second. A busy worker polices them at 100,000.
const OPENING_RATE: f64 = 90_000.0;
/// The flows that resolve the gateways before the others are opened.
const WARM_UP_FLOWS: usize = 1024;
/// The replies that are in flight at once, and how long they may take.
const REPLIES: usize = 256;
const REPLY_TIME: Duration = Duration::from_secs(5);

pub fn rules(plan: &Plan) -> Result<CaseResults> {
    let title = format!("memif, {} routes, one core: {RULES} rules", plan.table.prefixes.len());
    let (rules, flows) = rules_and_flows(&plan.table)?;
    let mut filtered =
        MemifTestbed::with_rules(&plan.table, &plan.program, &rules.nftables("in"), "")?;
    let results =
        compare(plan, CaseResults::new("memif-filter", title), &mut filtered, &flows, |_| Ok(()))?;
    let chain = report(&mut filtered)?.chains.pop().context("the node has no chain")?;
    let has_passed_all = chain.rules.len() == RULES && chain.rules.iter().all(|it| it.packets == 0);
    ensure!(has_passed_all && chain.policy_packets > 0, "the frames did not pass every rule");
    Ok(results)
}

pub fn established(plan: &Plan) -> Result<CaseResults> {
    let title =
        format!("memif, {} routes, one core: {FLOWS} established flows", plan.table.prefixes.len());
    let rules = format!("ct state established accept\nip6 dscp {OPENING_DSCP} accept\n");
    let rules = forward_chain("", "drop", &rules);
    let mut filtered = MemifTestbed::with_rules(&plan.table, &plan.program, &rules, "")?;
    let flows = distinct_flows(&plan.table, FLOWS);
    compare(plan, CaseResults::new("memif-conntrack", title), &mut filtered, &flows, |it| {
        open(it, &Traffic::of_flows(&flows).with_dscp(OPENING_DSCP))?;
        it.turn(send_replies)
    })
}

/// Measures how long `sixhop reload` takes to put large rule files in force.
pub fn loading(plan: &Plan) -> Result<CaseResults> {
    let mut results = CaseResults::new("filter-loading", "`sixhop reload` with large rule files");
    let addresses = plan.table.destinations(DESTINATIONS);
    let prefixes = Table::uniform(SET_PREFIXES, 16, 64).prefixes.into_iter();
    let elements: Vec<_> = prefixes.map(|it| it.to_string()).collect();
    let set = format!(
        "set blocked {{ type ipv6_addr; flags interval; elements = {{\n{}\n}}; }}\n",
        elements.join(",\n")
    );
    let files = [
        (
            "a set of 100,000 prefixes",
            forward_chain(&set, "accept", "ip6 saddr @blocked drop\n"),
            1,
        ),
        ("10,000 rules", Rules::generate(MANY_RULES, &addresses).nftables("in"), MANY_RULES),
    ];
    let mut testbed =
        MemifTestbed::with_rules(&Table::default_route(), &plan.program, "flush ruleset", "")?;
    let names = files.each_ref().map(|it| it.0);
    let seconds = plan.schedule.run_rounds(results.name, &names, |index| {
        let (_, text, count) = &files[index];
        testbed.write_rules(text)?;
        let start = Instant::now();
        testbed.ask(&["reload"])?;
        let seconds = start.elapsed().as_secs_f64();
        let loaded: usize = report(&mut testbed)?.chains.iter().map(|it| it.rules.len()).sum();
        ensure!(loaded == *count, "the node has {loaded} of {count} rules");
        Ok(seconds)
    })?;
    results.add_each(&names, "s", &seconds);
    Ok(results)
}

/// Measures the memory that a million flows add, with and without connection tracking.
pub fn memory(plan: &Plan) -> Result<CaseResults> {
    let mut results =
        CaseResults::new("conntrack-memory", format!("memif, one route: {CONNECTIONS} flows"));
    let table = Table::default_route();
    let traffic = Traffic::of_flows(&distinct_flows(&table, CONNECTIONS));
    let limits = format!("[limits]\ntracked_connections = {}\n", CONNECTIONS.next_power_of_two());
    let mut peaks = Vec::new();
    for (name, rule, expected) in
        [("no ct rule", "udp dport > 0", 0), ("tracking", "ct state new", CONNECTIONS)]
    {
        let rules = forward_chain("", "drop", &format!("{rule} accept\n"));
        let mut testbed = MemifTestbed::with_rules(&table, &plan.program, &rules, &limits)?;
        open(&mut testbed, &traffic)?;
        let peak = testbed.peak_resident_mb()?.context("sixhop is a process")?;
        let tracked = tracked_connections(&mut testbed)?;
        ensure!(tracked == expected, "{name}: the node tracks {tracked} connections");
        results.add_one(&format!("{name}, peak resident"), "MB", peak);
        peaks.push(peak);
    }
    results.add_one("the connections", "MB", peaks[1] - peaks[0]);
    Ok(results)
}

/// Compares `filtered` with l3fwd and with sixhop, both without a filter. `prepare` runs last before
/// the measurements, because connections expire.
fn compare(
    plan: &Plan,
    mut results: CaseResults,
    filtered: &mut MemifTestbed,
    flows: &[Flow],
    prepare: impl FnOnce(&mut MemifTestbed) -> Result<()>,
) -> Result<CaseResults> {
    let (mut names, mut others) = (vec!["sixhop"], Vec::new());
    for (name, kind) in [
        ("l3fwd without a filter", SubjectKind::L3fwd),
        ("sixhop without a filter", SubjectKind::Sixhop),
    ] {
        if plan.subjects.contains(&kind) {
            eprintln!("{}: setting up {name}", results.name);
            others.push(MemifTestbed::new(kind, &plan.table, &plan.program).context(name)?);
            names.push(name);
        }
    }
    results.notes.extend(
        others.iter().filter_map(|it| it.dpdk_memory.as_ref()).filter_map(DpdkMemory::note),
    );
    prepare(filtered)?;
    let mut testbeds = Vec::from_iter([filtered].into_iter().chain(&mut others));
    let traffic = Traffic::of_flows(flows);
    testbeds.iter_mut().for_each(|it| it.tester.traffic = traffic.clone());
    let rates = plan.schedule.run_rounds(results.name, &names, |index| {
        testbeds[index].turn(|tester| tester.highest_rate(plan.schedule.duration))
    })?;
    results.add_each(&names, "Mpps", &rates);
    for (name, rate) in names.iter().zip(&rates).skip(1) {
        results.add(&format!("sixhop ÷ {name}"), TIMES, rates[0].over(rate));
    }
    Ok(results)
}

/// Returns flows to the usual destinations in turn, from other addresses in the table.
fn distinct_flows(table: &Table, count: usize) -> Vec<Flow> {
    let addresses = table.destinations(DESTINATIONS);
    let flow = |number: usize| Flow {
        source: addresses[(number + DESTINATIONS / 2) % DESTINATIONS],
        destination: addresses[number % DESTINATIONS],
        source_port: 32_768 + (number % 28_229) as u16,
        destination_port: 443,
    };
    (0..count).map(flow).collect()
}

/// Makes `traffic` the tester's, and sends each of its frames at a rate that the policer admits.
fn open(testbed: &mut MemifTestbed, traffic: &Traffic) -> Result<()> {
    testbed.tester.traffic = Traffic(traffic.0[..WARM_UP_FLOWS].into());
    testbed.turn(|tester| {
        tester.traffic = traffic.clone();
        let (mut sent, pace) = (0, Pace::Steady(OPENING_RATE));
        while sent < traffic.0.len() {
            // So few frames always fit in the ring, so none is lost if the router is descheduled.
            let outcome = tester.run_checked(pace, Duration::from_millis(10), &mut ())?;
            ensure!(outcome.lost() == 0, "{} new flows were not forwarded", outcome.lost());
            sent += outcome.arrived as usize;
        }
        Ok(())
    })
}

/// Sends a reply for each flow of the tester's traffic. The router forwards it back to the sink.
fn send_replies(tester: &mut Tester<MemifLinks>) -> Result<()> {
    for frames in tester.traffic.0.chunks(REPLIES) {
        frames.iter().for_each(|it| tester.link.reply(&Traffic::reply_to(it)));
        let (start, mut arrived) = (Instant::now(), 0);
        while arrived < frames.len() {
            ensure!(start.elapsed() < REPLY_TIME, "the router did not forward the replies");
            arrived += tester.link.receive(|_, _| {});
        }
    }
    Ok(())
}

fn report(testbed: &mut MemifTestbed) -> Result<Filter> {
    Ok(serde_json::from_str(&testbed.ask(&["filter", "--json"])?)?)
}

fn tracked_connections(testbed: &mut MemifTestbed) -> Result<usize> {
    let report: serde_json::Value = serde_json::from_str(&testbed.ask(&["conntrack", "--json"])?)?;
    Ok(report["count"].as_u64().context("the report has no count")? as usize)
}
