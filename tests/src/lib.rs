//! What the tests share.

pub mod linux;
