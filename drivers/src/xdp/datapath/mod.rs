//! The parts of the driver that run on a worker.

mod counters;
mod in_flight;
mod packet_socket;
mod port;
mod receiver;
mod segment;
mod socket;
mod transmitter;

pub(super) use counters::{Losses, PortMonitor, PortSample};
pub(super) use packet_socket::PacketReceiver;
pub(super) use port::{TransmitPath, XdpPort};
pub(super) use receiver::Receiver;
pub use socket::Rings;
pub(super) use socket::{has_multi_buffer, has_preferred_busy_polling};
pub(super) use transmitter::Transmitter;
