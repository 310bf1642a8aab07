//! The models.

mod connections;
mod drivers;
mod neighbors;
mod routes;

use std::sync::Arc;

use loom::{
    cell::UnsafeCell,
    thread::{Builder, JoinHandle},
};

pub struct Model {
    pub name: &'static str,
    pub run: fn(),
    /// See [`std::weakening::choose`].
    pub weakenings: &'static [&'static str],
}

pub const MODELS: [Model; 15] = [
    routes::RCU,
    routes::NODES,
    routes::REPLACEMENT,
    routes::SKIP_NODE,
    routes::GROUPS,
    routes::GROUPS_ONE_BY_ONE,
    neighbors::OLD_OWNER,
    neighbors::NEW_OWNER,
    neighbors::NO_OWNER,
    neighbors::INDEX_ORDER,
    neighbors::GATEWAY_ORDER,
    connections::OLD_OWNER,
    connections::NEW_OWNER,
    drivers::WAKE,
    drivers::RING,
];

pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(1 << 15).spawn(work).unwrap()
}

/// Stands in for non-atomic memory. loom fails if a write to it races with another access.
#[derive(Clone, Default)]
struct Plain(Arc<Watched>);

#[derive(Default)]
struct Watched(UnsafeCell<()>);

// SAFETY: it holds nothing.
unsafe impl Sync for Watched {}

impl Plain {
    fn read(&self) {
        self.0.0.with(|_| ());
    }

    fn write(&self) {
        self.0.0.with_mut(|_| ());
    }
}
