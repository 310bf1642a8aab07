//! The management thread's control over running workers: it adds and removes their ports.
//!
//! Creating or closing a port takes milliseconds in the kernel, so the calling thread does that. A
//! worker only exchanges a few pointers between two batches.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::{Device, Pool, Port, Waker};

use super::{PortId, PortMap, Worker};
use crate::base::Error;

type WorkerCommand = Box<dyn FnOnce(&mut Worker) + Send>;

/// The worker's end of its command channel.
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

/// The management thread's end of one worker's command channel.
struct WorkerHandle {
    queue: Sender<WorkerCommand>,
    any: Arc<AtomicBool>,
    waker: Waker,
}

impl WorkerHandle {
    /// Runs `command` on the worker and waits for the result, so a worker has at most one command.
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

/// One port of a device for each worker, while the ports are not attached.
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
    /// Adds a worker that has not started yet.
    pub fn register(&mut self, worker: &mut Worker) {
        // If the worker ends, an unbounded channel drops the queued command, which ends the wait.
        let ((sender, queue), any) = (crossbeam_channel::unbounded(), Arc::<AtomicBool>::default());
        self.0.push(WorkerHandle { queue: sender, any: any.clone(), waker: worker.poller.waker() });
        worker.commands = Some(CommandQueue { queue, any });
    }

    /// Creates a device's ports, each with the buffers that it needs.
    pub fn make_ports(&self, device: &mut dyn Device) -> Result<Ports, Error> {
        let mut ports = Ports(Vec::new());
        for (number, handle) in self.0.iter().enumerate() {
            let mut pool = Pool::for_worker(number, [&*device]).map_err(Error::device)?;
            let port = device.port(number, &mut pool, &handle.waker).map_err(Error::device)?;
            ports.0.push((port, Some(pool)));
        }
        Ok(ports)
    }

    /// Gives every worker a new mapping of interfaces to ports.
    pub fn set_map(&mut self, map: PortMap) -> Result<(), Error> {
        let map = Arc::new(map);
        for handle in &mut self.0 {
            let map = map.clone();
            // The previous map comes back, to be freed on this thread.
            handle.call(move |worker| worker.queues.set_map(map))?;
        }
        Ok(())
    }

    /// Gives the workers the ports of a device. No other device may have the id `id`.
    pub fn attach(&mut self, id: PortId, mut ports: Ports) -> Result<(), Error> {
        for (handle, (port, mut pool)) in self.0.iter_mut().zip(std::mem::take(&mut ports.0)) {
            // The rest of the pool comes back, to be unmapped on this thread.
            handle.call(move |worker| {
                pool.iter_mut().for_each(|pool| worker.queues.pool.absorb(pool));
                worker.queues.exchange(id, Some(port));
                pool
            })?;
        }
        Ok(())
    }

    /// Waits until the frames that the interfaces have queued are transmitted.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.0.iter_mut().try_for_each(|handle| handle.call(Worker::flush))
    }

    /// Takes the ports of a device from the workers, after they have transmitted its queued frames.
    fn detach(&mut self, id: PortId) -> Result<Ports, Error> {
        // A worker may transmit through another worker's port, so all flush before any port goes.
        self.flush()?;
        let take = move |worker: &mut Worker| {
            worker.turn(worker.clock.now());
            (worker.queues.exchange(id, None), None)
        };
        self.0.iter_mut().map(|handle| handle.call(take)).collect::<Result<_, _>>().map(Ports)
    }

    /// Closes the ports of a device, and frees the buffers that only they needed.
    pub fn close(&mut self, id: PortId) -> Result<(), Error> {
        let mut ports = self.detach(id)?;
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
