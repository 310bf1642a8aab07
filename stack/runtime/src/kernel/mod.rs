//! Kernel interfaces, through which routing daemons on the host use the node's interfaces.
//!
//! Each kernel interface is a TUN device with a thread of its own. While there is at least one,
//! another thread copies the kernel's routes to the FIB. Workers never wait for these threads.

mod relay;
mod route_sync;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use relay::Opened;
use route_sync::{Registry, RouteSync};
use sixhop_drivers::kernel::RouteMonitor;
use sixhop_proto::{Stack, config::InterfaceId};

use crate::{
    base::{Clock, Error, Lifecycle, Task},
    config::Config,
    handle::Handle,
};

/// What the threads of the mirrors share.
struct Shared {
    stack: Arc<Stack>,
    lifecycle: Arc<Lifecycle>,
    clock: Clock,
    registry: Registry,
    changes: AtomicU64,
}

impl Shared {
    /// A number that changes whenever an interface has.
    fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }
}

/// A node's mirrors. Dropping this deletes them.
pub(crate) struct KernelInterfaces {
    shared: Arc<Shared>,
    /// By the mirror's name and its interface.
    running: BTreeMap<(String, InterfaceId), Task>,
    /// With the number of the table that it follows.
    route_sync: Option<(u32, Task)>,
}

/// What a configuration's mirrors need beyond what is running. Dropping it changes nothing.
pub(crate) struct Plan {
    /// A mirror that exists already has no device here.
    kernel_interfaces: BTreeMap<(String, InterfaceId), Option<Opened>>,
    table: u32,
    route_sync: Option<RouteSync>,
}

impl Plan {
    /// The plan for a node that is starting.
    pub fn first(config: &Config, ids: &[InterfaceId]) -> Result<Self, Error> {
        Self::new(config, ids, None)
    }

    fn new(
        config: &Config,
        ids: &[InterfaceId],
        now: Option<&KernelInterfaces>,
    ) -> Result<Self, Error> {
        let mut kernel_interfaces = BTreeMap::new();
        for (device, &id) in config.devices.iter().zip(ids) {
            let Some(name) = &device.kernel_interface else { continue };
            let exists = now.is_some_and(|now| now.running.keys().any(|(it, _)| it == name));
            kernel_interfaces
                .insert((name.clone(), id), (!exists).then(|| Opened::new(name)).transpose()?);
        }
        let table = config.kernel_table.unwrap_or(RouteMonitor::MAIN_TABLE);
        let followed = now.and_then(|now| now.route_sync.as_ref()).map(|(table, _)| *table);
        let needs_route_sync = !kernel_interfaces.is_empty() && followed != Some(table);
        let route_sync = needs_route_sync.then(|| RouteSync::open(table)).transpose()?;
        Ok(Self { kernel_interfaces, table, route_sync })
    }
}

impl KernelInterfaces {
    /// None yet.
    pub fn new(handle: &Handle, lifecycle: Arc<Lifecycle>) -> Self {
        let shared = Arc::new(Shared {
            stack: handle.stack.clone(),
            lifecycle,
            clock: handle.clock,
            registry: Registry::default(),
            changes: AtomicU64::new(0),
        });
        Self { shared, running: BTreeMap::new(), route_sync: None }
    }

    /// Makes the new devices of `config`, whose interfaces have or will get `ids`.
    pub fn prepare(&self, config: &Config, ids: &[InterfaceId]) -> Result<Plan, Error> {
        Plan::new(config, ids, Some(self))
    }

    /// Stops the mirrors that `plan` lacks and starts its new ones, whose interfaces must exist.
    /// Each change is added to `changes` in words.
    pub fn apply(&mut self, plan: Plan, changes: &mut Vec<String>) -> Result<(), Error> {
        let Plan { kernel_interfaces, table, route_sync } = plan;
        let removed = self.running.extract_if(.., |key, _| !kernel_interfaces.contains_key(key));
        changes.extend(removed.map(|((name, _), _)| format!("kernel interface {name}: removed")));
        changes.extend(
            route_sync.as_ref().and(self.route_sync.as_ref()).map(|_| "kernel_table".into()),
        );
        if kernel_interfaces.is_empty() || route_sync.is_some() {
            self.route_sync = None;
        }
        if let Some(route_sync) = route_sync {
            self.route_sync = Some((table, route_sync.start(&self.shared)?));
        }
        for (key, opened) in kernel_interfaces {
            if !self.running.contains_key(&key) {
                // A name that has moved to another interface has only now become free.
                let opened = opened.map_or_else(|| Opened::new(&key.0), Ok)?;
                let task = opened.start(&self.shared, key.1)?;
                changes.push(format!("kernel interface {}: added", key.0));
                self.running.insert(key, task);
            }
        }
        Ok(())
    }

    /// Has each mirror catch up with its interface.
    pub fn refresh(&self) {
        self.shared.changes.fetch_add(1, Ordering::Release);
        self.running.values().for_each(Task::wake);
    }
}
