//! The node's own TCP and UDP, and the services on them.

mod service;
pub(crate) mod tcp;
pub(crate) mod udp;
