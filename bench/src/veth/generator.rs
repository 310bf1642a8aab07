//! The load: frames sent through AF_XDP as fast as one core can.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sixhop_drivers::{BATCH, Device, Driver, Options, Pool, Port, Sleeper, pin_to_core};
use sixhop_lab::Namespace;

use super::GENERATOR_CORE;
use crate::traffic::Traffic;

pub struct Generator {
    port: Box<dyn Port>,
    pool: Pool,
    _device: Box<dyn Device>,
    namespace: Namespace,
}

impl Generator {
    pub fn new(namespace: Namespace) -> Result<Self> {
        namespace.enter(|| {
            let mut device = Driver::Xdp.open(&Options::new("out"))?;
            let mut pool = Pool::for_worker(0, [&*device])?;
            let port = device.port(0, &mut pool, &Sleeper::new()?.waker())?;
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

    pub fn send(&mut self, traffic: &Traffic, duration: Duration) {
        let (end, mut frames) = (Instant::now() + duration, Vec::with_capacity(BATCH));
        for batch in traffic.0.chunks(BATCH).cycle().take_while(|_| Instant::now() < end) {
            frames.extend(batch.iter().filter_map(|frame| self.pool.copy(frame)));
            self.port.transmit(&mut self.pool, &mut frames);
            self.port.upkeep(&mut self.pool);
        }
    }

    /// The frames that the veth took or found no room for, by the kernel's own count.
    pub fn offered(&self) -> Result<u64> {
        let devices = std::fs::read_to_string("/proc/thread-self/net/dev")?;
        let line = devices.lines().find_map(|line| line.trim_start().strip_prefix("out:"));
        let columns: Vec<_> = line.context("no device `out`")?.split_whitespace().collect();
        let (sent, dropped) = (columns[9].parse::<u64>()?, columns[11].parse::<u64>()?);
        Ok(sent + dropped)
    }
}
