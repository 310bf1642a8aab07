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
use crate::base::Error;

type WorkerCommand = Box<dyn FnOnce(&mut Worker) + Send>;

/// What a worker has been asked to do.
pub(super) struct CommandQueue {
    queue: Receiver<WorkerCommand>,
    any: Arc<AtomicBool>,
}

impl CommandQueue {
    #[inline]
    pub fn next(&self) -> Option<WorkerCommand> {
        let any = self.any.load(Ordering::Relaxed) && self.any.swap(false, Ordering::Acquire);
        any.then(|| self.queue.try_recv().ok()).flatten()
    }
}

struct WorkerHandle {
    queue: Sender<WorkerCommand>,
    any: Arc<AtomicBool>,
    waker: Waker,
}

impl WorkerHandle {
    /// Waits for the result, so that a worker never has more than one errand.
    fn call<R: Send + 'static>(
        &mut self,
        command: impl FnOnce(&mut Worker) -> R + Send + 'static,
    ) -> Result<R, Error> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        _ = self.queue.send(Box::new(move |worker| _ = answer.send(command(worker))));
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
pub(crate) struct WorkerPool(Vec<WorkerHandle>);

impl WorkerPool {
    /// Takes on the next worker, which has yet to run.
    pub fn register(&mut self, worker: &mut Worker) {
        // Only this kind of channel drops its errand with a worker that ends, and so ends the wait.
        let ((sender, queue), any) = (crossbeam_channel::unbounded(), Arc::<AtomicBool>::default());
        self.0.push(WorkerHandle { queue: sender, any: any.clone(), waker: worker.poller.waker() });
        worker.commands = Some(CommandQueue { queue, any });
    }

    /// Makes a device's ports, each with the buffers that it needs.
    pub fn make_ports(&self, device: &mut dyn Device) -> Result<Ports, Error> {
        let mut ports = Ports(Vec::new());
        for (number, handle) in self.0.iter().enumerate() {
            let mut pool = Pool::for_worker(number, [&*device]).map_err(Error::device)?;
            let port = device.port(number, &mut pool, &handle.waker).map_err(Error::device)?;
            ports.0.push((port, Some(pool)));
        }
        Ok(ports)
    }

    /// Prepares the workers for interfaces with ids below `count`.
    pub fn reserve(&mut self, count: usize) -> Result<(), Error> {
        self.0.iter_mut().try_for_each(|it| it.call(move |worker| worker.queues.reserve(count)))
    }

    /// Has the workers serve an interface that has no ports.
    pub fn attach(&mut self, interface: InterfaceId, mut ports: Ports) -> Result<(), Error> {
        for (handle, (port, mut pool)) in self.0.iter_mut().zip(std::mem::take(&mut ports.0)) {
            // What is left of the pool comes back, to be unmapped here.
            handle.call(move |worker| {
                pool.iter_mut().for_each(|pool| worker.queues.pool.absorb(pool));
                worker.queues.exchange(interface, Some(port));
                pool
            })?;
        }
        Ok(())
    }

    /// Takes an interface's ports, once what it had left to say has been sent.
    pub fn detach(&mut self, interface: InterfaceId) -> Result<Ports, Error> {
        let turn = |worker: &mut Worker| _ = worker.turn(worker.clock.now());
        // Any worker may send it, perhaps through another's queue: so all first finish a turn.
        self.0.iter_mut().try_for_each(|handle| handle.call(turn))?;
        let take = move |worker: &mut Worker| {
            turn(worker);
            (worker.queues.exchange(interface, None), None)
        };
        self.0.iter_mut().map(|handle| handle.call(take)).collect::<Result<_, _>>().map(Ports)
    }

    /// Closes ports that have been [detached](Self::detach), and frees the buffers that only they
    /// needed.
    pub fn close(&mut self, mut ports: Ports) -> Result<(), Error> {
        for (handle, (port, _)) in self.0.iter_mut().zip(std::mem::take(&mut ports.0)) {
            let leftovers = port.release();
            handle.call(move |worker| {
                worker.queues.pool.take_back(leftovers);
                worker.queues.pool.shed()
            })?;
        }
        Ok(())
    }
}
