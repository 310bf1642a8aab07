//! The thread that copies the kernel's routes into the node's table.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use sixhop_drivers::{CapabilityProfile, Poller, Waker, kernel::Routes};
use sixhop_proto::config::InterfaceId;

use super::{Surroundings, replica::Replica, table::Exits, task::Task};
use crate::Error;

/// The most routes that are changed at once, while others wait for the table.
const BATCH: usize = 4096;
/// How long changes gather after a batch. The first one after a quiet time does not wait.
const GATHER: Duration = Duration::from_millis(2);
/// The least time between two warnings that the table is full.
const WARNING_PAUSE: Duration = Duration::from_secs(10);

/// The mirrors that exist now, for the follower.
#[derive(Default)]
pub(super) struct Roster {
    mirrors: Mutex<Exits>,
    follower: Mutex<Option<Waker>>,
}

impl Roster {
    /// Says which of the kernel's links mirrors `interface`, if any does.
    pub fn set(&self, interface: InterfaceId, link: Option<u32>) {
        let mut mirrors = self.mirrors.lock();
        mirrors.retain(|_, it| *it != interface);
        mirrors.extend(link.map(|link| (link, interface)));
        self.follower.lock().iter().for_each(Waker::wake);
    }
}

/// A follower that listens, and has not begun to change the node's table.
pub(super) struct Follower {
    routes: Routes,
    poller: Poller,
}

impl Follower {
    pub fn open(table: u32) -> Result<Self, Error> {
        let routes = Routes::follow(table).map_err(Error::failed("follow the kernel's routes"))?;
        let poller = Poller::new().map_err(Error::failed("make an event descriptor"))?;
        Ok(Self { routes, poller })
    }

    /// When the task is dropped the routes go, unless the node is stopping.
    pub fn start(mut self, around: &Arc<Surroundings>) -> Result<Task, Error> {
        *around.roster.follower.lock() = Some(self.poller.waker());
        let (waker, shared) = (self.poller.waker(), around.clone());
        Task::spawn(
            &around.life,
            "sixhop-routes",
            CapabilityProfile::Unprivileged,
            waker,
            move |is_wanted| {
                let (mut replica, mut warned) = (Replica::new(Instant::now()), None);
                while is_wanted() {
                    let heard = self.turn(&shared, &mut replica);
                    install(&shared, &mut replica, &mut warned);
                    match heard {
                        0 => self.poller.sleep_on([self.routes.as_fd()], replica.deadline()),
                        BATCH => {}
                        _ => self.poller.sleep_on([], Some(Instant::now() + GATHER)),
                    }
                }
                if shared.life.is_running() {
                    replica.clear();
                    install(&shared, &mut replica, &mut warned);
                }
            },
        )
    }

    /// Brings `replica` up to date, and says how many messages there were.
    fn turn(&mut self, around: &Surroundings, replica: &mut Replica) -> usize {
        let heard = replica.listen(Instant::now(), &mut self.routes, BATCH);
        if replica.deadline().is_some_and(|due| due <= Instant::now()) {
            replica.read(Instant::now, &mut self.routes);
        }
        let mirrors = around.roster.mirrors.lock().clone();
        replica.set_kernel_interfaces(mirrors);
        heard
    }
}

fn install(around: &Surroundings, replica: &mut Replica, warned: &mut Option<Instant>) {
    loop {
        let changes = replica.take_changes(BATCH);
        if changes.is_empty() || !around.life.is_running() {
            return;
        }
        let refused = around.stack.set_kernel_routes(around.clock.now(), changes);
        if refused > 0 && warned.is_none_or(|at| at.elapsed() >= WARNING_PAUSE) {
            *warned = Some(Instant::now());
            tracing::warn!(
                "the table has no room for {refused} of the kernel's routes, or for their next \
                 hops: have the routing daemon export fewer"
            );
        }
    }
}
