//! The AF_XDP driver: a socket on every queue of a device, with the queues divided among the workers.
//!
//! Open it with [`Driver::Xdp`](crate::Driver::Xdp). [`Program`] and [`Rings`] are public for the
//! benchmark's baseline forwarder.
//!
//! | Module | Job |
//! |---|---|
//! | `nic`, `takeover` | query and change the device's settings, and restore them |
//! | `program` | the eBPF programs that select our frames |
//! | `datapath` | everything that runs on a worker |
//! | `attachment` | chooses the mode and attaches the program |
//! | `queues` | counts the queues and makes the ports |
//! | `watchdog`, `warnings` | notice and explain lost traffic |
//! | `device` | ties these together, and decides when to repair |

mod attachment;
mod busy;
mod datapath;
mod device;
mod nic;
mod program;
mod queues;
mod takeover;
mod warnings;
mod watchdog;

pub use datapath::Rings;
pub(crate) use device::Xdp;
pub use program::Program;
