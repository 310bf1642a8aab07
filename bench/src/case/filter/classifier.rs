//! Measures classification alone: sixhop's filter and DPDK's ACL library get the same rules, packets
//! and batch size.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_filter::model::{Hook, Log};
use sixhop_filter::{Decision, Environment, Filter, Packet, RuleId, Stage};
use sixhop_proto::BATCH;
use sixhop_proto::wire::ethernet;

use super::{RULES, rules_and_flows};
use crate::measure::{SUBJECT_CORE, Schedule, on_core};
use crate::results::{CaseResults, TIMES};
use crate::subject::{DpdkMemory, dpdk};
use crate::traffic::table::Table;
use crate::traffic::{DESTINATIONS, FRAME_BYTES, Traffic};

/// The line of the rule file that precedes the first rule, and has the policy.
const POLICY_LINE: u32 = 3;

pub fn run(table: &Table, schedule: Schedule) -> Result<CaseResults> {
    let title = format!("classification of {DESTINATIONS} packets with {RULES} rules");
    let mut results = CaseResults::new("filter-lookups", title);
    let (rules, passing) = rules_and_flows(table)?;
    let matching = rules.matching_flows(DESTINATIONS, &table.destinations(DESTINATIONS));
    let filter = Filter::compile(sixhop_nft::read(rules.nftables("in").as_bytes(), "rules")?, 1)?;
    filter.bind(0, &["in"]);
    let (directory, memory) = (tempfile::tempdir()?, DpdkMemory::reserve(dpdk::BASE_MB));
    fs::write(directory.path().join("rules"), rules.acl())?;
    for (label, flows) in [("passing: ", passing), ("within a rule: ", matching)] {
        let records: Vec<_> = Traffic::of_flows(&flows).0.iter().map(record).collect();
        fs::write(directory.path().join("packets"), records.as_flattened())?;
        let packet = |it| Packet { input: 0, ..Packet::new(it) };
        let packets: Vec<_> =
            records.iter().map(|it| packet(&it[..FRAME_BYTES - ethernet::HEADER])).collect();
        let digest = digest(&filter, &packets);
        let names = ["sixhop", "rte_acl"].map(|it| format!("{label}{it}"));
        let names = names.each_ref().map(String::as_str);
        let rates = schedule.run_rounds(results.name, &names, |index| match index {
            0 => rate(&filter, &packets, schedule.duration),
            _ => {
                let command =
                    dpdk::prepare(sixhop_netns::command(dpdk::acl()?), directory.path(), &memory);
                dpdk::lookup_rate(command, &["rules", "packets"], schedule.duration, digest)
            }
        })?;
        results.add_each(&names, "million a second", &rates);
        results.add(&format!("{label}sixhop ÷ rte_acl"), TIMES, rates[0].over(&rates[1]));
    }
    results.notes.extend(memory.note());
    Ok(results)
}

/// Returns a frame's packet, padded with zeros, as peers/acl.c reads it.
fn record(frame: &[u8; FRAME_BYTES]) -> [u8; FRAME_BYTES] {
    std::array::from_fn(|at| frame.get(ethernet::HEADER + at).copied().unwrap_or(0))
}

fn classify(filter: &Filter, packets: &[Packet], mut found: impl FnMut(&[Decision; BATCH])) {
    let mut decisions = [Decision::ACCEPT; BATCH];
    for batch in packets.chunks_exact(BATCH) {
        filter.evaluate_batch(0, Stage::Forward, batch, &mut Unused, &mut decisions);
        found(&decisions);
    }
}

/// Returns the digest of the deciding rules' numbers, computed as in peers/acl.c.
fn digest(filter: &Filter, packets: &[Packet]) -> u64 {
    let add = |sum: u64, decision: &Decision| {
        let line = filter.describe(decision.rule).map_or(POLICY_LINE, |it| it.location().line);
        sum.wrapping_mul(31).wrapping_add((line - POLICY_LINE).into())
    };
    let mut digest = 0;
    classify(filter, packets, |decisions| digest = decisions.iter().fold(digest, add));
    digest
}

/// Returns the rate in millions of packets per second.
fn rate(filter: &Filter, packets: &[Packet], duration: Duration) -> Result<f64> {
    on_core(SUBJECT_CORE, || {
        let (start, mut count) = (Instant::now(), 0);
        while start.elapsed() < duration {
            classify(filter, packets, |_| count += BATCH);
        }
        Ok(count as f64 / start.elapsed().as_secs_f64() / 1e6)
    })
}

/// The generated rules need no clock, route or log.
struct Unused;

impl Environment for Unused {
    fn now(&self) -> u64 {
        0
    }

    fn route(&mut self, _: &Packet, _: u128, _: Option<u16>) -> Option<u16> {
        None
    }

    fn address_type(&mut self, _: &Packet, _: u128, _: Option<u16>) -> u8 {
        0
    }

    fn route_mtu(&mut self, _: &Packet) -> u32 {
        0
    }

    fn log(&mut self, _: &Packet, _: Hook, _: RuleId, _: &Log) {}
}
