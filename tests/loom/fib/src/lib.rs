//! The FIB's own files, compiled against `loomed` in place of `std`.

extern crate std as arc_swap;
extern crate std as parking_lot;

#[path = "../../../../stack/fib/src/base/mod.rs"]
mod base;
#[path = "../../../../stack/fib/src/fib.rs"]
mod fib;
#[path = "../../../../stack/fib/src/lookup/mod.rs"]
mod lookup;
#[path = "../../../../stack/fib/src/update/mod.rs"]
mod update;

pub use base::{node::Match, prefix::Prefix, rcu::Epoch};
pub use fib::Fib;
pub use lookup::{ReadGuard, Reader};
