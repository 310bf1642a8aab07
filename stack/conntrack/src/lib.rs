//! Connection tracking for IPv6, which gives packets the states that Linux's conntrack gives them.
//!
//! The crate has no I/O, clock or randomness. Time is a number of nanoseconds that the caller
//! supplies, and a packet is a slice that starts at its IPv6 header.
//!
//! All workers share one [`Tracker`]. [`Tracker::lookup_batch`] handles the packets of known flows
//! without a lock. Any other packet goes to [`Tracker::track`], and its connection enters the table
//! only when the filter has accepted the packet and [`Tracker::confirm`] is called.

mod base;
mod packet;
mod protocol;
mod table;
mod tracker;

pub use base::ct::{Ct, Direction, State};
pub use protocol::TcpState;
pub use tracker::{Confirmed, DEFAULT_LIMIT, Entry, TableFull, Tracked, Tracker, Unconfirmed};
