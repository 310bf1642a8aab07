//! Puts a node together from its configuration, and starts its threads.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{self, Duration},
};

use rand::{TryRngCore, rngs::OsRng};
use sixhop_drivers::{Device, Options, Pool, Sleeper, memif};
use sixhop_proto::{Pipeline, Setup, Stack, config::AddressMode};

use super::{
    Node,
    life::Life,
    links::{Link, Links},
    signals::Signals,
};
use crate::{
    Config, Driver, Error,
    clock::Clock,
    config::{DeviceConfig, Poll},
    identity::Identity,
    worker::Worker,
};

/// How often links are read although no change was announced: some changes never are.
const LINK_CHECK: Duration = Duration::from_secs(1);

pub(super) fn open_devices(config: &Config) -> Result<Vec<Box<dyn Device>>, Error> {
    let mut sockets = memif::Sockets::default();
    let open = |device: &DeviceConfig| {
        let options = Options {
            name: device.device.clone(),
            mtu: device.mtu.map(u32::from),
            workers: config.cores.len().max(1),
            busy_poll: config.poll == Poll::Busy,
            offloads: device.offloads,
        };
        let opened = match (&device.memif, device.driver) {
            (Some(settings), _) => sockets.open(&options, settings).map(|it| Box::new(it) as _),
            (None, Driver::Xdp) => sixhop_drivers::Driver::Xdp.open(&options),
            (None, _) => sixhop_drivers::Driver::Tap.open(&options),
        };
        opened.map_err(Error::device)
    };
    config.devices.iter().map(open).collect()
}

pub(super) fn start(config: Config, devices: Vec<Box<dyn Device>>) -> Result<Node, Error> {
    let Config {
        stack: mut settings,
        devices: device_configs,
        cores,
        poll,
        routes,
        route_read_time,
        neighbors,
        dns,
        forwards: _,
        socks: _,
    } = config;
    let cores: Vec<_> =
        if cores.is_empty() { vec![None] } else { cores.into_iter().map(Some).collect() };
    let identity = Identity::of_this_machine();
    let link = |(device, config)| Link::new(device, config, &identity);
    let mut links: Vec<_> = devices.into_iter().zip(device_configs).map(link).collect();

    let new_sleeper = || Sleeper::new().map_err(Error::failed("make an event descriptor"));
    let sleepers = cores.iter().map(|_| new_sleeper()).collect::<Result<Vec<_>, _>>()?;
    let manager = new_sleeper()?;
    let wakers: Vec<_> = sleepers.iter().map(Sleeper::waker).collect();
    let life = Arc::new(Life::new([&wakers[..], &[manager.waker()]].concat()));
    let signals = Arc::new(Signals::new(wakers, manager.waker()));

    settings.secret = settings.secret.or_else(|| identity.secret());
    if settings.secret.is_none()
        && settings.interfaces.iter().any(|it| it.address_mode == AddressMode::StablePrivacy)
    {
        tracing::warn!(
            "private addresses will change at each start, as the machine has no id: set secret_file"
        );
    }
    let mut seed = [0; 32];
    OsRng.try_fill_bytes(&mut seed).map_err(Error::failed("get random numbers"))?;
    let devices = links.iter().map(Link::setup).collect();
    let setup = Setup { devices, workers: cores.len(), seed, observer: signals.clone() };
    let clock = Clock::start();
    let stack = Arc::new(Stack::new(settings, setup, clock.now()));

    let loading = time::Instant::now();
    stack.add_routes(clock.now(), routes).map_err(Error::table)?;
    let route_load_time = route_read_time + loading.elapsed();

    let mut workers = Vec::new();
    for (number, sleeper) in sleepers.into_iter().enumerate() {
        let mut pool = Pool::for_worker(number, links.iter().map(|link| &*link.device))
            .map_err(Error::device)?;
        let ports =
            links.iter_mut().map(|link| link.device.port(number, &mut pool, &sleeper.waker()));
        let ports = ports.collect::<Result<_, _>>().map_err(Error::device)?;
        workers.push(Worker::new(
            Pipeline::new(stack.clone(), number),
            pool,
            ports,
            sleeper,
            clock,
            poll,
        ));
    }

    // From here on, dropping the node undoes everything.
    let links = Arc::new(Links::new(links));
    let node = Node {
        stack,
        links,
        life,
        clock,
        cores,
        route_load_time,
        dns,
        threads: Default::default(),
        gateways: Default::default(),
        stops_on_drop: true,
    };
    node.links.set_filters(&node.stack);
    let started = neighbors
        .into_iter()
        .try_for_each(|it| node.add_static_neighbor(it.interface, it.address, it.mac))
        .and_then(|()| spawn_workers(&node, &mut workers))
        .and_then(|()| spawn_manager(&node, signals, manager));
    // Workers that never started close their ports before the node closes the devices.
    drop(workers);
    started.map(|()| node)
}

fn spawn_workers(node: &Node, workers: &mut Vec<Worker>) -> Result<(), Error> {
    for (number, (mut worker, &core)) in workers.drain(..).zip(&node.cores).enumerate() {
        let (life, working) = (node.life.clone(), node.life.working());
        let (report, pinned) = crossbeam_channel::bounded(1);
        let thread = node.life.spawn(format!("sixhop-work-{number}"), move || {
            _ = report.send(core.map_or(Ok(()), sixhop_drivers::pin_to_core));
            worker.run(&life.over);
            worker.say_goodbye();
            drop(working);
            life.wait_for_workers();
            worker.drain();
            let lost = worker.close();
            if lost > 0 {
                tracing::warn!("worker {number} lost {lost} frames, which is a bug in sixhop");
            }
        })?;
        node.threads.lock().push(thread);
        pinned.recv().unwrap_or(Ok(())).map_err(|error| Error::Failed(error.to_string()))?;
    }
    Ok(())
}

/// The management thread follows the links, writes the log and notices when the node is ready.
fn spawn_manager(node: &Node, signals: Arc<Signals>, mut sleeper: Sleeper) -> Result<(), Error> {
    let (stack, links, life, clock) =
        (node.stack.clone(), node.links.clone(), node.life.clone(), node.clock);
    let changes = links.changes()?;
    let thread = node.life.spawn("sixhop-manage".into(), move || {
        while life.is_running() {
            links.follow(&stack, clock);
            signals.write_log(&stack);
            if signals.take_changed() {
                stack.connect_routes(clock.now());
                links.set_filters(&stack);
                if stack.is_ready() {
                    life.set_ready();
                }
            }
            sleeper
                .sleep_on(changes.iter().map(AsFd::as_fd), Some(time::Instant::now() + LINK_CHECK));
        }
        // The workers do this as they say goodbye, unless all of them have failed.
        life.wait_for_workers();
        stack.close_sockets();
        signals.write_log(&stack);
    })?;
    node.threads.lock().push(thread);
    Ok(())
}
