//! The state of one connection, and how each protocol's packets change it.

mod connection;
mod datagram;
mod tcp;
mod window;

pub use connection::{Connection, Outcome, Summary};
pub use tcp::TcpState;
