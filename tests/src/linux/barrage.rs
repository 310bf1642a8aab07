//! Traffic in the background that nobody answers or waits for.

use std::net::{Ipv6Addr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_netns::{Namespace, PATIENCE};

/// Sends 10,000 datagrams a second at most, until it is dropped or five minutes have passed.
pub struct Barrage {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Barrage {
    /// From one of the test's namespaces to the discard port of `to`.
    pub fn start(from: &Namespace, to: Ipv6Addr) -> Result<Self> {
        let socket = from.enter(|| UdpSocket::bind("[::]:0"))??;
        socket.set_nonblocking(true)?;
        let ((stop, stopped), end) = (mpsc::channel(), Instant::now() + 5 * PATIENCE);
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout)
                && Instant::now() < end
            {
                // The faults under test make some of these fail.
                (0..50).for_each(|_| _ = socket.send_to(&[0; 1000], (to, 9)));
            }
        });
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Barrage {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.thread.take().map(JoinHandle::join);
    }
}
