//! A link between two ends in one process, for tests and benchmarks.
//!
//! An [`End`] is a [`Device`], or becomes a [`Wire`] that a test drives by hand. The link has as
//! many queues as the end with more workers has workers. Worker `w` of `n` sends on queue `w` and
//! receives on the queues that are `w` modulo `n`. A queue holds 1 MiB in each direction.
//!
//! ```
//! use sixhop_drivers::{Device, Pool, Poller, memory};
//!
//! let (mut end, mut wire) = memory::wired("lan", 1)?;
//! let mut pool = Pool::new()?;
//! let mut port = end.port(0, &mut pool, &Poller::new()?.waker())?;
//! let mut frames = Vec::new();
//! assert!(wire.send(0, &[7; 60]));
//! port.receive(&mut pool, &mut frames);
//! port.transmit(&mut pool, &mut frames);
//! assert_eq!(wire.receive(|frame| assert_eq!(frame, [7; 60])), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod control;
mod port;

use std::os::fd::BorrowedFd;

pub use control::Control;
use port::MemoryPort;
pub use port::Wire;

use crate::base::error::Context;
use crate::port::ring::{Consumer, Producer, ring};
use crate::{Device, Error, LinkState, Mode, Pool, Port, Statistics, Waker};

/// Creates a link that is up, with an MTU of 1500, between ends with the given numbers of workers.
pub fn link(name: &str, workers: [usize; 2]) -> Result<(End, End), Error> {
    assert!(!workers.contains(&0), "a device needs a worker");
    let [near, far] = Control::pair().context(name, "make an in-memory link")?;
    let end = |control, workers| End {
        name: name.into(),
        control,
        workers,
        outgoing: Vec::new(),
        incoming: Vec::new(),
    };
    let (mut near, mut far) = (end(near, workers[0]), end(far, workers[1]));
    for _ in 0..workers[0].max(workers[1]) {
        near.add_queue_to(&mut far)?;
        far.add_queue_to(&mut near)?;
    }
    Ok((near, far))
}

/// Creates a link from an end with `workers` workers to a wire.
pub fn wired(name: &str, workers: usize) -> Result<(End, Wire), Error> {
    let (near, far) = link(name, [workers, workers])?;
    let outgoing = far.outgoing.into_iter().flatten().collect();
    Ok((near, Wire::new(far.control, outgoing, far.incoming.into_iter().flatten().collect())))
}

/// One end of an in-memory link. It starts with a MAC address that is unique in the process.
pub struct End {
    name: String,
    control: Control,
    workers: usize,
    /// Indexed by queue, until a port takes them.
    outgoing: Vec<Option<Producer>>,
    incoming: Vec<Option<Consumer>>,
}

impl End {
    /// Returns a handle that changes the link's state and this end's address.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    fn add_queue_to(&mut self, other: &mut End) -> Result<(), Error> {
        let (producer, consumer) = ring().map_err(Error::Memory)?;
        self.outgoing.push(Some(producer));
        other.incoming.push(Some(consumer));
        Ok(())
    }
}

impl Device for End {
    fn name(&self) -> &str {
        &self.name
    }

    fn mode(&self) -> Mode {
        Mode::copying("memory", self.incoming.len())
    }

    fn link(&mut self) -> LinkState {
        self.control.read()
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.control.changes()
    }

    fn statistics(&mut self) -> Statistics {
        // Every loss is reported to the sender.
        Statistics::default()
    }

    fn port(&mut self, worker: usize, _: &mut Pool, waker: &Waker) -> Result<Box<dyn Port>, Error> {
        let outgoing = self.outgoing[..self.workers].get_mut(worker).and_then(Option::take);
        let outgoing = outgoing.ok_or_else(|| Error::no_port(&self.name, worker))?;
        let queues = self.incoming.iter_mut().skip(worker).step_by(self.workers);
        let incoming: Vec<_> = queues.filter_map(Option::take).collect();
        incoming.iter().for_each(|queue| queue.notify(waker));
        Ok(Box::new(MemoryPort::new(self.control(), outgoing, incoming)))
    }
}
