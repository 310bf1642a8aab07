//! Longest-prefix match alone: sixhop's trie beside DPDK's `rte_fib6`, with the same routes, next
//! hops, destinations and batches.

use std::fmt::Write;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Deserialize;
use sixhop_netns::{PATIENCE, output};
use sixhop_proto::BATCH;
use sixhop_proto::route::trie::{Reader, Trie};

use crate::dpdk;
use crate::race::{Schedule, on_core};
use crate::sheet::{Sheet, TIMES};
use crate::table::Table;
use crate::veth::{GATEWAYS, SUBJECT_CORE};

const DESTINATIONS: usize = 1 << 20;

/// What peers/fib6.c prints.
#[derive(Deserialize)]
struct PeerResult {
    lookups_per_second: f64,
    digest: u64,
}

pub fn run(table: &Table, schedule: Schedule) -> Result<Sheet> {
    let title = format!("lookups of {DESTINATIONS} addresses in {} routes", table.prefixes.len());
    let mut sheet = Sheet::new("lookups", title);
    let program = dpdk::fib6()?;
    let hops = table.prefixes.iter().zip((1..=GATEWAYS as u32).cycle());
    let addresses = table.destinations(DESTINATIONS);

    let folder = tempfile::tempdir()?;
    let files = ["routes", "addresses"].map(|name| folder.path().join(name));
    let mut lines = String::new();
    for (prefix, hop) in hops.clone() {
        writeln!(lines, "{} {} {hop}", prefix.address(), prefix.length())?;
    }
    std::fs::write(&files[0], lines)?;
    std::fs::write(&files[1], Vec::from_iter(addresses.iter().flat_map(|it| it.octets())))?;

    // As in the routing table, a value holds the prefix's length too.
    let mut trie = Trie::new();
    trie.insert_all(hops.map(|(&it, hop)| (it, u32::from(it.length()) << 16 | hop)).collect());
    let mut reader = trie.reader();
    let addresses: Vec<_> = addresses.iter().map(|address| address.to_bits()).collect();
    let mut digest = 0u64;
    look_up(&mut reader, &addresses, |values| {
        let add = |sum: u64, &value| sum.wrapping_mul(31).wrapping_add((value as u16).into());
        digest = values.iter().fold(digest, add);
    });

    let names = ["sixhop", "rte_fib6"];
    let rates = schedule.alternate(sheet.name, &names, |place| {
        if place == 0 {
            return on_core(SUBJECT_CORE, || Ok(rate(&mut reader, &addresses, schedule.duration)));
        }
        let mut command = dpdk::prepare(sixhop_netns::command(&program), folder.path());
        command.arg("--").args(&files).arg(schedule.duration.as_secs_f64().to_string());
        let printed = output(&mut command, schedule.duration + PATIENCE)?.success()?;
        let peer: PeerResult = serde_json::from_str(printed.lines().last().unwrap_or_default())?;
        ensure!(peer.digest == digest, "it and sixhop found different next hops");
        Ok(peer.lookups_per_second / 1e6)
    })?;
    sheet.add_each(&names, "million a second", &rates);
    sheet.add("sixhop ÷ rte_fib6", TIMES, rates[0].over(&rates[1])).at_least(3.0);
    sheet.add_one("sixhop's structure", "MB", trie.lookup_bytes() as f64 / 1e6).at_most(32.0);
    Ok(sheet)
}

fn look_up(reader: &mut Reader, addresses: &[u128], mut found: impl FnMut(&[u32; BATCH])) {
    let mut values = [0; BATCH];
    for batch in addresses.chunks_exact(BATCH) {
        reader.enter().lookup(batch, &mut values);
        found(&values);
    }
}

/// In millions a second.
fn rate(reader: &mut Reader, addresses: &[u128], duration: Duration) -> f64 {
    let mut pass = || look_up(reader, addresses, |values| _ = black_box(values));
    // The peer too starts with a warm cache.
    pass();
    let (start, mut lookups) = (Instant::now(), 0);
    while start.elapsed() < duration {
        pass();
        lookups += addresses.len();
    }
    lookups as f64 / start.elapsed().as_secs_f64() / 1e6
}
