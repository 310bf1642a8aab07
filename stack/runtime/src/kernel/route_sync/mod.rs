//! The thread that copies the kernel's routes into the RIB.

mod entries;
mod replica;
mod table;
#[cfg(test)]
mod tests;
mod translate;
mod warning;

use std::{
    collections::BTreeMap,
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use sixhop_drivers::{CapabilityProfile, Poller, Waker, kernel::RouteMonitor};
use sixhop_proto::config::InterfaceId;

use self::{
    replica::Replica,
    warning::{Cause, Warning, WarningLog},
};
use super::Shared;
use crate::base::{Error, Task};

/// The maximum number of prefixes that are changed while other threads wait for the RIB.
const BATCH: usize = 4096;
/// How long changes accumulate after a batch. The first change after a quiet time does not wait.
const GATHER: Duration = Duration::from_millis(2);

/// The kernel interfaces that exist now. The relay writes it, and the route thread reads it.
#[derive(Default)]
pub(super) struct Registry(Mutex<Registered>);

#[derive(Default)]
struct Registered {
    /// The kernel's index for each interface's kernel interface.
    links: BTreeMap<InterfaceId, u32>,
    has_changed: bool,
    route_sync: Option<Waker>,
}

impl Registry {
    /// Records which of the kernel's links is the kernel interface of `interface`, if any is.
    pub fn set(&self, interface: InterfaceId, link: Option<u32>) {
        let mut registered = self.0.lock();
        match link {
            Some(link) => registered.links.insert(interface, link),
            None => registered.links.remove(&interface),
        };
        registered.has_changed = true;
        registered.route_sync.iter().for_each(Waker::wake);
    }

    fn pass_changes_to(&self, replica: &mut Replica) {
        let mut registered = self.0.lock();
        if std::mem::take(&mut registered.has_changed) {
            replica.set_kernel_interfaces(
                registered.links.iter().map(|(id, it)| (*it, *id)).collect(),
            );
        }
    }
}

/// A monitor of the kernel's routes that has not yet begun to change the RIB.
pub(super) struct RouteSync {
    monitor: RouteMonitor,
    poller: Poller,
}

impl RouteSync {
    pub fn open(table: u32) -> Result<Self, Error> {
        let monitor =
            RouteMonitor::open(table).map_err(Error::failed("follow the kernel's routes"))?;
        let poller = Poller::new().map_err(Error::failed("make an event descriptor"))?;
        Ok(Self { monitor, poller })
    }

    /// Starts the thread. When the task is dropped, it removes its routes unless the node is
    /// stopping.
    pub fn start(self, shared: &Arc<Shared>) -> Result<Task, Error> {
        let mut registered = shared.registry.0.lock();
        (registered.route_sync, registered.has_changed) = (Some(self.poller.waker()), true);
        drop(registered);
        let (waker, lifecycle, shared) = (self.poller.waker(), &shared.lifecycle, shared.clone());
        let profile = CapabilityProfile::Unprivileged;
        Task::spawn(lifecycle, "sixhop-routes", profile, waker, move |should_run| {
            self.run(&shared, should_run);
        })
    }

    fn run(mut self, shared: &Shared, should_run: impl Fn() -> bool) {
        let (mut replica, mut log) = (Replica::new(Instant::now()), WarningLog::default());
        while should_run() {
            let warn = &mut |warning| log.warn(shared.clock.now(), &warning);
            shared.registry.pass_changes_to(&mut replica);
            let received = replica.listen(Instant::now(), &mut self.monitor, BATCH, warn);
            if replica.deadline().is_some_and(|due| due <= Instant::now()) {
                replica.dump(Instant::now, &mut self.monitor, warn);
            }
            // A link must not be taken for a foreign one if it was registered in the meantime.
            shared.registry.pass_changes_to(&mut replica);
            install(shared, &mut replica, warn);
            let next_warning = log.release(shared.clock.now()).map(|wait| Instant::now() + wait);
            let deadline = replica.deadline().into_iter().chain(next_warning).min();
            match received {
                0 => self.poller.sleep_on([self.monitor.as_fd()], deadline),
                BATCH => {}
                _ => self.poller.sleep_on([], Some(Instant::now() + GATHER)),
            }
        }
        if shared.lifecycle.is_running() {
            replica.clear(Instant::now());
            install(shared, &mut replica, &mut |_| {});
        }
    }
}

fn install(shared: &Shared, replica: &mut Replica, warn: &mut dyn FnMut(Warning)) {
    while shared.lifecycle.is_running() {
        let changes = replica.take_changes(Instant::now(), BATCH, warn);
        let Some(&(prefix, _)) = changes.first() else { return };
        let refused = shared.stack.set_kernel_routes(shared.clock.now(), changes);
        if refused > 0 {
            warn(Warning { prefix, cause: Cause::NoRoom(refused) });
        }
    }
}
