//! Measures the pipeline without a device. A worker copies a batch of frames from memory, passes it
//! to the pipeline that `sixhop run` uses, and counts the verdicts.

pub mod floods;

use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_netns::wait_until;
use sixhop_proto::config::{InterfaceConfig, InterfaceId, Role, StackConfig};
use sixhop_proto::counters::Origin;
use sixhop_proto::route::{Path, Route, Target};
use sixhop_proto::wire::Mac;
use sixhop_proto::{
    BATCH, DeviceSetup, Egress, LinkState, LogRecord, Pipeline, RuntimeHooks, Setup, Stack,
    Stopwatch, time,
};

use crate::measure::{GENERATOR_CORE, SUBJECT_CORE, Schedule, Spread};
use crate::results::{CaseResults, TIMES};
use crate::traffic::flood::TARGET;
use crate::traffic::table::Table;
use crate::traffic::{
    DESTINATIONS, FRAME_BYTES, ROUTER_IN_MAC, ROUTER_OUT_MAC, Sizes, Traffic, gateway, neighbors,
};

const IN: InterfaceId = InterfaceId(0);
const OUT: InterfaceId = InterfaceId(1);

pub fn full_table(table: &Table, schedule: Schedule) -> Result<CaseResults> {
    let mut results =
        CaseResults::new("pipeline", format!("in memory, {} routes", table.prefixes.len()));
    let mut router = Router::new(table, Traffic::toward(table))?;
    // Two stacks share no state, so any slowdown when both run is due to the hardware.
    let mut other = Router::new(table, Traffic::toward(table))?;
    let names = ["one worker", "two workers", "two stacks"];
    let rates = schedule.run_rounds(results.name, &names, |index| match index {
        2 => rate([&mut router.workers[0], &mut other.workers[1]], schedule.duration),
        _ => router.rate(index + 1, schedule.duration),
    })?;
    results.add_each(&names, "Mpps", &rates);
    results.add("two workers ÷ one", TIMES, rates[1].over(&rates[0]));
    results.add("two stacks ÷ one worker", TIMES, rates[2].over(&rates[0]));
    router.add_stages(&mut results, 1, "one worker", schedule)?;
    router.add_stages(&mut results, 2, "two workers", schedule)?;
    Ok(results)
}

pub fn neighbors(schedule: Schedule) -> Result<CaseResults> {
    let mut results = CaseResults::new("pipeline-neighbors", "in memory, one route");
    let table = Table::default_route();
    let on_link =
        |count| Router::new(&table, Traffic::to(&neighbors::on_link(count), Sizes::Small));
    let mut routers =
        [Router::new(&table, Traffic::toward(&table))?, on_link(1)?, on_link(DESTINATIONS)?];
    let names = ["a gateway", "1 neighbour", "65,536 neighbours"];
    let rates = schedule
        .run_rounds(results.name, &names, |index| routers[index].rate(1, schedule.duration))?;
    results.add_each(&names, "Mpps", &rates);
    results.add("65,536 neighbours ÷ 1", TIMES, rates[2].over(&rates[1]));
    routers[2].add_stages(&mut results, 1, names[2], schedule)?;
    Ok(results)
}

/// A stack with two workers.
struct Router {
    stack: Arc<Stack>,
    workers: [Worker; 2],
}

impl Router {
    fn new(table: &Table, traffic: Traffic) -> Result<Self> {
        let interface = |name: &str, addresses| {
            let mut config = InterfaceConfig { name: name.into(), addresses, ..Default::default() };
            config.nd.dad_transmits = 0;
            config
        };
        let interfaces = vec![
            interface("in", vec![format!("{TARGET}/64").parse()?]),
            interface("out", vec![neighbors::ROUTER_ADDRESS.parse()?]),
        ];
        let config = StackConfig { role: Role::Router, interfaces, ..Default::default() };
        let device = |mac| DeviceSetup {
            link: LinkState { up: true, mtu: 1500, mac: Mac(mac) },
            offloaded_checksums: false,
        };
        let devices = vec![device(ROUTER_IN_MAC), device(ROUTER_OUT_MAC)];
        let setup = Setup { devices, workers: 2, seed: [6; 32], hooks: Arc::new(NoHooks) };
        let stack = Arc::new(Stack::new(config, setup, time::Instant::START));
        let route = |(number, &prefix)| {
            let path = Path::via(OUT, gateway(number));
            Route::new(prefix, Target::Via([path].into()))
        };
        let routes = table.prefixes.iter().enumerate().map(route).collect();
        stack.add_routes(time::Instant::START, routes)?;
        let epoch = Instant::now();
        let worker = |number| Worker {
            pipeline: stack.pipeline(number),
            traffic: traffic.clone(),
            // The workers start at different frames, so that neither warms the cache for the other.
            next: number * DESTINATIONS / 2,
            batch: Box::new([Buffer([0; FRAME_BYTES]); BATCH]),
            local_frames: LocalFrames::default(),
            epoch,
        };
        let mut workers = [0, 1].map(worker);
        workers[0].resolve_the_neighbors()?;
        Ok(Self { stack, workers })
    }

    fn rate(&mut self, workers: usize, duration: Duration) -> Result<f64> {
        rate(&mut self.workers[..workers], duration)
    }

    /// Records the first worker's time in each stage while `workers` workers run.
    fn add_stages(
        &mut self,
        results: &mut CaseResults,
        workers: usize,
        label: &str,
        schedule: Schedule,
    ) -> Result<()> {
        let time_stages = |worker: &mut Worker| {
            let mut laps = StageTimes::new();
            let (packets, _) = worker.run(schedule.duration / 2, &mut laps);
            laps.nanoseconds_for_each_of(packets)
        };
        let round = |_| Ok(run_together(&mut self.workers[..workers], time_stages)?.swap_remove(0));
        let rounds = (0..schedule.rounds).map(round).collect::<Result<Vec<_>>>()?;
        for (stage, _) in &rounds[0] {
            let times = rounds.iter().flatten().filter(|it| it.0 == *stage).map(|it| it.1);
            results.add(&format!("{label}: {stage}"), "ns a packet", Spread::of(times));
        }
        Ok(())
    }
}

/// Runs `work` for one or two workers at once, each on its own core, and returns the results.
fn run_together<'a, T: Send>(
    workers: impl IntoIterator<Item = &'a mut Worker>,
    work: impl Fn(&mut Worker) -> T + Sync,
) -> Result<Vec<T>> {
    let workers: Vec<_> = workers.into_iter().zip([SUBJECT_CORE, GENERATOR_CORE]).collect();
    let start = Barrier::new(workers.len());
    let run = |worker: &mut Worker, core| {
        let pinned = sixhop_drivers::pin_to_core(core);
        start.wait();
        pinned?;
        Ok(work(worker))
    };
    std::thread::scope(|scope| {
        let spawn = |(worker, core)| scope.spawn(move || run(worker, core));
        let threads: Vec<_> = workers.into_iter().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().expect("a worker panicked")).collect()
    })
}

/// Returns the total rate of `workers` in Mpps.
fn rate<'a>(workers: impl IntoIterator<Item = &'a mut Worker>, duration: Duration) -> Result<f64> {
    let rates = run_together(workers, |worker| {
        // Warm up first, because the previous measurement may have used another stack or core.
        worker.run(duration / 4, &mut ());
        let (packets, elapsed) = worker.run(duration, &mut ());
        packets as f64 / elapsed.as_secs_f64() / 1e6
    })?;
    Ok(rates.iter().sum())
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Buffer([u8; FRAME_BYTES]);

impl AsMut<[u8]> for Buffer {
    #[inline]
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

#[repr(align(128))]
struct Worker {
    pipeline: Pipeline,
    traffic: Traffic,
    next: usize,
    batch: Box<[Buffer; BATCH]>,
    local_frames: LocalFrames,
    epoch: Instant,
}

impl Worker {
    fn resolve_the_neighbors(&mut self) -> Result<()> {
        wait_until("every frame to be forwarded", Duration::from_secs(10), || {
            let turn = |_| self.turn(self.epoch.elapsed(), &mut ());
            Ok((0..DESTINATIONS / BATCH).map(turn).sum::<usize>() == DESTINATIONS)
        })
    }

    /// Forwards for `duration`. Returns the number of frames forwarded and the elapsed time.
    fn run(&mut self, duration: Duration, watch: &mut impl Stopwatch) -> (usize, Duration) {
        let (start, mut forwarded) = (self.epoch.elapsed(), 0);
        loop {
            let now = self.epoch.elapsed();
            if now - start >= duration {
                return (forwarded, now - start);
            }
            forwarded += self.turn(now, watch);
        }
    }

    #[inline]
    fn turn(&mut self, now: Duration, watch: &mut impl Stopwatch) -> usize {
        let Self { pipeline, traffic, next, batch, local_frames, .. } = self;
        let now = time::Instant::START + now;
        for (buffer, frame) in batch.iter_mut().zip(&traffic.0[*next..]) {
            buffer.0 = *frame;
        }
        *next = (*next + BATCH) % DESTINATIONS;
        watch.lap("the benchmark's own work");
        let verdicts = pipeline.receive_timed(now, IN, &mut batch[..], local_frames, watch);
        let forwarded = verdicts.iter().flatten().filter(|it| it.interface == OUT).count();
        if pipeline.deadline() <= now {
            pipeline.poll(now, local_frames);
        }
        while let Some(frame) = local_frames.0.pop() {
            if let Some(answer) = neighbors::answer(&frame) {
                pipeline.receive(now, OUT, &mut [answer], local_frames);
            }
        }
        forwarded
    }
}

/// The frames that the pipeline originated, such as Neighbor Solicitations.
#[derive(Default)]
struct LocalFrames(Vec<Vec<u8>>);

impl Egress for LocalFrames {
    fn frame(&mut self, _: InterfaceId, _: Origin, length: usize) -> Option<&mut [u8]> {
        self.0.push(vec![0; length]);
        self.0.last_mut().map(Vec::as_mut_slice)
    }
}

/// Hooks that do nothing. These workers never sleep, so they need no wake-ups.
struct NoHooks;

impl RuntimeHooks for NoHooks {
    fn wake(&self, _: usize) {}
    fn changed(&self) {}
    fn log(&self, _: LogRecord) {}
}

/// The total time and the number of runs of each pipeline stage.
struct StageTimes {
    last: Instant,
    stages: Vec<(&'static str, Duration, u32)>,
}

impl StageTimes {
    fn new() -> Self {
        Self { last: Instant::now(), stages: Vec::new() }
    }

    /// Returns each stage's time per packet, minus the overhead of reading the clock.
    fn nanoseconds_for_each_of(&self, packets: usize) -> Vec<(&'static str, f64)> {
        const EMPTY_LAPS: u32 = 1000;
        let cost = |_| {
            let mut empty = Self::new();
            (0..EMPTY_LAPS).for_each(|_| empty.lap("nothing"));
            empty.stages[0].1 / EMPTY_LAPS
        };
        let cost = (0..5).map(cost).min().unwrap_or_default();
        let share = |&(stage, total, laps): &(_, Duration, u32)| {
            (stage, total.saturating_sub(cost * laps).as_nanos() as f64 / packets as f64)
        };
        self.stages.iter().map(share).collect()
    }
}

impl Stopwatch for StageTimes {
    fn lap(&mut self, stage: &'static str) {
        let now = Instant::now();
        let time = now - std::mem::replace(&mut self.last, now);
        match self.stages.iter_mut().find(|it| it.0 == stage) {
            Some((_, total, laps)) => (*total, *laps) = (*total + time, *laps + 1),
            None => self.stages.push((stage, time, 1)),
        }
    }
}
