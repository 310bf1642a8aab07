//! A worker: one thread's loop of receiving, processing, transmitting and sleeping.

mod pool;
mod tx_queues;

use std::{
    panic::{self, AssertUnwindSafe},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use pool::CommandQueue;
pub(crate) use pool::{Ports, WorkerPool};
use sixhop_drivers::{BATCH, Frame, Pending, Poller, Pool, Port};
use sixhop_proto::{Egress, Pipeline, config::InterfaceId, time::Instant};
use tx_queues::TxQueues;

use crate::{base::Clock, config::Poll};

const _: () = assert!(BATCH <= sixhop_proto::BATCH);

/// How long a worker goes on polling after its last frame. Under load the next one comes sooner.
const POLL_BEFORE_SLEEP: Duration = Duration::from_micros(50);
/// How long a stopping worker waits for its last frames to leave.
const DRAIN_TIME: Duration = Duration::from_millis(200);

pub(crate) struct Worker {
    pipeline: Pipeline,
    queues: TxQueues,
    received: Vec<Frame>,
    poller: Poller,
    clock: Clock,
    poll: Poll,
    commands: Option<CommandQueue>,
}

impl Worker {
    /// `ports` are in the order of the interfaces.
    pub fn new(
        pipeline: Pipeline,
        pool: Pool,
        ports: Vec<Box<dyn Port>>,
        poller: Poller,
        clock: Clock,
        poll: Poll,
    ) -> Self {
        let (queues, received) = (TxQueues::new(pool, ports), Vec::with_capacity(BATCH));
        Self { pipeline, queues, received, poller, clock, poll, commands: None }
    }

    /// Works until `stop` is set and the worker is woken. After a panic it still tries to say
    /// goodbye, so that hosts leave this router at once.
    pub fn run(&mut self, stop: &AtomicBool) {
        if let Err(panic) = panic::catch_unwind(AssertUnwindSafe(|| self.work(stop))) {
            _ = panic::catch_unwind(AssertUnwindSafe(|| self.shut_down()));
            panic::resume_unwind(panic);
        }
    }

    fn work(&mut self, stop: &AtomicBool) {
        let mut last_work = Instant::START;
        while !stop.load(Ordering::Acquire) {
            if let Some(command) = self.commands.as_ref().and_then(CommandQueue::next) {
                command(self);
            }
            let now = self.clock.now();
            if self.turn(now) {
                last_work = now;
                #[cfg(debug_assertions)]
                panic_on_request(&self.pipeline);
            } else if self.poll == Poll::Adaptive && now - last_work > POLL_BEFORE_SLEEP {
                self.poller.sleep(self.queues.ports(), self.clock.real(self.pipeline.deadline()));
            }
        }
    }

    /// Takes a batch from each port and runs the timers. Says whether any frame came in.
    fn turn(&mut self, now: Instant) -> bool {
        let Self { pipeline, queues, received, .. } = self;
        let mut busy = false;
        for ingress in (0..queues.len()).map(|index| InterfaceId(index as u32)) {
            busy |= queues.receive(ingress, received) > 0;
            // Bundles and other frames take turns, so that flows keep their order.
            while let Some(bundles) = received.first().map(is_gso) {
                let count = match queues.supports_gso(ingress) {
                    true => received.iter().take_while(|it| is_gso(it) == bundles).count(),
                    false => received.len(),
                };
                let frames = &mut received[..count];
                let verdicts = match bundles {
                    true => pipeline.receive_gso(now, ingress, frames, Frame::segment_size, queues),
                    false => pipeline.receive(now, ingress, frames, queues),
                };
                queues.dispatch(received, verdicts);
                queues.transmit(pipeline);
            }
        }
        if pipeline.deadline() <= now {
            pipeline.poll(now, queues);
            queues.transmit(pipeline);
        }
        queues.housekeeping();
        busy
    }

    /// Says goodbye to the neighbours, and sees that it has left.
    pub fn shut_down(&mut self) {
        while self.pipeline.shut_down(self.clock.now(), &mut self.queues) {
            self.queues.transmit(&mut self.pipeline);
            self.queues.housekeeping();
        }
        self.queues.transmit(&mut self.pipeline);
        self.drain();
    }

    /// Pushes out what is queued in the ports, also what other workers have handed over.
    pub fn drain(&mut self) {
        let deadline = self.clock.now() + DRAIN_TIME;
        loop {
            self.queues.housekeeping();
            self.queues.discard_received(&mut self.received);
            let done = self.queues.ports().all(|port| port.pending() == Pending::Nothing);
            if done || self.clock.now() > deadline {
                return;
            }
            std::thread::yield_now();
        }
    }

    /// Closes the ports, and says how many frames did not come back to the pool.
    pub fn close(self) -> usize {
        self.queues.close()
    }
}

/// Lets a test see what a bug in a worker leads to. Release builds do not have it.
#[cfg(debug_assertions)]
fn panic_on_request(pipeline: &Pipeline) {
    use std::{env, sync::LazyLock};
    static ASKED: LazyLock<bool> =
        LazyLock::new(|| env::var_os("SIXHOP_DEBUG_PANIC_AT_BLACKHOLE").is_some());
    let met = pipeline.counters().drops(sixhop_proto::counters::DropReason::Blackhole) > 0;
    assert!(!(met && *ASKED), "a packet met a blackhole, and a panic was asked for");
}

fn is_gso(frame: &Frame) -> bool {
    frame.segment_size() != 0
}

#[cfg(test)]
mod tests;
