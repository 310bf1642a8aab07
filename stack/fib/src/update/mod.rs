//! The writer's side. Each module uses only those before it in this order: `allocator`, `arena`,
//! `intervals`, `btree`, `prefixes`, `build`, `change`.

mod allocator;
mod arena;
mod btree;
mod build;
mod change;
mod intervals;
mod prefixes;

pub use self::{arena::Arena, change::Writer, prefixes::Prefixes};
