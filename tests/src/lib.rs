//! Helpers that the test suites share.

pub mod linux;
pub mod routing_table;
pub mod sim;
