//! A running node: starting, changing, inspecting and stopping it.

mod builder;
mod change;
mod conntrack;
mod dhcp;
mod filter;
mod hooks;
mod inspect;
mod interface_ids;
mod manager;
mod reload;
mod routes;
mod sockets;
mod start;

use std::{path::PathBuf, sync::Arc, thread::JoinHandle, time::Duration};

pub use builder::Builder;
use crossbeam_channel::Sender;
use parking_lot::Mutex;
pub use routes::{RouteFilter, RoutesAdded};

use crate::{
    base::{Error, Lifecycle},
    config::Config,
    device::OpenDevice,
    handle::Handle,
    service::{self, Service},
    state::StateProblem,
};

const LINGER: Duration = Duration::from_secs(2);

/// A running IPv6 host or router.
///
/// Every method takes `&self`, so a node can be shared between threads. Dropping it stops it.
pub struct Node {
    state: Arc<NodeState>,
    /// Requests to the management thread.
    reload_requests: Sender<manager::ReloadRequest>,
    /// The configuration file that the node was started from.
    file: Mutex<Option<PathBuf>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    services: Mutex<Vec<Service>>,
}

/// What a [`Node`] shares with its management thread and its metrics server.
struct NodeState {
    handle: Handle,
    lifecycle: Arc<Lifecycle>,
    /// The devices. The list is empty once the node has stopped.
    devices: Mutex<Vec<OpenDevice>>,
    /// The core of each worker.
    cores: Vec<Option<usize>>,
    route_load_time: Duration,
    state_problem: StateProblem,
}

impl Node {
    /// Returns a builder for a node that is configured in code.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Opens the devices in the calling thread's network namespace, installs the routes and starts
    /// the workers. If any step fails, the devices are restored.
    pub fn start(config: Config) -> Result<Self, Error> {
        let services = service::Prepared::new(&config)?;
        let node = start::start(config)?;
        services.start(node.handle(), node.state.clone(), &mut node.services.lock())?;
        Ok(node)
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.state.handle
    }

    /// Waits until every interface whose link is up has finished Duplicate Address Detection.
    /// It fails if the node stops first.
    pub fn wait_ready(&self) -> Result<(), Error> {
        self.state.lifecycle.wait_ready()
    }

    /// Waits until the node is told to stop, or has failed.
    pub fn wait(&self) -> Result<(), Error> {
        self.state.lifecycle.wait_for_end()
    }

    /// Sends the final Router Advertisements, resets the connections, ends the threads and restores
    /// the devices. Every call that is blocked on a socket fails.
    ///
    /// Closed and dropped streams first get up to two seconds to deliver their data.
    pub fn stop(&self) {
        let deadline = self.handle().clock.now() + LINGER;
        while self.handle().stack.transport().is_delivering()
            && self.state.lifecycle.is_running()
            && self.handle().clock.now() < deadline
        {
            std::thread::sleep(LINGER / 400);
        }
        self.state.lifecycle.end(None);
        let mut threads = self.threads.lock();
        for thread in threads.drain(..) {
            // The panic of a thread has already been reported through `wait`.
            _ = thread.join();
        }
        self.services.lock().drain(..).for_each(Service::stop);
        self.state.devices.lock().clear();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop();
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let interfaces: Vec<_> = self.handle().stack.interfaces().map(|(_, name)| name).collect();
        f.debug_struct("Node").field("interfaces", &interfaces).finish_non_exhaustive()
    }
}
