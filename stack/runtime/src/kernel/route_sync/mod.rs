//! The thread that copies the kernel's routes into the node's table.

mod replica;
mod table;
#[cfg(test)]
mod tests;

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use sixhop_drivers::{CapabilityProfile, Poller, Waker, kernel::Routes};
use sixhop_proto::config::InterfaceId;

use self::{replica::Replica, table::IfindexMap};
use super::Shared;
use crate::base::{Error, Task};

/// The most routes that are changed at once, while others wait for the table.
const BATCH: usize = 4096;
/// How long changes gather after a batch. The first one after a quiet time does not wait.
const GATHER: Duration = Duration::from_millis(2);
/// The least time between two warnings that the table is full.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The mirrors that exist now, for the follower.
#[derive(Default)]
pub(super) struct Registry {
    kernel_interfaces: Mutex<IfindexMap>,
    route_sync: Mutex<Option<Waker>>,
}

impl Registry {
    /// Says which of the kernel's links mirrors `interface`, if any does.
    pub fn set(&self, interface: InterfaceId, link: Option<u32>) {
        let mut kernel_interfaces = self.kernel_interfaces.lock();
        kernel_interfaces.retain(|_, it| *it != interface);
        kernel_interfaces.extend(link.map(|link| (link, interface)));
        self.route_sync.lock().iter().for_each(Waker::wake);
    }
}

/// A follower that listens, and has not begun to change the node's table.
pub(super) struct RouteSync {
    routes: Routes,
    poller: Poller,
}

impl RouteSync {
    pub fn open(table: u32) -> Result<Self, Error> {
        let routes = Routes::follow(table).map_err(Error::failed("follow the kernel's routes"))?;
        let poller = Poller::new().map_err(Error::failed("make an event descriptor"))?;
        Ok(Self { routes, poller })
    }

    /// When the task is dropped the routes go, unless the node is stopping.
    pub fn start(mut self, shared: &Arc<Shared>) -> Result<Task, Error> {
        *shared.registry.route_sync.lock() = Some(self.poller.waker());
        let (waker, lifecycle, shared) = (self.poller.waker(), &shared.lifecycle, shared.clone());
        Task::spawn(
            lifecycle,
            "sixhop-routes",
            CapabilityProfile::Unprivileged,
            waker,
            move |should_run| {
                let (mut replica, mut warned) = (Replica::new(Instant::now()), None);
                while should_run() {
                    let heard = self.turn(&shared, &mut replica);
                    install(&shared, &mut replica, &mut warned);
                    match heard {
                        0 => self.poller.sleep_on([self.routes.as_fd()], replica.deadline()),
                        BATCH => {}
                        _ => self.poller.sleep_on([], Some(Instant::now() + GATHER)),
                    }
                }
                if shared.lifecycle.is_running() {
                    replica.clear();
                    install(&shared, &mut replica, &mut warned);
                }
            },
        )
    }

    /// Brings `replica` up to date, and says how many messages there were.
    fn turn(&mut self, shared: &Shared, replica: &mut Replica) -> usize {
        let heard = replica.listen(Instant::now(), &mut self.routes, BATCH);
        if replica.deadline().is_some_and(|due| due <= Instant::now()) {
            replica.read(Instant::now, &mut self.routes);
        }
        let kernel_interfaces = shared.registry.kernel_interfaces.lock().clone();
        replica.set_kernel_interfaces(kernel_interfaces);
        heard
    }
}

fn install(shared: &Shared, replica: &mut Replica, warned: &mut Option<Instant>) {
    loop {
        let changes = replica.take_changes(BATCH);
        if changes.is_empty() || !shared.lifecycle.is_running() {
            return;
        }
        let refused = shared.stack.set_kernel_routes(shared.clock.now(), changes);
        if refused > 0 && warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                "the table has no room for {refused} of the kernel's routes, or for their next \
                 hops: have the routing daemon export fewer"
            );
        }
    }
}
