//! The values that all layers use.

pub mod ct;
pub mod key;
pub mod timeout;
