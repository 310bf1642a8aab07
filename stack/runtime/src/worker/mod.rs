//! A worker: one thread's loop of receiving, processing, transmitting and sleeping.

mod pool;
mod port_map;
mod tx_queues;

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use pool::CommandQueue;
pub(crate) use pool::{Ports, WorkerPool};
pub(crate) use port_map::{PortId, PortMap};
use sixhop_drivers::{BATCH, Frame, Pending, Poller, Pool, Port};
use sixhop_proto::{Forward, Ingress, Pipeline, RxInterface, time::Instant};
use tx_queues::TxQueues;

use crate::{base::Clock, config::Poll};

const _: () = assert!(BATCH <= sixhop_proto::BATCH);

/// How long a worker keeps polling after its last frame. Under load, the next frame arrives sooner.
const POLL_BEFORE_SLEEP: Duration = Duration::from_micros(50);
/// How long a stopping worker waits for its last frames to be transmitted.
const DRAIN_TIME: Duration = Duration::from_millis(200);
/// The most turns of a flush. They suffice for one frame from every interface that a node can have.
const FLUSH_TURNS: usize = 512;

/// The state of one worker thread: its pipeline, its ports and its buffers.
pub(crate) struct Worker {
    pipeline: Pipeline,
    queues: TxQueues,
    received: Vec<Frame>,
    /// The interface of each received frame, for a batch that may mix VLANs.
    ingress: Vec<RxInterface>,
    poller: Poller,
    clock: Clock,
    poll: Poll,
    commands: Option<CommandQueue>,
}

impl Worker {
    /// `ports` get the first ids of [`PortId::all`].
    pub fn new(
        pipeline: Pipeline,
        pool: Pool,
        ports: Vec<Box<dyn Port>>,
        map: Arc<PortMap>,
        poller: Poller,
        clock: Clock,
        poll: Poll,
    ) -> Self {
        let (queues, received) = (TxQueues::new(pool, ports, map), Vec::with_capacity(BATCH));
        let ingress = Vec::with_capacity(BATCH);
        Self { pipeline, queues, received, ingress, poller, clock, poll, commands: None }
    }

    /// Works until `stop` is set and the worker is woken. After a panic it still tries to send
    /// the final Router Advertisements, so that hosts stop using this router at once.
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

    /// Processes a batch from each port and runs the timers. Returns whether any frame arrived.
    fn turn(&mut self, now: Instant) -> bool {
        let mut busy = false;
        for port in self.queues.port_ids() {
            if self.queues.receive(port, &mut self.received) > 0 {
                self.process_received(now, port);
                busy = true;
            }
        }
        if self.pipeline.deadline() <= now {
            self.pipeline.poll(now, &mut self.queues);
            self.queues.transmit(&mut self.pipeline);
        }
        self.queues.housekeeping();
        busy
    }

    fn process_received(&mut self, now: Instant, port: PortId) {
        let Self { pipeline, queues, received, ingress, .. } = self;
        // Runs of GSO packets and runs of other frames are processed in turn, to keep flows in order.
        while let Some(gso) = received.first().map(is_gso) {
            let count = match queues.port_supports_gso(port) {
                true => received.iter().take_while(|it| is_gso(it) == gso).count(),
                false => received.len(),
            };
            let (frames, interfaces) = (&mut received[..count], queues.map().interfaces(port));
            let verdicts = match interfaces.sole_interface() {
                Some(interface) if frames.iter().all(|frame| frame.vlan_tag().is_none()) => {
                    run_pipeline(pipeline, now, interface, frames, queues)
                }
                _ => {
                    ingress.clear();
                    ingress.extend(frames.iter_mut().map(|frame| interfaces.classify(frame)));
                    run_pipeline(pipeline, now, &ingress[..], frames, queues)
                }
            };
            queues.dispatch(received, verdicts);
            queues.transmit(pipeline);
        }
    }

    /// Works until no timer is due, so that what the interfaces have queued is transmitted.
    fn flush(&mut self) {
        for _ in 0..FLUSH_TURNS {
            let now = self.clock.now();
            self.turn(now);
            if self.pipeline.deadline() > now {
                return;
            }
        }
    }

    /// Sends the TCP resets and the final Router Advertisements, and waits until they have left.
    pub fn shut_down(&mut self) {
        while self.pipeline.shut_down(self.clock.now(), &mut self.queues) {
            self.queues.transmit(&mut self.pipeline);
            self.queues.housekeeping();
        }
        self.queues.transmit(&mut self.pipeline);
        self.drain();
    }

    /// Transmits what is queued in the ports, including frames that other workers have handed over.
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

    /// Closes the ports, and returns the number of frames that did not come back to the pool.
    pub fn close(self) -> usize {
        self.queues.close()
    }
}

/// Lets a test provoke a panic in a worker. Release builds do not have it.
#[cfg(debug_assertions)]
fn panic_on_request(pipeline: &Pipeline) {
    use std::{env, sync::LazyLock};
    static ASKED: LazyLock<bool> =
        LazyLock::new(|| env::var_os("SIXHOP_DEBUG_PANIC_AT_BLACKHOLE").is_some());
    let met = pipeline.counters().drops(sixhop_proto::counters::DropReason::Blackhole) > 0;
    assert!(!(met && *ASKED), "a packet met a blackhole, and a panic was asked for");
}

/// `frames` are all GSO packets, or none is.
#[inline]
fn run_pipeline<'a>(
    pipeline: &'a mut Pipeline,
    now: Instant,
    ingress: impl Ingress,
    frames: &mut [Frame],
    queues: &mut TxQueues,
) -> &'a [Option<Forward>] {
    match is_gso(&frames[0]) {
        true => pipeline.receive_gso(now, ingress, frames, Frame::segment_size, queues),
        false => pipeline.receive(now, ingress, frames, queues),
    }
}

fn is_gso(frame: &Frame) -> bool {
    frame.segment_size() != 0
}

#[cfg(test)]
mod tests;
