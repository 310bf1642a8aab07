//! Giving ports to running workers, and taking them back.
//!
//! Making and closing a port takes milliseconds in the kernel. That is done here, on the caller's
//! thread, and a worker only exchanges a few pointers between two batches.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::{Device, Pool, Port, Waker};
use sixhop_proto::config::InterfaceId;

use super::Worker;
use crate::Error;

type Errand = Box<dyn FnOnce(&mut Worker) + Send>;

/// What a worker has been asked to do.
pub(super) struct Errands {
    queue: Receiver<Errand>,
    any: Arc<AtomicBool>,
}

impl Errands {
    #[inline]
    pub fn next(&self) -> Option<Errand> {
        let any = self.any.load(Ordering::Relaxed) && self.any.swap(false, Ordering::Acquire);
        any.then(|| self.queue.try_recv().ok()).flatten()
    }
}

struct Member {
    queue: Sender<Errand>,
    any: Arc<AtomicBool>,
    waker: Waker,
}

impl Member {
    /// Waits for the result, so that a worker never has more than one errand.
    fn ask<R: Send + 'static>(
        &mut self,
        errand: impl FnOnce(&mut Worker) -> R + Send + 'static,
    ) -> Result<R, Error> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        _ = self.queue.send(Box::new(move |worker| _ = answer.send(errand(worker))));
        self.any.store(true, Ordering::Release);
        self.waker.wake();
        answered.recv().map_err(|_| Error::stopped())
    }
}

/// A device's port for each worker, while no worker has it.
pub(crate) struct Ports(Vec<(Box<dyn Port>, Option<Pool>)>);

impl Drop for Ports {
    fn drop(&mut self) {
        for (port, pool) in self.0.drain(..) {
            if let Some(mut pool) = pool {
                port.close(&mut pool);
            }
        }
    }
}

/// A node's workers, as its management thread sees them.
#[derive(Default)]
pub(crate) struct Crew(Vec<Member>);

impl Crew {
    /// Takes on the next worker, which has yet to run.
    pub fn enlist(&mut self, worker: &mut Worker) {
        // Only this kind of channel drops its errand with a worker that ends, and so ends the wait.
        let ((sender, queue), any) = (crossbeam_channel::unbounded(), Arc::<AtomicBool>::default());
        self.0.push(Member { queue: sender, any: any.clone(), waker: worker.poller.waker() });
        worker.errands = Some(Errands { queue, any });
    }

    /// Makes a device's ports, each with the buffers that it needs.
    pub fn make_ports(&self, device: &mut dyn Device) -> Result<Ports, Error> {
        let mut ports = Ports(Vec::new());
        for (number, member) in self.0.iter().enumerate() {
            let mut pool = Pool::for_worker(number, [&*device]).map_err(Error::device)?;
            let port = device.port(number, &mut pool, &member.waker).map_err(Error::device)?;
            ports.0.push((port, Some(pool)));
        }
        Ok(ports)
    }

    /// Prepares the workers for interfaces with ids below `count`.
    pub fn make_room(&mut self, count: usize) -> Result<(), Error> {
        self.0.iter_mut().try_for_each(|it| it.ask(move |worker| worker.outlets.make_room(count)))
    }

    /// Has the workers serve an interface that has no ports.
    pub fn attach(&mut self, interface: InterfaceId, mut ports: Ports) -> Result<(), Error> {
        for (member, (port, mut pool)) in self.0.iter_mut().zip(std::mem::take(&mut ports.0)) {
            // What is left of the pool comes back, to be unmapped here.
            member.ask(move |worker| {
                pool.iter_mut().for_each(|pool| worker.outlets.pool.absorb(pool));
                worker.outlets.exchange(interface, Some(port));
                pool
            })?;
        }
        Ok(())
    }

    /// Takes an interface's ports, once what it had left to say has been sent.
    pub fn detach(&mut self, interface: InterfaceId) -> Result<Ports, Error> {
        let turn = |worker: &mut Worker| _ = worker.turn(worker.clock.now());
        // Any worker may send it, perhaps through another's queue: so all first finish a turn.
        self.0.iter_mut().try_for_each(|member| member.ask(turn))?;
        let take = move |worker: &mut Worker| {
            turn(worker);
            (worker.outlets.exchange(interface, None), None)
        };
        self.0.iter_mut().map(|member| member.ask(take)).collect::<Result<_, _>>().map(Ports)
    }

    /// Closes ports that have been [detached](Self::detach), and frees the buffers that only they
    /// needed.
    pub fn close(&mut self, mut ports: Ports) -> Result<(), Error> {
        for (member, (port, _)) in self.0.iter_mut().zip(std::mem::take(&mut ports.0)) {
            let leftovers = port.release();
            member.ask(move |worker| {
                worker.outlets.pool.take_back(leftovers);
                worker.outlets.pool.shed()
            })?;
        }
        Ok(())
    }
}
