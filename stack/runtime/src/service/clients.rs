//! The connections of one listener: the limit on their number, their tasks and their warnings.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    sync::{OwnedSemaphorePermit, Semaphore},
};

use super::kernel_stream::KernelStream;

/// The minimum time between two warnings about the same problem, so that clients cannot flood the
/// log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// The pause after a failed `accept`. The process is probably out of file descriptors, and an
/// immediate retry would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// The open connections of one listener.
pub struct Clients {
    /// The listener's name in the log.
    name: String,
    limit: usize,
    permits: Arc<Semaphore>,
    /// When each problem was last logged, and how often it has been suppressed since.
    warned: Mutex<HashMap<String, (Instant, u64)>>,
}

impl Clients {
    pub fn new(name: String, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            name,
            limit,
            permits: Semaphore::new(limit).into(),
            warned: Mutex::default(),
        })
    }

    /// Reserves a slot for one more connection, unless the limit is reached.
    pub fn permit(&self) -> Option<OwnedSemaphorePermit> {
        let permit = self.permits.clone().try_acquire_owned();
        let warn =
            |_: &_| self.warn(&format!("{} connections are open, so more are refused", self.limit));
        permit.inspect_err(warn).ok()
    }

    /// Runs `serve` as a task, which holds `permit` until it ends.
    pub fn spawn(
        self: &Arc<Self>,
        permit: OwnedSemaphorePermit,
        client: SocketAddr,
        serve: impl Future<Output = io::Result<()>> + Send + 'static,
    ) {
        let clients = self.clone();
        tokio::spawn(async move {
            if let Err(error) = serve.await {
                tracing::debug!("{}: the connection of {client} failed: {error}", clients.name);
            }
            drop(permit);
        });
    }

    /// Accepts connections on a kernel socket, and runs `serve_client` as a task for each.
    pub async fn accept<F>(
        self: Arc<Self>,
        listener: TcpListener,
        serve_client: impl Fn(KernelStream) -> F,
    ) where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        loop {
            match listener.accept().await {
                Ok((stream, address)) => {
                    if let Some(permit) = self.permit()
                        && let Ok(stream) = KernelStream::new(stream)
                    {
                        self.spawn(permit, address, serve_client(stream));
                    }
                }
                Err(error) => {
                    self.warn(&format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Logs a warning, unless the same one was logged recently.
    pub fn warn(&self, problem: &str) {
        let (mut warned, now) = (self.warned.lock(), Instant::now());
        // Each problem is one of a few fixed phrases plus an OS error, so the map stays small.
        let suppressed = match warned.get_mut(problem) {
            Some((when, suppressed)) if now - *when < WARNING_INTERVAL => return *suppressed += 1,
            _ => warned.insert(problem.into(), (now, 0)).map_or(0, |(_, suppressed)| suppressed),
        };
        match suppressed {
            0 => tracing::warn!("{}: {problem}", self.name),
            _ => tracing::warn!("{}: {problem} (and {suppressed} times before this)", self.name),
        }
    }

    /// Logs the counts of the warnings that are still suppressed.
    pub fn flush_warnings(&self) {
        for (problem, (_, suppressed)) in self.warned.lock().drain().filter(|(_, it)| it.1 > 0) {
            tracing::warn!("{}: {problem} ({suppressed} more times)", self.name);
        }
    }
}
