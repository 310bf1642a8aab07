//! Route changes, made through the library while its node forwards.
//!
//! With two cores the changes have to share one, and it is the tester's. A stream has no next hops,
//! so each announcement moves its prefix to the other of two gateways: every one is a real change.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop::{Config, Error, Node};
use sixhop_drivers::memif::Side;
use sixhop_netns::{PATIENCE, wait_until};
use sixhop_proto::wire::Prefix;

use super::bed::{Ends, configure_sixhop};
use crate::load::{Check, NextHops, Pace, Tester, Watcher, covers};
use crate::race::Plan;
use crate::report::Spread;
use crate::sheet::{Sheet, TIMES};
use crate::stream::Update;
use crate::table::Table;
use crate::traffic::Traffic;
use crate::veth::{GATEWAYS, gateway};

const GOAL: f64 = 100_000.0;
/// A little above the goal, since a pace can only be fallen behind.
const PACE: f64 = 1.02 * GOAL;
/// The most changes between two of the tester's turns.
const BURST: usize = 8;

/// Each route's gateway, by its number.
type Routes = HashMap<Prefix, usize>;

struct Change {
    prefix: Prefix,
    /// The gateway and the route's line, unless it is withdrawn.
    to: Option<(usize, String)>,
}

impl Change {
    fn note_in(&self, routes: &mut Routes) {
        match self.to {
            Some((number, _)) => routes.insert(self.prefix, number),
            None => routes.remove(&self.prefix),
        };
    }
}

/// Twice through the stream, after which every prefix has moved back and it can begin again.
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

/// Allows each frame the gateways that its longest match can have at any time during `changes`.
fn next_hops(traffic: &Traffic, routes: &Routes, changes: &[Change]) -> NextHops {
    // For each prefix: its gateways, and whether it is there all the time.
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

struct Changer<'a> {
    node: &'a Node,
    changes: &'a [Change],
    pace: f64,
    /// The changes made before this run, and in all.
    before: usize,
    made: usize,
    /// The time spent on them in this run.
    busy: Duration,
    failure: Option<Error>,
}

impl Watcher for Changer<'_> {
    fn turn(&mut self, elapsed: Duration) {
        let due = self.before + (self.pace * elapsed.as_secs_f64()) as usize;
        if self.made >= due {
            return;
        }
        let start = Instant::now();
        for place in self.made..due.min(self.made + BURST) {
            let Change { prefix, to } = &self.changes[place % self.changes.len()];
            let outcome = match to {
                Some((_, line)) => self.node.add_route(line),
                None => self.node.remove_route(*prefix),
            };
            match outcome {
                // A real stream also withdraws what was never announced.
                Ok(()) | Err(Error::NotFound(_)) => self.made += 1,
                Err(error) => self.failure = Some(error),
            }
        }
        self.busy += start.elapsed();
    }
}

pub fn run(plan: &Plan, stream: &[Update]) -> Result<Sheet> {
    let Plan { table, schedule, .. } = plan;
    let what = format!("sixhop during a stream of {} updates", stream.len());
    let mut sheet = Sheet::new("updates", super::title(&what, table));
    eprintln!("updates: setting up");
    let traffic = Traffic::toward(table);
    // A default route takes what the withdrawn ones leave.
    let prefixes = table.prefixes.iter().copied().chain([Prefix::DEFAULT]);
    let table =
        Table { prefixes: Vec::from_iter(BTreeSet::from_iter(prefixes)), source: String::new() };
    let mut routes: Routes = table.prefixes.iter().copied().zip((0..GATEWAYS).cycle()).collect();
    let changes = changes(stream, &routes);
    ensure!(!changes.is_empty(), "the stream changes only the default route");

    let folder = tempfile::tempdir()?;
    let node = Node::start(Config::from_file(configure_sixhop(folder.path(), &table)?)?)?;
    let mut ends = Ends::open(folder.path(), Side::Client)?;
    wait_until("the memif links", PATIENCE, || Ok(ends.are_up()))?;
    let check = Check::routed(next_hops(&traffic, &routes, &changes));
    let mut tester = Tester::new(ends, traffic, check);
    tester.warm_up()?;

    let (mut made, mut lost, mut misrouted) = (0, 0, 0);
    let (mut paces, mut costs) = (Vec::new(), Vec::new());
    let names = ["without updates", "with updates"];
    let rates = schedule.alternate(sheet.name, &names, |place| {
        let (pace, busy) = ([0.0, PACE][place], Duration::ZERO);
        let mut changer = Changer {
            node: &node,
            changes: &changes,
            pace,
            before: made,
            made,
            busy,
            failure: None,
        };
        let outcome = tester.run(Pace::Saturate, schedule.duration, &mut changer)?;
        changer.failure.map_or(Ok(()), Err)?;
        if pace > 0.0 {
            let count = (changer.made - made) as f64;
            paces.push(count / schedule.duration.as_secs_f64());
            costs.push(changer.busy.as_secs_f64() * 1e6 / count);
        }
        (made, lost, misrouted) =
            (changer.made, lost + outcome.lost(), misrouted + outcome.misrouted);
        Ok(outcome.mpps)
    })?;

    // Now that the table stands still, each frame has only one right gateway.
    changes.iter().cycle().take(made).for_each(|change| change.note_in(&mut routes));
    tester.check.next_hops = next_hops(&tester.traffic, &routes, &[]);
    tester.warm_up()?;

    sheet.add_each(&names, "Mpps", &rates);
    sheet.add("rate kept", TIMES, rates[1].over(&rates[0])).at_least(0.9);
    sheet.add("updates, paced", "a second", Spread::of(paces)).at_least(GOAL);
    sheet.add("one update", "µs", Spread::of(costs));
    sheet.add_one("lost", "frames", lost as f64).at_most(0.0);
    sheet.add_one("misrouted", "frames", misrouted as f64).at_most(0.0);
    Ok(sheet)
}
