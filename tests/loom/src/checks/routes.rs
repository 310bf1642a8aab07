//! A worker looks routes up while they change.

use std::{
    begin_race,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::*},
    },
};

use sixhop_fib::{Fib, Match};

use super::{Model, Plain, spawn};
use crate::{
    base::time::Instant,
    interface::Interfaces,
    route::{NextHop, NextHopGroup, Rib, Route, RouteReader, Target},
    wire::Prefix,
};

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

fn fib_prefix(text: &str) -> sixhop_fib::Prefix {
    sixhop_fib::Prefix::new(prefix(text).address().to_bits(), prefix(text).length())
}

/// After a grace period, no reader uses what the writer unlinked before it.
pub const RCU: Model = Model {
    name: "rcu",
    weakenings: &[
        "stack/fib/src/base/rcu.rs has_elapsed blind",
        "stack/fib/src/base/rcu.rs has_elapsed load",
        "stack/fib/src/base/rcu.rs start_grace_period fetch_add",
        "stack/fib/src/base/rcu.rs start_grace_period fence",
        "stack/fib/src/base/rcu.rs enter store",
        "stack/fib/src/base/rcu.rs enter fence",
        "stack/fib/src/base/rcu.rs drop store",
    ],
    run: || {
        let (fib, things) = (Fib::new(), [Plain::default(), Plain::default()]);
        let (mut reader, current) = (fib.reader(), Arc::new(AtomicUsize::new(0)));
        let (its_things, its_current) = (things.clone(), current.clone());
        begin_race(4);
        let worker = spawn(move || {
            for _ in 0..2 {
                let _guard = reader.enter();
                its_things[its_current.load(Relaxed)].read();
            }
        });
        current.store(1, Relaxed);
        if fib.has_elapsed(fib.start_grace_period()) {
            things[0].write();
        }
        worker.join().unwrap();
        assert!(fib.has_elapsed(fib.start_grace_period()), "an idle reader delays nothing");
    },
};

/// Looks up the first address of `prefix` while `change` runs. The value must be one of `allowed`.
fn race(
    mut fib: Fib,
    prefix: sixhop_fib::Prefix,
    change: impl FnOnce(&mut Fib),
    allowed: [u32; 2],
) {
    let mut reader = fib.reader();
    begin_race(100);
    let worker = spawn(move || {
        // Four addresses are enough for the batch search. The others match at most a default route.
        let mut found = [Match::NONE; 4];
        reader.enter().lookup(&[prefix.address(), 0, 0, 0], &mut found);
        assert!(allowed.contains(&found[0].value()), "a lookup returned {}", found[0].value());
    });
    change(&mut fib);
    worker.join().unwrap();
}

/// A lookup returns the old value or the new one while its leaf is freed and reused for another
/// prefix.
pub const NODES: Model = Model {
    name: "nodes",
    weakenings: &[
        "stack/fib/src/base/rcu.rs has_elapsed blind",
        "stack/fib/src/base/rcu.rs enter fence",
    ],
    run: || {
        let (ours, other) = (fib_prefix("fd00:100::/24"), fib_prefix("fd01:100::/24"));
        let mut fib = Fib::new();
        fib.insert(ours, 1);
        // Nodes are freed 64 at a time, so the next removal frees the first of them.
        for _ in 0..63 {
            fib.remove(ours);
            fib.insert(ours, 1);
        }
        let change = |fib: &mut Fib| {
            fib.remove(ours);
            fib.insert(other, 2);
        };
        race(fib, ours, change, [0, 1]);
    },
};

/// No lookup misses while a default route is added and a longer route is then removed, although the
/// two are in different trees.
pub const REPLACEMENT: Model = Model {
    name: "replacement",
    weakenings: &[
        "stack/fib/src/base/shared.rs publish store",
        "stack/fib/src/base/shared.rs load_tree load",
    ],
    run: || {
        let (route, mut fib) = (fib_prefix("fd00::/32"), Fib::new());
        fib.insert(route, 1);
        let change = |fib: &mut Fib| {
            fib.insert(fib_prefix("::/0"), 2);
            fib.remove(route);
        };
        race(fib, route, change, [1, 2]);
    },
};

/// A packet for a new host route never gets a value that its covering route was given afterwards.
pub const SKIP_NODE: Model = Model {
    name: "skip-node",
    weakenings: &[
        "stack/fib/src/base/shared.rs publish store",
        "stack/fib/src/base/shared.rs load_tree load",
    ],
    run: || {
        let (cover, host, mut fib) = (fib_prefix("fd00::/32"), fib_prefix("fd00::1"), Fib::new());
        fib.insert(cover, 1);
        let change = |fib: &mut Fib| {
            fib.insert(host, 2);
            fib.insert(cover, 3);
        };
        race(fib, host, change, [1, 2]);
    },
};

/// A lookup returns the group of its own route while that route's group is replaced and the old
/// group's number goes to another route.
fn group_is_replaced(look_up: fn(&mut RouteReader, Ipv6Addr) -> &NextHopGroup) {
    let (ours, other) = (prefix("fd00::/32"), prefix("fd01::/32"));
    let mut table = Rib::new();
    let mut reader = table.reader();
    let mut add = |prefix, target| {
        table.add(&Interfaces, Instant::START, vec![Route::new(prefix, target)]).unwrap();
    };
    add(ours, Target::Blackhole);
    begin_race(60);
    let worker = spawn(move || {
        let hop = look_up(&mut reader, ours.address());
        assert!(
            matches!(hop, NextHopGroup::Single(NextHop::Blackhole | NextHop::Prohibit)),
            "a lookup returned {hop:?}"
        );
    });
    add(ours, Target::Prohibit);
    add(other, Target::Unreachable);
    worker.join().unwrap();
}

pub const GROUPS: Model = Model {
    name: "groups",
    weakenings: &[
        "stack/fib/src/base/rcu.rs has_elapsed blind",
        "stack/fib/src/base/rcu.rs start_grace_period fence",
        "stack/fib/src/base/shared.rs publish store",
        "stack/fib/src/lookup/search.rs slot load",
    ],
    run: || {
        group_is_replaced(|reader, address| {
            let mut found = [Match::NONE];
            let hops = reader.lookup(&[address.to_bits()], &mut found);
            hops.get(found[0].value())
        })
    },
};

pub const GROUPS_ONE_BY_ONE: Model = Model {
    name: "groups-one-by-one",
    weakenings: &["stack/fib/src/base/rcu.rs has_elapsed blind"],
    run: || group_is_replaced(|reader, address| reader.lookup_one(address).1),
};
