//! Helpers that the test suites share.

pub mod linux;
pub mod sim;
