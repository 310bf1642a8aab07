//! How a measurement is taken: on which cores, in how many rounds, and with which statistics.

mod machine;
mod rounds;
mod spread;

pub use machine::Machine;
pub use rounds::{Schedule, on_core};
pub use spread::Spread;

/// The core of the traffic generator.
pub const GENERATOR_CORE: usize = 0;
/// The core of the subject, which is the forwarder under test.
pub const SUBJECT_CORE: usize = 1;
