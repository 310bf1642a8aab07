//! Gateways between the stack and the machine's own sockets: `[[forward]]` and `[socks5]`. The
//! server of `[metrics]` is run as one too.
//!
//! Each listener has a thread, and each connection one for each direction, so a client that stalls
//! holds up nobody else.

mod clients;
mod forward;
mod machine;
mod metrics;
mod relay;
mod socks;

use std::{
    io,
    net::{self, SocketAddr},
    sync::Arc,
    thread::{self, JoinHandle},
};

use clients::Clients;
use machine::MachineStream;

use crate::{Config, Error, Node, TcpListener};

/// `[[forward]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Forward {
    pub listen: u16,
    pub to: SocketAddr,
    pub connections: usize,
}

/// `[socks5]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Socks {
    pub listen: SocketAddr,
    pub connections: usize,
}

/// Gateways that have what they need of the machine, and wait for their node.
pub(crate) struct Prepared {
    forwards: Vec<Forward>,
    socks: Option<(net::TcpListener, usize)>,
    metrics: Option<net::TcpListener>,
}

impl Prepared {
    /// Comes before any device is touched, since it is what can fail.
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

    /// Adds each gateway to `running` as it starts.
    pub fn start(self, node: &Arc<Node>, running: &mut Vec<Gateway>) -> Result<(), Error> {
        for Forward { listen, to, connections } in self.forwards {
            let listener = TcpListener::bind(node, ("::", listen))
                .map_err(Error::failed(&format!("forward port {listen}")))?;
            let clients = Clients::new(format!("the forward of port {listen}"), connections);
            let serve = move |clients: &_| forward::serve(&listener, to, clients);
            running.push(Gateway::start(clients, None, serve)?);
        }
        if let Some((listener, connections)) = self.socks {
            let clients = Clients::new("SOCKS5".into(), connections);
            running.push(Gateway::on_machine(node, clients, listener, socks::converse)?);
        }
        if let Some(listener) = self.metrics {
            let clients = Clients::new("metrics".into(), metrics::MAX_CLIENTS);
            running.push(Gateway::on_machine(node, clients, listener, metrics::converse)?);
        }
        Ok(())
    }
}

/// A listener at work.
pub(crate) struct Gateway {
    clients: Arc<Clients>,
    /// If it listens on the machine.
    listener: Option<Arc<net::TcpListener>>,
    thread: JoinHandle<()>,
}

impl Gateway {
    fn on_machine(
        node: &Arc<Node>,
        clients: Arc<Clients>,
        listener: net::TcpListener,
        converse: fn(&Node, &MachineStream) -> io::Result<()>,
    ) -> Result<Self, Error> {
        let (node, listener) = (node.clone(), Arc::new(listener));
        Self::start(clients, Some(listener.clone()), move |clients| {
            clients.accept(&listener, move |client| converse(&node, client));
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

    /// Frees its port and resets its connections. The stack's sockets have failed by now.
    pub fn stop(self) {
        self.clients.dismiss();
        if let Some(listener) = self.listener {
            // This wakes the thread in `accept`.
            _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Read);
        }
        _ = self.thread.join();
    }
}
