//! The messages of a stream: the records of `trace`, `capture` or `neighbor watch`.
//!
//! The client requests each part, and the node replies promptly even if it has no records. The node
//! can therefore detect a stalled client, and pauses the subscription until the next request.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sixhop::Prefix;

use super::filter::FilterOptions;

/// The records that a client subscribes to.
#[derive(Debug, Serialize, Deserialize)]
pub struct StreamRequest {
    pub subject: Topic,
    /// The number of records after which the stream ends. Zero means no limit.
    pub count: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Topic {
    Neighbors { interface: Option<String>, prefix: Option<Prefix>, json: bool },
    Trace { filter: FilterOptions, json: bool },
    Capture { filter: FilterOptions, snap_length: u32 },
}

/// The state of a stream. It is sent when the stream opens, and after the data of each part.
#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    pub records: u64,
    pub lost: u64,
    /// How long the subscription was paused before this part.
    pub paused: Option<Duration>,
    pub ended: bool,
}
