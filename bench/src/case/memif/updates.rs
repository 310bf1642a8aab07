//! Measures forwarding while routes are changed through the library.
//!
//! With only two cores, the changes run on the tester's core. An update stream has no next hops, so
//! each announcement moves its prefix between two gateways. Every update therefore changes the FIB.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop::{Config, Error, Node};
use sixhop_drivers::memif::Side;
use sixhop_netns::{PATIENCE, wait_until};
use sixhop_proto::wire::Prefix;

use super::testbed::configure_sixhop;
use crate::case::Plan;
use crate::measure::Spread;
use crate::results::{CaseResults, TIMES};
use crate::testbed::memif::MemifLinks;
use crate::tester::{Check, NextHops, Observer, Pace, Tester, covers};
use crate::traffic::updates::Update;
use crate::traffic::{GATEWAYS, Traffic, gateway};

/// The route changes per second.
const PACE: f64 = 102_000.0;
/// The maximum number of changes between two iterations of the tester's loop.
const BURST: usize = 8;

/// Maps each prefix to the number of its gateway.
type Routes = HashMap<Prefix, usize>;

struct Change {
    prefix: Prefix,
    /// The new gateway's number and the route's text, or `None` for a withdrawal.
    to: Option<(usize, String)>,
}

impl Change {
    fn apply_to(&self, routes: &mut Routes) {
        match self.to {
            Some((number, _)) => routes.insert(self.prefix, number),
            None => routes.remove(&self.prefix),
        };
    }
}

/// Returns the changes of two passes through `stream`. After both passes every prefix is back at
/// its first gateway, so the list can be repeated.
fn changes(stream: &[Update], first: &Routes) -> Vec<Change> {
    let mut gateways = first.clone();
    let change = |update: &Update| {
        let to = update.announced.then(|| {
            let fresh = gateways.len() % GATEWAYS;
            let number = gateways.entry(update.prefix).or_insert(fresh);
            *number ^= 1;
            (*number, format!("{} via {} dev out", update.prefix, gateway(*number)))
        });
        Change { prefix: update.prefix, to }
    };
    stream
        .iter()
        .chain(stream)
        .filter(|update| update.prefix != Prefix::DEFAULT)
        .map(change)
        .collect()
}

/// Returns, for each frame, every gateway that its longest match can have during `changes`.
fn next_hops(traffic: &Traffic, routes: &Routes, changes: &[Change]) -> NextHops {
    // For each prefix: a bitmap of its gateways, and whether the prefix is never withdrawn.
    let mut all: HashMap<_, _> =
        routes.iter().map(|(&it, number)| (it, (1u64 << number, true))).collect();
    for change in changes {
        let (gateways, stays) = all.entry(change.prefix).or_insert((0, false));
        match change.to {
            Some((number, _)) => *gateways |= 1 << number,
            None => *stays = false,
        }
    }
    let lengths: BTreeSet<_> = all.keys().map(|prefix| prefix.length()).collect();
    NextHops::by_destination(traffic, |destination| {
        let mut allowed = 0;
        for &(gateways, stays) in covers(destination, &lengths).filter_map(|it| all.get(&it)) {
            allowed |= gateways;
            if stays {
                break;
            }
        }
        allowed
    })
}

/// Applies route changes at a fixed rate from within the tester's loop.
struct RouteUpdater<'a> {
    node: &'a Node,
    changes: &'a [Change],
    pace: f64,
    /// The number of changes made before this run. `made` also counts those of this run.
    before: usize,
    made: usize,
    /// The time spent on changes in this run.
    busy: Duration,
    failure: Option<Error>,
}

impl Observer for RouteUpdater<'_> {
    fn turn(&mut self, elapsed: Duration) {
        let due = self.before + (self.pace * elapsed.as_secs_f64()) as usize;
        if self.made >= due {
            return;
        }
        let start = Instant::now();
        for index in self.made..due.min(self.made + BURST) {
            let Change { prefix, to } = &self.changes[index % self.changes.len()];
            let outcome = match to {
                Some((_, line)) => self.node.add_route(line),
                None => self.node.remove_route(*prefix),
            };
            match outcome {
                // A real stream also withdraws prefixes that were never announced.
                Ok(()) | Err(Error::NotFound(_)) => self.made += 1,
                Err(error) => self.failure = Some(error),
            }
        }
        self.busy += start.elapsed();
    }
}

pub fn run(plan: &Plan, stream: &[Update]) -> Result<CaseResults> {
    let Plan { table, schedule, .. } = plan;
    let what = format!("sixhop during a stream of {} updates", stream.len());
    let mut results = CaseResults::new("updates", super::title(&what, table));
    eprintln!("updates: setting up");
    let traffic = Traffic::toward(table);
    // A default route carries the traffic of withdrawn prefixes.
    let table = table.with([Prefix::DEFAULT]);
    let mut routes: Routes = table.prefixes.iter().copied().zip((0..GATEWAYS).cycle()).collect();
    let changes = changes(stream, &routes);
    ensure!(!changes.is_empty(), "the stream changes only the default route");

    let directory = tempfile::tempdir()?;
    let node = Node::start(Config::from_file(configure_sixhop(directory.path(), &table)?)?)?;
    let mut links = MemifLinks::open(directory.path(), Side::Client)?;
    wait_until("the memif links", PATIENCE, || Ok(links.are_up()))?;
    let check = Check::routed(next_hops(&traffic, &routes, &changes));
    let mut tester = Tester::new(links, traffic, check);
    tester.warm_up()?;

    let (mut made, mut lost, mut misrouted) = (0, 0, 0);
    let (mut paces, mut costs) = (Vec::new(), Vec::new());
    let names = ["without updates", "with updates"];
    let rates = schedule.run_rounds(results.name, &names, |index| {
        let (pace, busy) = ([0.0, PACE][index], Duration::ZERO);
        let mut updater = RouteUpdater {
            node: &node,
            changes: &changes,
            pace,
            before: made,
            made,
            busy,
            failure: None,
        };
        let outcome = tester.run(Pace::Saturate, schedule.duration, &mut updater)?;
        updater.failure.map_or(Ok(()), Err)?;
        if pace > 0.0 {
            let count = (updater.made - made) as f64;
            paces.push(count / schedule.duration.as_secs_f64());
            costs.push(updater.busy.as_secs_f64() * 1e6 / count);
        }
        (made, lost, misrouted) =
            (updater.made, lost + outcome.lost(), misrouted + outcome.misrouted);
        Ok(outcome.mpps)
    })?;

    // The table no longer changes, so each frame now has exactly one correct gateway.
    changes.iter().cycle().take(made).for_each(|change| change.apply_to(&mut routes));
    tester.check.next_hops = next_hops(&tester.traffic, &routes, &[]);
    tester.warm_up()?;

    results.add_each(&names, "Mpps", &rates);
    results.add("rate kept", TIMES, rates[1].over(&rates[0]));
    results.add("updates, paced", "a second", Spread::of(paces));
    results.add("one update", "µs", Spread::of(costs));
    results.add_one("lost", "frames", lost as f64);
    results.add_one("misrouted", "frames", misrouted as f64);
    Ok(results)
}
