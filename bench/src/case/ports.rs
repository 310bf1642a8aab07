//! Measures an external router that is cabled between two of this host's NICs.

use anyhow::Result;
use sixhop_drivers::{BATCH, Device, Driver, Frame, Options, Poller, Pool, Port, ReceiveFilter};
use sixhop_netns::{PATIENCE, wait_until};
use sixhop_proto::wire::Mac;

use crate::case::Plan;
use crate::measure::Spread;
use crate::results::CaseResults;
use crate::tester::{Check, Link, NextHops, Tester, latency};
use crate::traffic::neighbors::mac_of;
use crate::traffic::{
    DESTINATIONS, FRAME_BYTES, GATEWAYS, MAX_FRAME_BYTES, Sizes, Traffic, gateway,
};

/// Latency is measured at this fraction of the highest rate.
const LIGHT_LOAD: f64 = 0.1;

/// The tester's two NICs, opened with AF_XDP.
struct NicPorts {
    router: Mac,
    /// The port that sends to the router, and the port that receives from it.
    ports: [Box<dyn Port>; 2],
    frames: Vec<Frame>,
    scratch: Box<[u8; MAX_FRAME_BYTES]>,
    pool: Pool,
    _devices: [Box<dyn Device>; 2],
}

impl NicPorts {
    fn open(names: [&str; 2], router: Mac) -> Result<Self> {
        let open = |name| Driver::Xdp.open(&Options::new(name));
        let mut devices = [open(names[0])?, open(names[1])?];
        let unicast = (0..GATEWAYS).map(|number| mac_of(gateway(number))).collect();
        devices[1].set_filter(&ReceiveFilter {
            unicast,
            all_multicast: true,
            ..ReceiveFilter::default()
        })?;
        let mut pool = Pool::for_worker(0, devices.iter().map(|device| &**device))?;
        let waker = Poller::new()?.waker();
        let ports =
            [devices[0].port(0, &mut pool, &waker)?, devices[1].port(0, &mut pool, &waker)?];
        wait_until("both links", PATIENCE, || Ok(devices.iter_mut().all(|it| it.link().up)))?;
        let (frames, scratch) = (Vec::with_capacity(BATCH), Box::new([0; MAX_FRAME_BYTES]));
        Ok(Self { router, ports, frames, scratch, pool, _devices: devices })
    }
}

impl Link for NicPorts {
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
        let Self { router, ports, frames, scratch, pool, .. } = self;
        frames.extend(starts.iter().map_while(|start| pool.copy(Traffic::whole(start, scratch))));
        frames.iter_mut().for_each(|frame| frame[..6].copy_from_slice(&router.0));
        frames.len() - ports[0].transmit(pool, frames)
    }

    fn receive(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
        let Self { ports, frames, pool, .. } = self;
        ports.iter_mut().for_each(|port| port.housekeeping(pool));
        ports[0].receive(pool, frames);
        pool.give_all(frames);
        ports[1].receive(pool, frames);
        frames.iter().for_each(|frame| each(frame, frame.len()));
        pool.give_all(frames)
    }

    fn reply(&mut self, frame: &[u8]) {
        self.frames.extend(self.pool.copy(frame));
        self.ports[1].transmit(&mut self.pool, &mut self.frames);
    }
}

pub fn run(plan: &Plan, names: [&str; 2], router: Mac) -> Result<CaseResults> {
    let Plan { table, schedule, .. } = plan;
    let mut results = CaseResults::new(
        "ports",
        format!("the router {router}, from {} to {}", names[0], names[1]),
    );
    let check = Check::routed(NextHops::any_gateway());
    let mut tester = Tester::new(NicPorts::open(names, router)?, Traffic::toward(table), check);
    tester.warm_up()?;

    let destinations = table.destinations(DESTINATIONS);
    let traffics =
        [Sizes::Large, Sizes::Mixed, Sizes::Small].map(|it| Traffic::to(&destinations, it));
    let labels = ["1500 bytes", "mixed", "64 bytes", "64 bytes with no loss"];
    let rates = schedule.run_rounds(results.name, &labels, |index| match traffics.get(index) {
        Some(traffic) => {
            tester.traffic = traffic.clone();
            tester.highest_rate(schedule.duration)
        }
        None => tester.no_loss_rate(schedule.duration),
    })?;
    results.add_each(&labels, "Mpps", &rates);

    let round = |_| latency::measure(&mut tester, LIGHT_LOAD * rates[2].median, schedule.duration);
    let rounds = (0..schedule.rounds).map(round).collect::<Result<Vec<_>>>()?;
    for (index, label) in ["latency, median", "latency, 99th percentile"].into_iter().enumerate() {
        results.add(label, "µs", Spread::of(rounds.iter().map(|round| round[index])));
    }
    results.notes.push(
        "latency is at a tenth of the highest rate, and includes this host's own latency".into(),
    );
    Ok(results)
}
