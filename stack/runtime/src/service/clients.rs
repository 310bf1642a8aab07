//! The connections of one listener: how many there may be, and how they end with the node.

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

/// The least time between warnings of one problem, so that clients cannot fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// Only a thread that is still connecting takes longer to end, and it carries nothing.
const TIME_TO_LEAVE: Duration = Duration::from_secs(1);

pub struct Clients {
    /// The listener, as the log calls it.
    name: String,
    limit: usize,
    state: Mutex<State>,
    one_left: Condvar,
}

#[derive(Default)]
struct State {
    permits: HashMap<u64, Weak<KernelStream>>,
    next_permit: u64,
    closed: bool,
    /// When each problem was last in the log, and how often it has come since.
    warned: HashMap<String, (Instant, u64)>,
}

impl Clients {
    pub fn new(name: String, limit: usize) -> Arc<Self> {
        Arc::new(Self { name, limit, state: Mutex::default(), one_left: Condvar::new() })
    }

    /// Room for one more, unless the limit is reached.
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

    pub fn warn(&self, problem: &str) {
        let mut state = self.state.lock();
        let now = Instant::now();
        // Problems are a few fixed phrases with an error of the system, so the map stays small.
        let left_out = match state.warned.get_mut(problem) {
            Some((when, left_out)) if now - *when < WARNING_INTERVAL => return *left_out += 1,
            _ => state.warned.insert(problem.into(), (now, 0)).map_or(0, |(_, left_out)| left_out),
        };
        drop(state);
        match left_out {
            0 => tracing::warn!("{}: {problem}", self.name),
            _ => tracing::warn!("{}: {problem} (and {left_out} times before this)", self.name),
        }
    }

    /// Has `serve_client` serve each connection of the machine's `listener`, until they are dismissed.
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
                    // Out of descriptors: trying again at once would only spin.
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
        for (problem, (_, left_out)) in state.warned.drain().filter(|(_, it)| it.1 > 0) {
            tracing::warn!("{}: {problem} ({left_out} more times)", self.name);
        }
        state.permits.values().filter_map(Weak::upgrade).for_each(|stream| stream.abort());
        self.one_left.wait_while_for(&mut state, |state| !state.permits.is_empty(), TIME_TO_LEAVE);
    }
}

/// One connection's place among the [`Clients`], until it is dropped.
pub struct Permit {
    pub clients: Arc<Clients>,
    number: u64,
}

impl Permit {
    /// Runs `serve` on a thread of its own.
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

    /// Has `stream` reset when the node stops.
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
        self.clients.one_left.notify_all();
    }
}
