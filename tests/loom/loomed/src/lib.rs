//! The standard library with loom's atomics, and substitutes for what the product uses from
//! `arc_swap`, `parking_lot` and `libc`.

mod atomic;
mod others;
pub mod weakening;

pub use std::*;

pub use atomic::{begin_execution, begin_race};
pub use others::*;

pub mod sync {
    pub use std::sync::*;

    pub mod atomic {
        pub use std::sync::atomic::Ordering;

        pub use crate::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence};
    }
}
