//! The links that connect the traffic generator and the sink to a subject.

pub mod kernel;
pub mod memif;
