//! The load: frames sent through AF_XDP, so that the subject always has a queue to work on.
//!
//! It does not flood. A veth copies a frame for AF_XDP before it finds the ring full, so a flood
//! would measure how fast the kernel drops.

use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_drivers::{BATCH, Device, Driver, Options, Poller, Pool, Port, pin_to_core};
use sixhop_netns::Namespace;

use super::{GENERATOR_CORE, Trial};
use crate::traffic::Traffic;

/// The frames that are kept on their way: fewer than any subject can queue.
const WINDOW: u64 = 512;
/// After this long without an arrival, the frames on their way are taken for lost.
pub const LOST_AFTER: Duration = Duration::from_millis(50);
/// Reading the sink's counter takes its cache line from the subject's core.
pub const LOOK_EVERY: Duration = Duration::from_micros(50);

pub struct Generator {
    pub(super) port: Box<dyn Port>,
    pub(super) pool: Pool,
    _device: Box<dyn Device>,
    namespace: Namespace,
}

impl Generator {
    pub fn new(namespace: Namespace) -> Result<Self> {
        namespace.enter(|| {
            let mut device = Driver::Xdp.open(&Options::new("out"))?;
            let mut pool = Pool::for_worker(0, [&*device])?;
            let port = device.port(0, &mut pool, &Poller::new()?.waker())?;
            Ok(Self { port, pool, _device: device, namespace: namespace.clone() })
        })?
    }

    /// Runs `work` in the generator's namespace and on its core.
    pub fn on_its_core<T: Send>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T> + Send,
    ) -> Result<T> {
        self.namespace.clone().enter(|| {
            pin_to_core(GENERATOR_CORE)?;
            work(self)
        })?
    }

    /// Sends `traffic` for `duration`. `arrivals` gives the sink's count.
    pub fn load(
        &mut self,
        traffic: &Traffic,
        duration: Duration,
        arrivals: impl Fn() -> Result<u64>,
    ) -> Result<Trial> {
        let (mut batches, mut frames) = (traffic.0.chunks(BATCH).cycle(), Vec::new());
        let (start, first) = (Instant::now(), arrivals()?);
        let (mut arrived, mut last_arrival) = (first, start);
        let (mut expected, mut sent, mut sending) = (first, 0, Duration::ZERO);
        while start.elapsed() < duration {
            let turn = Instant::now();
            while expected + BATCH as u64 <= arrived + WINDOW && turn.elapsed() < LOST_AFTER {
                let batch = batches.next().into_iter().flatten();
                frames.extend(batch.filter_map(|frame| self.pool.copy(frame)));
                let count = frames.len();
                expected += (count - self.port.transmit(&mut self.pool, &mut frames)) as u64;
                self.port.housekeeping(&mut self.pool);
                sent += count;
            }
            sending += turn.elapsed();
            while turn.elapsed() < LOOK_EVERY {
                std::hint::spin_loop();
            }
            let before = std::mem::replace(&mut arrived, arrivals()?);
            if arrived > before {
                last_arrival = turn;
            } else if last_arrival.elapsed() > LOST_AFTER {
                (expected, last_arrival) = (arrived, turn);
            }
        }
        let routed = (arrived - first) as f64 / start.elapsed().as_secs_f64();
        Ok(Trial { offered: sent as f64 / sending.as_secs_f64(), routed })
    }
}
