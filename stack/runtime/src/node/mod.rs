//! A running node: its threads and its life.

mod builder;
mod change;
mod inspect;
mod life;
mod link;
mod manager;
mod mirror;
mod opener;
mod reload;
mod renumber;
mod signals;
mod start;

use std::{path::PathBuf, sync::Arc, thread::JoinHandle, time::Duration};

pub use builder::Builder;
use crossbeam_channel::Sender;
use life::Life;
use link::Link;
use parking_lot::Mutex;
use sixhop_proto::Stack;

use crate::{
    Config, Error,
    clock::Clock,
    dns,
    gateway::{self, Gateway},
};

const LINGER: Duration = Duration::from_secs(2);

/// A running IPv6 host or router.
///
/// Every method takes `&self`, so a node can be shared between threads. Dropping it stops it.
pub struct Node {
    pub(crate) stack: Arc<Stack>,
    /// In the configuration's order, until the node has stopped.
    links: Arc<Mutex<Vec<Link>>>,
    /// For the management thread.
    orders: Sender<manager::Order>,
    /// The configuration file that it was started from.
    file: Mutex<Option<PathBuf>>,
    life: Arc<Life>,
    pub(crate) clock: Clock,
    /// The core of each worker.
    cores: Vec<Option<usize>>,
    route_load_time: Duration,
    pub(crate) dns: dns::Settings,
    threads: Mutex<Vec<JoinHandle<()>>>,
    gateways: Mutex<Vec<Gateway>>,
    /// False for the [twin](Self::twin) that the node's own threads hold.
    stops_on_drop: bool,
}

impl Node {
    /// Begins to describe a node in code.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Opens the devices in the calling thread's network namespace, installs the routes and starts
    /// the workers. If any of that fails, the devices are left as they were.
    pub fn start(config: Config) -> Result<Self, Error> {
        let gateways = gateway::Prepared::new(&config)?;
        let node = start::start(config)?;
        gateways.start(&Arc::new(node.twin()), &mut node.gateways.lock())?;
        Ok(node)
    }

    /// The same node, for threads that it owns and that therefore cannot own it.
    fn twin(&self) -> Self {
        Self {
            stack: self.stack.clone(),
            links: self.links.clone(),
            orders: self.orders.clone(),
            file: Mutex::default(),
            life: self.life.clone(),
            cores: self.cores.clone(),
            dns: self.dns.clone(),
            threads: Mutex::default(),
            gateways: Mutex::default(),
            stops_on_drop: false,
            ..*self
        }
    }

    /// Waits until every interface whose link is up has finished Duplicate Address Detection.
    /// It fails if the node stops first.
    pub fn wait_ready(&self) -> Result<(), Error> {
        self.life.wait_ready()
    }

    /// Waits until the node is told to stop, or has failed.
    pub fn wait(&self) -> Result<(), Error> {
        self.life.wait_for_end()
    }

    /// Sends the final advertisements, resets the connections, ends the threads and puts the
    /// devices back as they were. Every call that waits on a socket fails.
    ///
    /// First it gives closed and dropped streams up to two seconds to deliver what was written.
    pub fn stop(&self) {
        let deadline = self.clock.now() + LINGER;
        while self.stack.is_delivering() && self.life.is_running() && self.clock.now() < deadline {
            std::thread::sleep(LINGER / 400);
        }
        self.life.end(None);
        let mut threads = self.threads.lock();
        for thread in threads.drain(..) {
            // A thread that panicked has already told `wait`.
            _ = thread.join();
        }
        self.gateways.lock().drain(..).for_each(Gateway::stop);
        self.links.lock().clear();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.stops_on_drop {
            self.stop();
        }
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let interfaces: Vec<_> = self.stack.interfaces().map(|(_, name)| name).collect();
        f.debug_struct("Node").field("interfaces", &interfaces).finish_non_exhaustive()
    }
}
