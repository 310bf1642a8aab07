//! Builds a node from its configuration, and starts its threads.

use std::{sync::Arc, time};

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use rand::{TryRngCore, rngs::OsRng};
use sixhop_drivers::{CapabilityProfile, Poller, Pool};
use sixhop_proto::{
    DeviceSetup, Setup, Stack,
    config::{AddressMode, InterfaceId},
};

use super::{Node, NodeState, filter, hooks::Hooks, manager::Manager, reload::Applied};
use crate::{
    base::{Clock, Error, Lifecycle},
    config::Config,
    device::{self, DeviceSpec, OpenDevice, Opener},
    handle::Handle,
    kernel,
    state::StateStore,
    worker::{PortId, Worker, WorkerPool},
};

pub(super) fn start(mut config: Config) -> Result<Node, Error> {
    config.warnings().for_each(|warning| tracing::warn!("{warning}"));
    let worker_count = config.cores.len().max(1);
    let rules = filter::compile(&mut config, None, worker_count)?;
    let mut opener = Opener::new(&config);
    let ids: Vec<_> = (0..).map(InterfaceId).take(config.devices.len()).collect();
    let open = |(port, spec)| opener.open(port, spec);
    let specs = PortId::all().zip(DeviceSpec::all(&config, &ids));
    let mut devices = specs.map(open).collect::<Result<Vec<_>, _>>()?;
    let routes = std::mem::take(&mut config.routes);
    let kernel_interfaces = kernel::Plan::first(&config, &ids)?;
    let state_file = StateStore::locate(&config);
    let applied = Applied::new(config.clone());
    let Config { stack: mut settings, cores, poll, route_read_time, neighbors, dns, file, .. } =
        config;
    let cores: Vec<_> =
        if cores.is_empty() { vec![None] } else { cores.into_iter().map(Some).collect() };

    let new_poller = || Poller::new().map_err(Error::failed("make an event descriptor"));
    let pollers = cores.iter().map(|_| new_poller()).collect::<Result<Vec<_>, _>>()?;
    let manager_poller = new_poller()?;
    let wakers: Vec<_> = pollers.iter().map(Poller::waker).collect();
    let lifecycle = Arc::new(Lifecycle::new([&wakers[..], &[manager_poller.waker()]].concat()));
    let hooks = Arc::new(Hooks::new(wakers, manager_poller.waker()));

    settings.secret = settings.secret.or_else(|| opener.identity.secret());
    if settings.secret.is_none()
        && settings.interfaces.iter().any(|it| it.address_mode == AddressMode::StablePrivacy)
    {
        tracing::warn!(
            "private addresses will change at each start, as the host has no machine id: set secret_file"
        );
    }
    let mut seed = [0; 32];
    OsRng.try_fill_bytes(&mut seed).map_err(Error::failed("get random numbers"))?;
    let setup =
        Setup { devices: setups(&devices), workers: cores.len(), seed, hooks: hooks.clone() };
    let clock = Clock::start();
    let stack = Arc::new(Stack::new(settings, setup, clock.now()));

    filter::apply(&stack, rules, applied.config(), &ids);

    let loading = time::Instant::now();
    if route_read_time.as_secs() > 0 {
        tracing::info!("installing {} routes", routes.len());
    }
    stack.check_configured_routes(&routes).map_err(Error::table)?;
    stack.set_configured_routes(clock.now(), routes);
    let route_load_time = route_read_time + loading.elapsed();

    let map = Arc::new(device::port_map(&devices));
    let (mut workers, mut worker_pool) = (Vec::new(), WorkerPool::default());
    for (number, poller) in pollers.into_iter().enumerate() {
        let devices: Vec<_> = devices.iter_mut().filter_map(OpenDevice::device).collect();
        let mut pool =
            Pool::for_worker(number, devices.iter().map(|it| &**it)).map_err(Error::device)?;
        let ports = devices.into_iter().map(|it| it.port(number, &mut pool, &poller.waker()));
        let ports = ports.collect::<Result<_, _>>().map_err(Error::device)?;
        let pipeline = stack.pipeline(number);
        let mut worker = Worker::new(pipeline, pool, ports, map.clone(), poller, clock, poll);
        worker_pool.register(&mut worker);
        workers.push(worker);
    }
    devices.iter_mut().for_each(|device| device.reset_filter(&stack));

    // From here on, dropping the node undoes everything.
    let (reload_requests, request_queue) = crossbeam_channel::unbounded();
    let handle = Handle { stack, clock, dns: Arc::new(dns) };
    let state_problem = state_file.problem();
    let store = StateStore::restore(state_file, handle.clone());
    let devices = Mutex::new(devices);
    let state =
        Arc::new(NodeState { handle, lifecycle, devices, cores, route_load_time, state_problem });
    let node = Node {
        state: state.clone(),
        reload_requests,
        file: Mutex::new(file),
        threads: Default::default(),
        services: Default::default(),
    };
    let mut manager = Manager::new(state.clone(), worker_pool, opener, applied);
    let relays_started = manager.kernel_interfaces.apply(kernel_interfaces, &mut Vec::new());
    let (ports_open, ports_closed) = crossbeam_channel::bounded(0);
    let manage = move || {
        state.lifecycle.guard(|| manager.run(hooks, request_queue, manager_poller, store));
        // The thread that stops the node may have no privileges, so this thread restores the
        // devices.
        _ = ports_closed.recv();
        state.devices.lock().clear();
    };
    let started = neighbors
        .into_iter()
        .try_for_each(|it| node.handle().add_static_neighbor(it.interface, it.address, it.mac))
        .and(relays_started)
        .and_then(|()| spawn_workers(&node, &mut workers, ports_open))
        .and_then(|()| {
            node.state.lifecycle.spawn("sixhop-manage".into(), CapabilityProfile::Devices, manage)
        })
        .map(|thread| node.threads.lock().push(thread));
    // Workers that never started close their ports before the node closes the devices.
    drop(workers);
    started.map(|()| node)
}

/// Returns the link state of each interface, in the configuration's order.
fn setups(devices: &[OpenDevice]) -> Vec<DeviceSetup> {
    let mut setups = Vec::new();
    for device in devices {
        setups.extend(device.attachments().iter().map(|it| (it.position, device.setup(it))));
    }
    setups.sort_by_key(|(position, _)| *position);
    setups.into_iter().map(|(_, setup)| setup).collect()
}

/// Each worker keeps a copy of `ports_open` until it has closed its ports.
fn spawn_workers(
    node: &Node,
    workers: &mut Vec<Worker>,
    ports_open: Sender<()>,
) -> Result<(), Error> {
    for (number, (mut worker, &core)) in workers.drain(..).zip(&node.state.cores).enumerate() {
        let (lifecycle, working) = (node.state.lifecycle.clone(), node.state.lifecycle.working());
        let (report, pinned) = crossbeam_channel::bounded(1);
        let (name, ports_open) = (format!("sixhop-work-{number}"), ports_open.clone());
        let thread =
            node.state.lifecycle.spawn(name, CapabilityProfile::Unprivileged, move || {
                _ = report.send(core.map_or(Ok(()), sixhop_drivers::pin_to_core));
                worker.run(&lifecycle.over);
                worker.shut_down();
                drop(working);
                lifecycle.wait_for_workers();
                worker.drain();
                let lost = worker.close();
                drop(ports_open);
                if lost > 0 {
                    tracing::warn!("worker {number} lost {lost} frames, which is a bug in sixhop");
                }
            })?;
        node.threads.lock().push(thread);
        pinned.recv().unwrap_or(Ok(())).map_err(|error| Error::Failed(error.to_string()))?;
    }
    Ok(())
}
