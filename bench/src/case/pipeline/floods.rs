//! Measures the pipeline's time per flood frame, including the timers and replies that it causes.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sixhop_proto::route::{Path, Route, Target};
use sixhop_proto::wire::Prefix;
use sixhop_proto::{BATCH, Listener, time};

use super::{IN, OUT, Router, Worker};
use crate::measure::{SUBJECT_CORE, Schedule, on_core};
use crate::results::CaseResults;
use crate::traffic::Traffic;
use crate::traffic::flood::{self, Flood, PORT, REMOTE, UPSTREAM};
use crate::traffic::neighbors;
use crate::traffic::table::Table;

pub fn run(floods: &[Flood], schedule: Schedule) -> Result<CaseResults> {
    let mut results =
        CaseResults::new("pipeline-floods", "in memory, one route: a frame of each flood");
    let mut routers =
        floods.iter().map(|&it| FloodedRouter::new(it)).collect::<Result<Vec<_>>>()?;
    let mut router = one_route()?;
    let names = Vec::from_iter(floods.iter().map(|it| it.name()).chain(["a forwarded frame"]));
    let costs =
        schedule.run_rounds(results.name, &names, |index| match routers.get_mut(index) {
            Some(victim) => on_core(SUBJECT_CORE, || Ok(victim.cost(schedule.duration))),
            None => Ok(1e3 / router.rate(1, schedule.duration)?),
        })?;
    results.add_each(&names, "ns a frame", &costs);
    Ok(results)
}

fn one_route() -> Result<Router> {
    let table = Table::default_route();
    Router::new(&table, Traffic::toward(&table))
}

/// A router under one flood. Its tables stay full from round to round.
struct FloodedRouter {
    router: Router,
    flood: Flood,
    sent: u32,
    _listener: Listener,
}

impl FloodedRouter {
    fn new(flood: Flood) -> Result<Self> {
        let router = one_route()?;
        let prefix = Prefix::new(REMOTE, 32).context("no such prefix")?;
        let target = Target::Via([Path::via(IN, UPSTREAM)].into());
        router.stack.add_routes(time::Instant::START, vec![Route::new(prefix, target)])?;
        let local = SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, PORT, 0, 0);
        Ok(Self {
            _listener: Listener::bind(router.stack.transport(), local)?,
            router,
            flood,
            sent: 0,
        })
    }

    /// Returns the time per frame in nanoseconds, excluding the time to build the frames.
    fn cost(&mut self, duration: Duration) -> f64 {
        let worker = &mut self.router.workers[0];
        let (start, mut busy, mut count) = (Instant::now(), Duration::ZERO, 0);
        while count == 0 || start.elapsed() < duration {
            // The policer only acts while there is transit traffic to protect.
            worker.turn(worker.epoch.elapsed(), &mut ());
            let Worker { pipeline, local_frames, epoch, .. } = &mut *worker;
            let mut frames: [_; BATCH] = std::array::from_fn(|_| {
                self.sent = self.sent.wrapping_add(1);
                self.flood.frame(self.sent)
            });
            let turn = Instant::now();
            let now = time::Instant::START + (turn - *epoch);
            pipeline.receive(now, IN, &mut frames, local_frames);
            if pipeline.deadline() <= now {
                pipeline.poll(now, local_frames);
            }
            (busy, count) = (busy + turn.elapsed(), count + BATCH);
            while let Some(frame) = local_frames.0.pop() {
                if let Some(answer) = flood::answer(&frame) {
                    pipeline.receive(now, IN, &mut [answer], local_frames);
                } else if let Some(answer) =
                    neighbors::answer(&frame).filter(|_| flood::is_about_gateway(&frame))
                {
                    pipeline.receive(now, OUT, &mut [answer], local_frames);
                }
            }
        }
        busy.as_nanos() as f64 / count as f64
    }
}
