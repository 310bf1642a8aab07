//! The management thread. It monitors the devices, applies reloads, writes the log, and detects when
//! the node is ready.

use std::{
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::Poller;

use super::{NodeState, hooks::Hooks, reload::Applied};
use crate::{
    base::Error,
    config::Config,
    device::{DeviceSpec, OpenDevice, Opener},
    handle::Handle,
    kernel::KernelInterfaces,
    report::{Counters, Reload},
    state::StateStore,
    worker::{PortId, Ports, WorkerPool},
};

/// How often the link states are read without a notification. The kernel omits some notifications.
const LINK_CHECK: Duration = Duration::from_secs(1);
/// The interval between attempts to open a device that has reappeared.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// A configuration to apply, and the channel for the result.
pub(super) type ReloadRequest = (Box<Config>, Sender<Result<Reload, Error>>);

/// The state of the management thread.
pub(super) struct Manager {
    pub node: Arc<NodeState>,
    pub worker_pool: WorkerPool,
    pub opener: Opener,
    pub applied: Applied,
    pub kernel_interfaces: KernelInterfaces,
    /// Descriptors that become readable when a link may have changed.
    link_monitors: Vec<OwnedFd>,
}

impl Manager {
    pub fn new(
        node: Arc<NodeState>,
        worker_pool: WorkerPool,
        opener: Opener,
        applied: Applied,
    ) -> Self {
        let kernel_interfaces = KernelInterfaces::new(&node.handle, node.lifecycle.clone());
        Self { node, worker_pool, opener, applied, kernel_interfaces, link_monitors: Vec::new() }
    }

    pub fn run(
        mut self,
        hooks: Arc<Hooks>,
        reload_requests: Receiver<ReloadRequest>,
        mut poller: Poller,
        mut store: StateStore,
    ) {
        let NodeState { handle: Handle { stack, clock, .. }, lifecycle, .. } = &*self.node.clone();
        self.update_link_monitors();
        while lifecycle.is_running() {
            for (config, result) in reload_requests.try_iter() {
                _ = result.send(self.reload(*config));
                self.opener.close_unused_sockets();
                self.update_link_monitors();
                hooks.write_log(stack);
            }
            // This fails only when the workers have ended, and then the loop ends too.
            _ = self.check_devices();
            hooks.write_log(stack);
            if hooks.take_changed() || stack.edge_deadline() <= clock.now() {
                self.apply_interface_changes();
            }
            store.save_changes(lifecycle);
            let pause = self.node.handle.expire_routes().min(LINK_CHECK);
            let pause = pause.min(stack.edge_deadline() - clock.now());
            let monitors = self.link_monitors.iter().map(AsFd::as_fd);
            poller.sleep_on(monitors, Some(Instant::now() + pause));
        }
        // The workers close the sockets when they shut down, unless all of them have panicked.
        lifecycle.wait_for_workers();
        stack.transport().close_sockets();
        stack.reconcile_interfaces(clock.now());
        store.close(lifecycle);
        hooks.write_log(stack);
        let Counters { received, forwarded, delivered, dropped, queued, .. } = stack.counters();
        let dropped: u64 = dropped.values().sum();
        tracing::info!(
            "stopped; frames received: {received}, forwarded: {forwarded}, delivered: {delivered}, \
             dropped: {dropped}, still queued: {queued}"
        );
    }

    /// Updates the routes, receive filters and kernel interfaces of the interfaces whose addresses,
    /// groups or link states have changed.
    fn apply_interface_changes(&mut self) {
        let NodeState { handle: Handle { stack, clock, .. }, lifecycle, devices, .. } = &*self.node;
        let changed = stack.take_changed_interfaces();
        stack.reconcile_interfaces(clock.now());
        devices.lock().iter_mut().for_each(|device| device.update_filter(stack, &changed));
        self.kernel_interfaces.refresh(&changed);
        if lifecycle.is_starting() && stack.is_ready() {
            lifecycle.set_ready();
        }
    }

    /// A device whose descriptor cannot be duplicated is still read every [`LINK_CHECK`].
    fn update_link_monitors(&mut self) {
        let duplicate = |it: &mut OpenDevice| it.device()?.changes().try_clone_to_owned().ok();
        self.link_monitors = self.node.devices.lock().iter_mut().filter_map(duplicate).collect();
    }

    /// Passes link changes to the interfaces, repairs devices, closes deleted devices, and opens
    /// those that have reappeared.
    fn check_devices(&mut self) -> Result<(), Error> {
        let (node, mut opened_or_closed) = (self.node.clone(), false);
        for device in node.devices.lock().iter_mut() {
            if device.read_state() {
                device.update_interfaces(&node.handle);
            }
            if device.is_deleted() {
                let name = &device.config.device;
                tracing::warn!("the device {name} is gone: waiting for one of that name");
                self.worker_pool.close(device.port)?;
                device.close();
                opened_or_closed = true;
            }
            if device.device().is_some_and(|it| it.needs_repair()) {
                self.repair(device)?;
            }
            if device.device().is_none()
                && device.failure.as_ref().is_none_or(|(_, retry)| *retry <= Instant::now())
                && sixhop_drivers::exists(&device.config.device)
            {
                opened_or_closed |= self.reopen(device)?;
            }
        }
        if opened_or_closed {
            self.update_link_monitors();
        }
        Ok(())
    }

    /// Closes a device's ports, lets the device adapt to its new state, and creates new ports.
    fn repair(&mut self, open: &mut OpenDevice) -> Result<(), Error> {
        let port = open.port;
        self.worker_pool.close(port)?;
        let device = open.device().expect("only an open device needs repair");
        let repaired = device.repair().map_err(Error::device);
        match repaired.and_then(|()| self.worker_pool.make_ports(device)) {
            Ok(ports) => self.worker_pool.attach(port, ports)?,
            Err(error) => tracing::warn!("{error}"),
        }
        open.read_state();
        open.update_interfaces(&self.node.handle);
        Ok(())
    }

    /// Opens a device that was deleted. Returns whether that worked, and otherwise logs the cause.
    pub fn reopen(&mut self, device: &mut OpenDevice) -> Result<bool, Error> {
        let name = device.config.device.clone();
        match self.open(device.port, device.spec()) {
            Ok((ports, new)) => {
                tracing::info!("the device {name} is back");
                *device = new;
                self.worker_pool.attach(device.port, ports)?;
                device.reset_filter(&self.node.handle.stack);
                device.update_interfaces(&self.node.handle);
                Ok(true)
            }
            Err(error) => {
                let earlier =
                    device.failure.replace((error.to_string(), Instant::now() + RETRY_AFTER));
                if earlier.is_none_or(|(cause, _)| cause != error.to_string()) {
                    tracing::warn!("cannot use {name} again yet: {error}");
                }
                Ok(false)
            }
        }
    }

    /// Opens a device and creates its ports. The ports come first in the result, because they must
    /// be dropped before the device.
    pub fn open(&mut self, port: PortId, spec: DeviceSpec) -> Result<(Ports, OpenDevice), Error> {
        let mut device = self.opener.open(port, spec)?;
        let ports =
            self.worker_pool.make_ports(device.device().expect("it has just been opened"))?;
        Ok((ports, device))
    }
}
