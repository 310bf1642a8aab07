//! Background UDP traffic that expects no replies.

use std::net::{Ipv6Addr, UdpSocket};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{RecvTimeoutError, Sender, unbounded};
use sixhop_netns::{Namespace, PATIENCE};

/// Sends at most 10,000 datagrams per second, until it is dropped or five minutes have passed.
pub struct UdpFlood {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl UdpFlood {
    /// Starts sending from one of the test's namespaces to the discard port of `to`.
    pub fn start(from: &Namespace, to: Ipv6Addr) -> Result<Self> {
        let socket = from.enter(|| UdpSocket::bind("[::]:0"))??;
        socket.set_nonblocking(true)?;
        let ((stop, stopped), end) = (unbounded(), Instant::now() + 5 * PATIENCE);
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

impl Drop for UdpFlood {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.thread.take().map(JoinHandle::join);
    }
}
