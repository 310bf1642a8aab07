//! QEMU guests under software emulation: their files, their start, and a shell inside them.

mod cache;
mod qemu;
mod shell;
mod tsc;

pub use cache::Cache;
pub use qemu::{Guest, Image};
