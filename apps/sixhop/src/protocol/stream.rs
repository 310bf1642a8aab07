//! The commands that go on: a stream of records from the node's engine to a file or a pipe.
//!
//! The command asks for each part, and the node answers within a moment even if it has nothing. So
//! the node notices a command that has stalled, and switches its subscription off until it asks again.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sixhop::Prefix;

use super::filter::FilterOptions;

/// What a command wants to hear.
#[derive(Debug, Serialize, Deserialize)]
pub struct StreamRequest {
    pub subject: Topic,
    /// Zero is without end.
    pub count: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Topic {
    Neighbors { interface: Option<String>, prefix: Option<Prefix>, json: bool },
    Trace { filter: FilterOptions, json: bool },
    Capture { filter: FilterOptions, snap_length: u32 },
}

/// How far a stream has come. One opens it, and one follows the data of each part.
#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    pub records: u64,
    pub lost: u64,
    /// For how long the subscription was off before this part.
    pub paused: Option<Duration>,
    pub ended: bool,
}
