//! Frame buffers, and the pool in which each worker keeps its own.

mod frame;
mod pool;

pub use frame::Frame;
pub(crate) use frame::{prefetch, prefetch_to_write};
pub use pool::{Needs, Pool, ReleasedFrames};
#[cfg(feature = "xdp")]
pub(crate) use pool::{Umem, UmemKind};
