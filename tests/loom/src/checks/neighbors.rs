//! The fast path reads adjacencies while the slow path changes them.

use std::{begin_race, net::Ipv6Addr, sync::Arc};

use super::{Model, Plain, spawn};
use crate::{
    link::{Adjacency, AdjacencyTable},
    nd::neighbor_cache::gateway_and_its_setter,
    wire::Mac,
};

/// Returns a neighbor whose address differs from every other's in both halves.
fn neighbor(number: u64) -> (Ipv6Addr, Adjacency) {
    let half = u128::from(number);
    (Ipv6Addr::from_bits(half << 64 | half), Adjacency::usable(Mac::from_word(number)))
}

/// While a slot goes from neighbour 1 to neighbour 2, a reader gets `adjacency` for `address`, or none.
fn slot_changes_hands((address, adjacency): (Ipv6Addr, Adjacency)) {
    // With this key they all have the same hash, because one half of each address cancels the key.
    let index = Arc::new(AdjacencyTable::new(1, [1, 2]));
    let (first, second, its_index) = (neighbor(1), neighbor(2), index.clone());
    index.set(first.0, first.1);
    begin_race(70);
    let worker = spawn(move || {
        let found = its_index.get(address);
        assert!(found == adjacency || found == Adjacency::UNKNOWN, "{address} got {found:x?}");
    });
    index.set(first.0, Adjacency::UNKNOWN);
    index.set(second.0, second.1);
    worker.join().unwrap();
    assert_eq!(index.get(second.0), second.1);
}

pub const OLD_OWNER: Model = Model {
    name: "slot-old-owner",
    weakenings: &[
        "stack/proto/src/link/adjacency_table.rs get fence",
        "stack/proto/src/link/adjacency_table.rs set fence",
    ],
    run: || slot_changes_hands(neighbor(1)),
};

pub const NEW_OWNER: Model = Model {
    name: "slot-new-owner",
    weakenings: &["stack/proto/src/link/adjacency_table.rs get load"],
    run: || slot_changes_hands(neighbor(2)),
};

/// A torn read can produce an address with one half from each neighbor. No adjacency may be found
/// for it.
pub const NO_OWNER: Model = Model {
    name: "slot-no-owner",
    weakenings: &["stack/proto/src/link/adjacency_table.rs set store"],
    run: || slot_changes_hands((Ipv6Addr::from_bits(1 << 64 | 2), Adjacency::UNKNOWN)),
};

/// A thread that finds a neighbor usable also finds the packets that were posted before, so no
/// newer packet overtakes them.
fn posted_before_usable(get: impl Fn() -> Adjacency + Send + 'static, set: impl Fn(Adjacency)) {
    let (mailbox, (_, adjacency)) = (Plain::default(), neighbor(1));
    let its_mailbox = mailbox.clone();
    begin_race(70);
    let worker = spawn(move || {
        if get().is_usable() {
            its_mailbox.read();
        }
    });
    mailbox.write();
    set(adjacency);
    worker.join().unwrap();
}

pub const INDEX_ORDER: Model = Model {
    name: "index-order",
    weakenings: &[
        "stack/proto/src/link/adjacency_table.rs get fence",
        "stack/proto/src/link/adjacency_table.rs set store",
    ],
    run: || {
        let (index, (address, adjacency)) = (Arc::new(AdjacencyTable::new(1, [1, 2])), neighbor(1));
        // This neighbor has had its slot before. A new neighbor is written between two version
        // changes.
        index.set(address, adjacency);
        index.set(address, Adjacency::UNKNOWN);
        let its_index = index.clone();
        posted_before_usable(
            move || its_index.get(address),
            |adjacency| index.set(address, adjacency),
        );
    },
};

pub const GATEWAY_ORDER: Model = Model {
    name: "gateway-order",
    weakenings: &[
        "stack/proto/src/nd/neighbor_cache/gateway.rs adjacency load",
        "stack/proto/src/nd/neighbor_cache/gateway.rs publish swap",
    ],
    run: || {
        let (gateway, set) = gateway_and_its_setter(neighbor(1).0);
        posted_before_usable(move || gateway.adjacency(), set);
    },
};
