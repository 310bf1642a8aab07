//! Measures a packet rate without an external program, with UDP from one host to the other.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::network::Host;

const DURATION: Duration = Duration::from_secs(1);
/// With the Ethernet, IPv6 and UDP headers, this makes a frame of 64 bytes.
const PAYLOAD: [u8; 2] = [0; 2];

/// Packets per second.
pub struct Rate {
    pub sent: u64,
    pub arrived: u64,
}

pub fn measure(from: &Host, to: &Host) -> Result<Rate> {
    let sink = to.namespace.enter(|| UdpSocket::bind((to.slaac.address, 0)))??;
    // The kernel reduces this to its own limit.
    rustix::net::sockopt::set_socket_recv_buffer_size(&sink, 4 << 20)?;
    sink.set_read_timeout(Some(Duration::from_millis(50)))?;
    let source = from.namespace.enter(|| UdpSocket::bind("[::]:0"))??;
    source.connect(sink.local_addr()?)?;

    let end = Instant::now() + DURATION;
    let (sent, arrived) = thread::scope(|scope| {
        let sender = scope.spawn(|| successes_until(end, || source.send(&PAYLOAD).is_ok()));
        let arrived = successes_until(end, || sink.recv(&mut [0; 16]).is_ok());
        (sender.join(), arrived)
    });
    let sent = sent.map_err(|_| anyhow!("the sender failed"))?;
    ensure!(arrived > 0, "none of {sent} UDP packets arrived");
    Ok(Rate { sent: sent / DURATION.as_secs(), arrived: arrived / DURATION.as_secs() })
}

fn successes_until(end: Instant, mut attempt: impl FnMut() -> bool) -> u64 {
    let mut successes = 0;
    while Instant::now() < end {
        successes += u64::from(attempt());
    }
    successes
}
