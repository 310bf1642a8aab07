//! The kernel as routing daemons use it: a TUN that mirrors a port, and the IPv6 routes.

mod change;
mod routes;
mod tun;

pub use change::{Change, Condition, Leg, NextHop, Route, Way};
pub use routes::{Heard, Routes, changes_in};
pub use tun::{Address, Tun};
