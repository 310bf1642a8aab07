//! What every other layer uses: time, errors, the machine's identity and the node's threads.

mod clock;
pub(crate) mod deadline;
mod error;
mod host_name;
mod identity;
mod lifecycle;
mod task;

pub(crate) use clock::Clock;
pub use error::{Error, ErrorKind};
pub(crate) use host_name::is_host_name;
pub(crate) use identity::Identity;
pub(crate) use lifecycle::Lifecycle;
pub(crate) use task::Task;
