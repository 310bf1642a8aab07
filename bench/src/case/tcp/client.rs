//! The Linux client, which is the same for every server.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rustix::net::sockopt::set_socket_linger;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sixhop_netns::{Namespace, tcp};

use super::{BLOCK, IDLE_BLOCK, IDLE_PORT, SERVER};
use crate::measure::{GENERATOR_CORE, Spread};

/// Time for windows to open and buffers to fill.
const WARM_UP: Duration = Duration::from_millis(100);
/// Long enough for a server to have gone to sleep.
const PING_INTERVAL: Duration = Duration::from_millis(2);

pub struct Client(pub Namespace);

impl Client {
    /// Returns the throughput to the server in bits per second.
    pub fn send(&self, port: u16, duration: Duration) -> Result<f64> {
        self.rate(port, duration, |mut stream, block| stream.write(block))
    }

    /// Returns the throughput from the server in bits per second.
    pub fn receive(&self, port: u16, duration: Duration) -> Result<f64> {
        self.rate(port, duration, |mut stream, block| stream.read(block))
    }

    fn rate(
        &self,
        port: u16,
        duration: Duration,
        step: fn(&TcpStream, &mut [u8]) -> std::io::Result<usize>,
    ) -> Result<f64> {
        let stream = tcp::connect(&self.0, (SERVER, port))?;
        // Close with a reset, so that no leftover data disturbs the next measurement.
        set_socket_linger(&stream, Some(Duration::ZERO))?;
        let mut block = tcp::noise(BLOCK);
        let mut measure = |duration| {
            let (start, mut bytes) = (Instant::now(), 0);
            while start.elapsed() < duration {
                let moved = step(&stream, &mut block)?;
                ensure!(moved > 0, "the server closed the connection");
                bytes += moved;
            }
            Ok(8.0 * bytes as f64 / start.elapsed().as_secs_f64())
        };
        self.0.enter(|| {
            sixhop_drivers::pin_to_core(GENERATOR_CORE)?;
            measure(WARM_UP).and_then(|_| measure(duration))
        })?
    }

    /// Returns the median round-trip time in seconds.
    pub fn ping(&self, duration: Duration) -> Result<f64> {
        let count = (duration.div_duration_f64(PING_INTERVAL) as usize / 4).clamp(10, 1000);
        let interval = PING_INTERVAL.as_secs_f64();
        // Without a deadline, ping waits only twice the longest round trip for its last reply. With
        // one, it sends until it has enough replies, so a loss shows in the sequence numbers.
        let options = format!("-c {count} -i {interval} -w {}", sixhop_netns::PATIENCE.as_secs());
        let line = format!("taskset -c {GENERATOR_CORE} ping {options} {SERVER}");
        let text = self.0.run(&line)?;
        let times = text.split_whitespace().filter_map(|it| it.strip_prefix("time=")?.parse().ok());
        let times: Vec<f64> = times.collect();
        let answered = (1..=count).filter(|it| text.contains(&format!("icmp_seq={it} "))).count();
        ensure!(answered == count, "{answered} of {count} pings were answered");
        Ok(Spread::of(times).median / 1e3)
    }

    /// Opens `count` connections. Each carries one block both ways and then stays idle.
    pub fn open_idle(&self, count: usize) -> Result<Vec<TcpStream>> {
        let (limit, needed) = (getrlimit(Resource::Nofile), Some(count as u64 + 1000));
        if limit.current.is_some() && limit.current < needed {
            let raised = Rlimit {
                current: needed,
                maximum: limit.maximum.map(|it| it.max(count as u64 + 1000)),
            };
            setrlimit(Resource::Nofile, raised).map_err(|_| anyhow!("raise `ulimit -n`"))?;
        }
        let open = |_| {
            let mut stream = TcpStream::connect((SERVER, IDLE_PORT))?;
            stream.set_read_timeout(Some(sixhop_netns::PATIENCE))?;
            stream.write_all(&[1; IDLE_BLOCK])?;
            stream.read_exact(&mut [0; IDLE_BLOCK])?;
            Ok(stream)
        };
        self.0.enter(|| (0..count).map(open).collect())?
    }
}

/// Fails if the server has closed or reset any of `streams`.
pub fn ensure_open(streams: &[TcpStream]) -> Result<()> {
    for stream in streams {
        stream.set_nonblocking(true)?;
        let quiet = stream.peek(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        ensure!(quiet, "an idle connection has ended");
    }
    Ok(())
}
