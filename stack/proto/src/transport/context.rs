//! The context in which a worker runs the transport layer.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use super::{Transport, tcp};
use crate::ip::WorkerContext;

/// A [`WorkerContext`] together with the transport layer's state. It dereferences to the former, so
/// it can be passed to the functions of the IP layer.
pub(crate) struct TransportContext<'a> {
    pub worker: WorkerContext<'a>,
    pub transport: &'a Transport,
    /// The connections that have received segments in this batch, and have yet to reply.
    pub touched: &'a mut Vec<Arc<tcp::Shared>>,
}

impl<'a> Deref for TransportContext<'a> {
    type Target = WorkerContext<'a>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.worker
    }
}

impl DerefMut for TransportContext<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.worker
    }
}
