//! A worker looks routes up while they change.

use std::{
    begin_race,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::*},
    },
};

use super::{Model, Plain, spawn};
use crate::{
    base::time::Instant,
    interface::Interfaces,
    route::{Match, NextHopGroup, Route, RouteReader, RouteTable, Target, trie::Trie},
    wire::Prefix,
};

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// Once a mark has passed, what was taken away before it is the writer's alone.
pub const GRACE: Model = Model {
    name: "grace",
    weakenings: &[
        "stack/proto/src/route/trie/grace.rs has_passed blind",
        "stack/proto/src/route/trie/grace.rs has_passed load",
        "stack/proto/src/route/trie/grace.rs mark fetch_add",
        "stack/proto/src/route/trie/grace.rs mark fence",
        "stack/proto/src/route/trie/grace.rs enter store",
        "stack/proto/src/route/trie/grace.rs enter fence",
        "stack/proto/src/route/trie/grace.rs drop store",
    ],
    run: || {
        let (trie, things) = (Trie::new(), [Plain::default(), Plain::default()]);
        let (mut reader, current) = (trie.reader(), Arc::new(AtomicUsize::new(0)));
        let (its_things, its_current) = (things.clone(), current.clone());
        begin_race(4);
        let worker = spawn(move || {
            for _ in 0..2 {
                let _view = reader.enter();
                its_things[its_current.load(Relaxed)].read();
            }
        });
        current.store(1, Relaxed);
        if trie.has_passed(trie.mark()) {
            things[0].write();
        }
        worker.join().unwrap();
        assert!(trie.has_passed(trie.mark()), "a reader that is away holds nothing up");
    },
};

/// A lookup gives the old value or the new one, while its node is given up and the room is used
/// again for another prefix.
pub const NODES: Model = Model {
    name: "nodes",
    weakenings: &[
        "stack/proto/src/route/trie/grace.rs has_passed blind",
        "stack/proto/src/route/trie/grace.rs enter fence",
        "stack/proto/src/route/trie/arena.rs set store",
        "stack/proto/src/route/trie/node.rs entry load",
    ],
    run: || {
        let (ours, other) = (prefix("fd00:100::/24"), prefix("fd01:100::/24"));
        // Old nodes are freed many at a time. This many removals free the first lot.
        static ENOUGH: std::sync::OnceLock<u32> = std::sync::OnceLock::new();
        let come_again = |trie: &mut Trie| {
            let before = trie.lookup_bytes();
            trie.remove(ours);
            trie.insert(ours, 1);
            trie.lookup_bytes() == before
        };
        let removals = *ENOUGH.get_or_init(|| {
            let mut trie = Trie::new();
            (0..1000).find(|_| come_again(&mut trie)).expect("room is used again")
        });
        let mut trie = Trie::new();
        (0..removals).for_each(|_| _ = come_again(&mut trie));
        let mut reader = trie.reader();
        begin_race(600);
        let worker = spawn(move || {
            let mut found = [0; 2];
            reader.enter().lookup(&[ours, other].map(|it| it.address().to_bits()), &mut found);
            assert!(matches!(found, [0 | 1, 0 | 2]), "a lookup gave {found:?}");
        });
        trie.remove(ours);
        trie.insert(other, 2);
        worker.join().unwrap();
    },
};

/// A lookup gives what its own route does, while that route's group is replaced and the old
/// group's number goes to another route.
fn group_is_replaced(look_up: fn(&mut RouteReader, Ipv6Addr) -> &NextHopGroup) {
    let (ours, other) = (prefix("fd00::/16"), prefix("fd01::/16"));
    let mut table = RouteTable::new();
    let mut reader = table.reader();
    let mut add = |prefix, target| {
        table.insert(&Interfaces, Instant::START, vec![Route { prefix, target }]).unwrap();
    };
    add(ours, Target::Blackhole);
    begin_race(8);
    let worker = spawn(move || {
        let hop = look_up(&mut reader, ours.address());
        assert!(
            matches!(hop, NextHopGroup::Blackhole | NextHopGroup::Prohibit),
            "a lookup gave {hop:?}"
        );
    });
    add(ours, Target::Prohibit);
    add(other, Target::Unreachable);
    worker.join().unwrap();
}

pub const GROUPS: Model = Model {
    name: "groups",
    weakenings: &[
        "stack/proto/src/route/trie/grace.rs has_passed blind",
        "stack/proto/src/route/trie/grace.rs mark fence",
        "stack/proto/src/route/trie/arena.rs set store",
        "stack/proto/src/route/trie/node.rs entry load",
    ],
    run: || {
        group_is_replaced(|reader, address| {
            let mut found = [0];
            let hops = reader.lookup(&[address.to_bits()], &mut found);
            &hops[Match(found[0]).group()]
        })
    },
};

pub const GROUPS_ONE_BY_ONE: Model = Model {
    name: "groups-one-by-one",
    weakenings: &["stack/proto/src/route/trie/grace.rs has_passed blind"],
    run: || group_is_replaced(|reader, address| reader.lookup_one(address).1),
};
