//! The part of a node that sockets, the resolver and the services need.

use std::sync::Arc;

use sixhop_proto::Stack;

use crate::{base::Clock, config::DnsSettings};

/// A reference to a node's protocol stack. Holding one does not keep the node running, so the
/// node's own threads can hold one.
#[derive(Clone)]
pub(crate) struct Handle {
    pub stack: Arc<Stack>,
    pub clock: Clock,
    pub dns: Arc<DnsSettings>,
}
