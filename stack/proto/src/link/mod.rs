//! What all the protocols of one interface share, and what workers read of an interface without
//! taking its lock.

mod address_index;
mod adjacency;
mod adjacency_table;
mod context;
mod fast_path_state;
mod inherited;
mod link_states;
mod pending_packet;
mod recent_solicitations;
mod shared_state;
mod variables;

pub(crate) use adjacency::Adjacency;
pub(crate) use adjacency_table::{AdjacencyTable, Bucket};
pub(crate) use context::{Context, Output};
pub(crate) use fast_path_state::{AssignedAddress, FastPathState, MacAndMtu};
pub(crate) use inherited::{Inherited, StaleSubnet, Subnet};
pub(crate) use pending_packet::PendingPacket;
pub use shared_state::{LogRecord, RuntimeHooks};
pub(crate) use shared_state::{Outgoing, SharedState};
pub(crate) use variables::Variables;
