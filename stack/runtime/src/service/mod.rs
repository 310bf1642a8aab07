//! Services that connect the node's sockets to kernel sockets: `[[forward]]`, `[socks5]` and
//! `[metrics]`.
//!
//! Each listener has one thread, on which each of its connections is an asynchronous task. So a
//! stalled client delays no other, and costs no thread.

mod clients;
mod kernel_stream;
mod metrics;
mod port_forward;
mod relay;
mod socks;

use std::{
    io,
    net::{self, SocketAddr},
    sync::Arc,
    thread::{self, JoinHandle},
};

use clients::Clients;
use kernel_stream::KernelStream;
pub(crate) use metrics::Reports;
use tokio::{runtime, sync::oneshot};

use crate::{
    base::Error,
    config::{Config, PortForward, Socks},
    handle::Handle,
    socket::TcpListener,
};

/// The most names that SOCKS5 looks up at once. Each lookup has a thread while it lasts.
const MAX_LOOKUPS: usize = 64;

/// Services whose kernel sockets are bound, and that can start once the node is running.
pub(crate) struct Prepared {
    forwards: Vec<PortForward>,
    socks: Option<(net::TcpListener, usize)>,
    metrics: Option<net::TcpListener>,
}

impl Prepared {
    /// Binds the kernel sockets. This can fail, so it is done before any device is changed.
    pub fn new(config: &Config) -> Result<Self, Error> {
        let bind = |listen: SocketAddr, what: &str, table: &str| {
            net::TcpListener::bind(listen).map_err(|error| {
                Error::Failed(format!(
                    "cannot listen for {what} on {listen}: {error}: change listen in [{table}]"
                ))
            })
        };
        let socks = |Socks { listen, connections }| {
            let listener = bind(listen, "SOCKS5", "socks5")?;
            if !listen.ip().to_canonical().is_loopback() {
                tracing::warn!("anyone who can reach {listen} can use SOCKS5, with no password");
            }
            Ok::<_, Error>((listener, connections))
        };
        Ok(Self {
            forwards: config.forwards.clone(),
            socks: config.socks.map(socks).transpose()?,
            metrics: config.metrics.map(|it| bind(it, "Prometheus", "metrics")).transpose()?,
        })
    }

    /// Adds each service to `running` as it starts.
    pub fn start(
        self,
        handle: &Handle,
        reports: Arc<dyn Reports>,
        running: &mut Vec<Service>,
    ) -> Result<(), Error> {
        for PortForward { listen, to, connections } in self.forwards {
            let listener = TcpListener::bind_on(handle, ("::", listen))
                .map_err(Error::failed(&format!("forward port {listen}")))?;
            let clients = Clients::new(format!("the port forward on port {listen}"), connections);
            let serve = |clients| Ok(port_forward::serve(clients, listener, to));
            running.push(Service::start(clients, serve)?);
        }
        if let Some((listener, connections)) = self.socks {
            let clients = Clients::new("SOCKS5".into(), connections);
            let handle = handle.clone();
            let serve = move |client| socks::serve_client(handle.clone(), client);
            running.push(Service::on_kernel_socket(clients, listener, serve)?);
        }
        if let Some(listener) = self.metrics {
            let clients = Clients::new("metrics".into(), metrics::MAX_CLIENTS);
            let serve = move |client| metrics::serve_client(reports.clone(), client);
            running.push(Service::on_kernel_socket(clients, listener, serve)?);
        }
        Ok(())
    }
}

/// A running listener and its connections.
pub(crate) struct Service {
    /// Dropping this stops the thread.
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
    /// A copy of the listener, if that is a kernel socket.
    kernel_listener: Option<net::TcpListener>,
}

impl Service {
    fn on_kernel_socket<F>(
        clients: Arc<Clients>,
        listener: net::TcpListener,
        serve_client: impl Fn(KernelStream) -> F + Send + 'static,
    ) -> Result<Self, Error>
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let copy = listener.try_clone().map_err(Error::failed("copy a listener's socket"))?;
        let service = Self::start(clients, |clients| {
            listener.set_nonblocking(true)?;
            Ok(clients.accept(listener.try_into()?, serve_client))
        })?;
        Ok(Self { kernel_listener: Some(copy), ..service })
    }

    /// Starts a thread that runs the task that `listen` returns, and the tasks that this spawns.
    fn start<F>(
        clients: Arc<Clients>,
        listen: impl FnOnce(Arc<Clients>) -> io::Result<F>,
    ) -> Result<Self, Error>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (stop, stopped) = oneshot::channel();
        let (report, started) = crossbeam_channel::bounded(1);
        let log = clients.clone();
        // The runtime stays on its thread, because it cannot be dropped within a caller's runtime.
        let run = move || {
            sixhop_drivers::CapabilityProfile::Unprivileged.confine_this_thread();
            let mut builder = runtime::Builder::new_current_thread();
            builder.enable_all().max_blocking_threads(MAX_LOOKUPS).thread_name("sixhop-resolve");
            let runtime = match builder.build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(report.send(Err(error))),
            };
            _ = report.send(Ok(runtime.handle().clone()));
            _ = runtime.block_on(stopped);
            // This drops every task, which resets its connections.
            runtime.shutdown_background();
            log.flush_warnings();
        };
        let start = || {
            let thread = thread::Builder::new().name("sixhop-listen".into()).spawn(run)?;
            let runtime = started.recv().map_err(io::Error::other)??;
            let _context = runtime.enter();
            runtime.spawn(listen(clients)?);
            io::Result::Ok(Self { stop, thread, kernel_listener: None })
        };
        start().map_err(Error::failed("start a listener's thread"))
    }

    /// Closes the listener and resets its connections. The node's own sockets have already been
    /// shut down.
    pub fn stop(self) {
        drop(self.stop);
        _ = self.thread.join();
        // Closing alone would leave the port in use while a forked child holds the descriptor.
        if let Some(listener) = self.kernel_listener {
            _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Both);
        }
    }
}
