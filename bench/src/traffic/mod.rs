//! The inputs of a measurement: routing tables, route updates, and the frames to send.

mod addresses;
pub mod flood;
mod frames;
pub mod neighbors;
pub mod rules;
pub mod table;
pub mod updates;
pub mod vlans;

pub use addresses::{GATEWAYS, GENERATOR_MAC, ROUTER_IN_MAC, ROUTER_OUT_MAC, SINK_MAC, gateway};
pub use frames::{
    DESTINATIONS, FRAME_BYTES, HOP_LIMIT, HOP_LIMIT_AT, MAX_FRAME_BYTES, NEXT_HEADER_AT, Sizes,
    Traffic, UDP,
};
