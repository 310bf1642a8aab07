//! The jobs that sockets queue for workers, because only workers have access to the devices.

use std::{
    collections::VecDeque,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

use super::{datagram::Outgoing, kernel_interface::FromKernel, tcp};
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE, config::InterfaceId, transport::Transport,
    transport::TransportContext,
};

/// One piece of work. The queue is bounded, because a connection is queued at most once, and each
/// socket and kernel interface limits its unsent packets.
pub(super) enum Job {
    Run(Arc<tcp::Shared>),
    Send(Outgoing),
    FromKernel(FromKernel),
    Leave(InterfaceId, Ipv6Addr),
}

/// One worker's queue of work from application threads.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Jobs {
    waiting: AtomicBool,
    queue: Mutex<VecDeque<Job>>,
}

impl Jobs {
    pub fn are_waiting(&self) -> bool {
        self.waiting.load(Ordering::Acquire)
    }

    pub(super) fn has_datagrams(&self) -> bool {
        self.queue.lock().iter().any(|job| matches!(job, Job::Send(_)))
    }

    fn pop(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        self.waiting.store(queue.len() > 1, Ordering::Release);
        queue.pop_front()
    }
}

pub(super) fn post(transport: &Transport, worker: usize, job: Job) {
    let jobs = &transport.jobs[worker];
    let mut queue = jobs.queue.lock();
    queue.push_back(job);
    let first = !jobs.waiting.swap(true, Ordering::Release);
    drop(queue);
    if first {
        transport.ip.shared.hooks.wake(worker);
    }
}

/// Runs a bounded number of this worker's jobs. A job that is posted again waits for the next call.
pub(crate) fn work(cx: &mut TransportContext<'_>) {
    let jobs = &cx.transport.jobs[cx.state.worker];
    let count = if jobs.are_waiting() { jobs.queue.lock().len() } else { 0 };
    for _ in 0..count.min(EXPIRIES_AT_ONCE) {
        match jobs.pop() {
            Some(Job::Run(connection)) => connection.run_job(cx),
            Some(Job::Send(datagram)) => datagram.send(cx),
            Some(Job::FromKernel(packet)) => packet.send(cx),
            Some(Job::Leave(interface, group)) => cx.with_link(interface, |it| it.leave(group)),
            None => {}
        }
        if cx.has_sent_enough() {
            break;
        }
    }
}
