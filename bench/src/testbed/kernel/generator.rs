//! The traffic generator on veth and TAP. It sends through AF_XDP and keeps the subject's queue non-empty.
//!
//! It limits the frames in flight. A veth copies a frame for AF_XDP before it checks whether the
//! ring is full, so an overload would measure how fast the kernel drops frames.

use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_drivers::{BATCH, Device, Driver, Options, Poller, Pool, Port, pin_to_core};
use sixhop_netns::Namespace;

use super::Trial;
use crate::measure::GENERATOR_CORE;
use crate::traffic::Traffic;
use crate::traffic::vlans::Vlans;

/// The number of frames in flight, which is less than any subject can queue.
const WINDOW: u64 = 512;
/// After this long without an arrival, the frames in flight count as lost.
pub const LOST_AFTER: Duration = Duration::from_millis(50);
/// The time between reads of the sink's counter. Each read takes its cache line from the subject.
pub const POLL_INTERVAL: Duration = Duration::from_micros(50);

/// An AF_XDP port in the generator's namespace.
pub struct Generator {
    pub(super) port: Box<dyn Port>,
    pub(super) pool: Pool,
    pub(super) vlans: Vlans,
    _device: Box<dyn Device>,
    namespace: Namespace,
}

impl Generator {
    pub fn new(namespace: Namespace, device: &str) -> Result<Self> {
        namespace.enter(|| {
            let mut device = Driver::Xdp.open(&Options::new(device))?;
            let mut pool = Pool::for_worker(0, [&*device])?;
            let port = device.port(0, &mut pool, &Poller::new()?.waker())?;
            Ok(Self {
                port,
                pool,
                vlans: Vlans::default(),
                _device: device,
                namespace: namespace.clone(),
            })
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

    /// Sends `traffic` for `duration`. `arrivals` returns the sink's count.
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
                frames.extend(batch.filter_map(|start| {
                    let mut frame = self.pool.copy(start)?;
                    if self.vlans.are_used() {
                        frame.insert_vlan_tag(self.vlans.of_frame(start));
                    }
                    Some(frame)
                }));
                let count = frames.len();
                expected += (count - self.port.transmit(&mut self.pool, &mut frames)) as u64;
                self.port.housekeeping(&mut self.pool);
                sent += count;
            }
            sending += turn.elapsed();
            while turn.elapsed() < POLL_INTERVAL {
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
