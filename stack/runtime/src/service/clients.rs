//! Tracks the connections of one listener: limits their number, and resets them when the node
//! stops.

use std::{
    collections::HashMap,
    io,
    net::{self, SocketAddr},
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use super::kernel_stream::{CHECK_INTERVAL, KernelStream};

/// The minimum time between two warnings about the same problem, so that clients cannot flood the
/// log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// How long to wait for connection threads to exit. Only a thread that is still connecting takes
/// longer, and it has no data to lose.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The open connections of one listener.
pub struct Clients {
    /// The listener's name in the log.
    name: String,
    limit: usize,
    state: Mutex<State>,
    permit_released: Condvar,
}

#[derive(Default)]
struct State {
    permits: HashMap<u64, Weak<KernelStream>>,
    next_permit: u64,
    closed: bool,
    /// When each problem was last logged, and how often it has been suppressed since.
    warned: HashMap<String, (Instant, u64)>,
}

impl Clients {
    pub fn new(name: String, limit: usize) -> Arc<Self> {
        Arc::new(Self { name, limit, state: Mutex::default(), permit_released: Condvar::new() })
    }

    /// Reserves a slot for one more connection, unless the limit is reached.
    pub fn permit(self: &Arc<Self>) -> Option<Permit> {
        let mut state = self.state.lock();
        if state.permits.len() == self.limit {
            drop(state);
            self.warn(&format!("{} connections are open, so more are refused", self.limit));
            return None;
        }
        let number = state.next_permit;
        state.next_permit += 1;
        state.permits.insert(number, Weak::new());
        Some(Permit { clients: self.clone(), number })
    }

    /// Logs a warning, unless the same one was logged recently.
    pub fn warn(&self, problem: &str) {
        let mut state = self.state.lock();
        let now = Instant::now();
        // Each problem is one of a few fixed phrases plus an OS error, so the map stays small.
        let suppressed = match state.warned.get_mut(problem) {
            Some((when, suppressed)) if now - *when < WARNING_INTERVAL => return *suppressed += 1,
            _ => state
                .warned
                .insert(problem.into(), (now, 0))
                .map_or(0, |(_, suppressed)| suppressed),
        };
        drop(state);
        match suppressed {
            0 => tracing::warn!("{}: {problem}", self.name),
            _ => tracing::warn!("{}: {problem} (and {suppressed} times before this)", self.name),
        }
    }

    /// Accepts connections on a kernel socket and runs `serve_client` on a thread for each, until
    /// [`Self::close_all`] is called.
    pub fn accept(
        self: &Arc<Self>,
        listener: &net::TcpListener,
        serve_client: impl Fn(&KernelStream) -> io::Result<()> + Clone + Send + 'static,
    ) {
        loop {
            match listener.accept() {
                _ if self.are_closed() => return,
                Ok((stream, address)) => {
                    let (Some(permit), serve_client) = (self.permit(), serve_client.clone()) else {
                        continue;
                    };
                    permit.serve(address, move |permit| serve_client(&*permit.attach(stream)?));
                }
                Err(error) => {
                    self.warn(&format!("cannot accept a connection: {error}"));
                    // The process is probably out of file descriptors. Retrying immediately would
                    // spin.
                    thread::sleep(CHECK_INTERVAL);
                }
            }
        }
    }

    pub fn are_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Resets every connection, and waits for their threads.
    pub fn close_all(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        for (problem, (_, suppressed)) in state.warned.drain().filter(|(_, it)| it.1 > 0) {
            tracing::warn!("{}: {problem} ({suppressed} more times)", self.name);
        }
        state.permits.values().filter_map(Weak::upgrade).for_each(|stream| stream.abort());
        self.permit_released.wait_while_for(
            &mut state,
            |state| !state.permits.is_empty(),
            EXIT_TIMEOUT,
        );
    }
}

/// One connection's slot among the [`Clients`]. Dropping it frees the slot.
pub struct Permit {
    pub clients: Arc<Clients>,
    number: u64,
}

impl Permit {
    /// Runs `serve` on a new thread.
    pub fn serve(
        self,
        client: SocketAddr,
        serve: impl FnOnce(&Self) -> io::Result<()> + Send + 'static,
    ) {
        let clients = self.clients.clone();
        let started = thread::Builder::new().name("sixhop-relay".into()).spawn(move || {
            if let Err(error) = serve(&self) {
                tracing::debug!(
                    "{}: the connection of {client} failed: {error}",
                    self.clients.name
                );
            }
        });
        if let Err(error) = started {
            clients.warn(&format!("cannot start a thread: {error}"));
        }
    }

    /// Registers `stream`, so that it is reset when the node stops.
    pub fn attach(&self, stream: net::TcpStream) -> io::Result<Arc<KernelStream>> {
        let stream = Arc::new(KernelStream::new(stream)?);
        let mut state = self.clients.state.lock();
        if state.closed {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        state.permits.insert(self.number, Arc::downgrade(&stream));
        Ok(stream)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.clients.state.lock().permits.remove(&self.number);
        self.clients.permit_released.notify_all();
    }
}
