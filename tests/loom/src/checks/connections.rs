//! The fast path reads a tracked connection's slot while the slow path gives it to another.

use std::{begin_race, sync::Arc};

use super::{Model, spawn};
use crate::{
    base::key::{Key, Ports},
    protocol::Summary,
    slot::{Comparison, Content, Slot, Words},
};

/// Returns a connection that differs from every other in each word of its summary. Only one word of
/// the keys differs, which keeps the number of interleavings small.
fn connection(number: u64) -> Content {
    let key = Key { addresses: [0; 4], ports: Ports(number) };
    Content { key, summary: Summary([number; 2]), next: 0 }
}

/// While a slot goes from connection 1 to connection 2, a reader gets its own summary, or none.
fn slot_changes_hands(wanted: Content) {
    let words = Arc::new(Words::default());
    Slot(&words).write(1, &connection(1));
    let its_words = words.clone();
    begin_race(8);
    let worker = spawn(move || {
        if let Comparison::Same(_, summary) = Slot(&its_words).compare(&wanted.key) {
            assert!([wanted.summary, Summary::NONE].contains(&summary), "got {summary:?}");
        }
    });
    Slot(&words).write(2, &connection(2));
    worker.join().unwrap();
}

pub const OLD_OWNER: Model = Model {
    name: "connection-old-owner",
    weakenings: &[
        "stack/conntrack/src/table/slot.rs compare fence",
        "stack/conntrack/src/table/slot.rs write fence",
    ],
    run: || slot_changes_hands(connection(1)),
};

pub const NEW_OWNER: Model = Model {
    name: "connection-new-owner",
    weakenings: &[
        "stack/conntrack/src/table/slot.rs compare load",
        "stack/conntrack/src/table/slot.rs write store",
    ],
    run: || slot_changes_hands(connection(2)),
};
