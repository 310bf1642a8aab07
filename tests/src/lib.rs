//! What the tests share.

pub mod linux;
pub mod sim;
