//! What routing daemons use of the kernel: the TUN device of a kernel interface, and the IPv6 routes.

mod change;
mod routes;
mod tun;
mod tun_monitor;

pub use change::{Action, Attributes, Change, Link, NextHop, NextHopObject, Route};
pub use routes::{Received, RouteMonitor, changes_in};
pub use tun::{Address, Tun, TunControl};
pub use tun_monitor::{TunEvent, TunMonitor};
