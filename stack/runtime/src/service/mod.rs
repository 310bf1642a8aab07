//! Services that connect the node's sockets to kernel sockets: `[[forward]]`, `[socks5]` and
//! `[metrics]`.
//!
//! Each listener has a thread, and each connection has one thread per direction, so a stalled
//! client does not delay any other.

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

use crate::{
    base::Error,
    config::{Config, PortForward, Socks},
    handle::Handle,
    socket::TcpListener,
};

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
            let serve = move |clients: &_| port_forward::serve(&listener, to, clients);
            running.push(Service::start(clients, None, serve)?);
        }
        if let Some((listener, connections)) = self.socks {
            let clients = Clients::new("SOCKS5".into(), connections);
            let handle = handle.clone();
            let serve = move |client: &_| socks::serve_client(&handle, client);
            running.push(Service::on_kernel_socket(clients, listener, serve)?);
        }
        if let Some(listener) = self.metrics {
            let clients = Clients::new("metrics".into(), metrics::MAX_CLIENTS);
            let serve = move |client: &_| metrics::serve_client(&*reports, client);
            running.push(Service::on_kernel_socket(clients, listener, serve)?);
        }
        Ok(())
    }
}

/// A running listener and its connections.
pub(crate) struct Service {
    clients: Arc<Clients>,
    /// The listening socket, if it is a kernel socket.
    listener: Option<Arc<net::TcpListener>>,
    thread: JoinHandle<()>,
}

impl Service {
    fn on_kernel_socket(
        clients: Arc<Clients>,
        listener: net::TcpListener,
        serve_client: impl Fn(&KernelStream) -> io::Result<()> + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let listener = Arc::new(listener);
        Self::start(clients, Some(listener.clone()), move |clients| {
            clients.accept(&listener, serve_client);
        })
    }

    fn start(
        clients: Arc<Clients>,
        listener: Option<Arc<net::TcpListener>>,
        serve: impl FnOnce(&Arc<Clients>) + Send + 'static,
    ) -> Result<Self, Error> {
        let served = clients.clone();
        let thread = thread::Builder::new().name("sixhop-listen".into());
        let confined = move || {
            sixhop_drivers::CapabilityProfile::Unprivileged.confine_this_thread();
            serve(&served);
        };
        let thread = thread.spawn(confined).map_err(Error::failed("start a thread"))?;
        Ok(Self { clients, listener, thread })
    }

    /// Closes the listener and resets its connections. The node's own sockets have already been
    /// shut down.
    pub fn stop(self) {
        self.clients.close_all();
        if let Some(listener) = self.listener {
            // This wakes the thread in `accept`.
            _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Read);
        }
        _ = self.thread.join();
    }
}
