//! The management thread: it follows the devices, reloads, writes the log, and notices when the
//! node is ready.

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::Poller;
use sixhop_proto::config::InterfaceId;

use super::{NodeState, hooks::Hooks, reload::Applied};
use crate::{
    base::Error,
    config::Config,
    device::{OpenDevice, Opener},
    handle::Handle,
    kernel::KernelInterfaces,
    report::{Counters, Reload},
    worker::WorkerPool,
};

/// How often links are read although no change was announced: some changes never are.
const LINK_CHECK: Duration = Duration::from_secs(1);
/// How long a device that has come back, and could not be opened, is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// A configuration to apply, and where the outcome goes.
pub(super) type ReloadRequest = (Box<Config>, Sender<Result<Reload, Error>>);

pub(super) struct Manager {
    pub node: Arc<NodeState>,
    pub worker_pool: WorkerPool,
    pub opener: Opener,
    pub applied: Applied,
    pub kernel_interfaces: KernelInterfaces,
    /// Descriptors that become readable when a link may have changed.
    link_monitors: Vec<OwnedFd>,
    /// For each device that could not be opened again: why, and when to try next.
    failures: BTreeMap<InterfaceId, (String, Instant)>,
}

impl Manager {
    pub fn new(
        node: Arc<NodeState>,
        worker_pool: WorkerPool,
        opener: Opener,
        applied: Applied,
    ) -> Self {
        let kernel_interfaces = KernelInterfaces::new(&node.handle, node.lifecycle.clone());
        Self {
            node,
            worker_pool,
            opener,
            applied,
            kernel_interfaces,
            link_monitors: Vec::new(),
            failures: BTreeMap::new(),
        }
    }

    pub fn run(
        mut self,
        hooks: Arc<Hooks>,
        reload_requests: Receiver<ReloadRequest>,
        mut poller: Poller,
    ) {
        let NodeState { handle: Handle { stack, clock, .. }, lifecycle, .. } = &*self.node.clone();
        self.watch_devices();
        while lifecycle.is_running() {
            for (config, outcome) in reload_requests.try_iter() {
                _ = outcome.send(self.reload(*config));
                self.opener.close_unused_sockets();
                self.watch_devices();
            }
            // It fails only when the workers have ended, and then so does this loop.
            _ = self.follow_links();
            hooks.write_log(stack);
            if hooks.take_changed() {
                stack.connect_routes(clock.now());
                self.node.devices.lock().iter_mut().for_each(|link| link.set_filter(stack));
                self.kernel_interfaces.refresh();
                if stack.is_ready() {
                    lifecycle.set_ready();
                }
            }
            let pause = self.node.handle.expire_routes().min(LINK_CHECK);
            poller
                .sleep_on(self.link_monitors.iter().map(AsFd::as_fd), Some(Instant::now() + pause));
        }
        // The workers do this as they say goodbye, unless all of them have failed.
        lifecycle.wait_for_workers();
        stack.transport().close_sockets();
        hooks.write_log(stack);
        let Counters { received, forwarded, delivered, dropped, queued, .. } = stack.counters();
        let dropped: u64 = dropped.values().sum();
        tracing::info!(
            "stopped; frames received: {received}, forwarded: {forwarded}, delivered: {delivered}, \
             dropped: {dropped}, still queued: {queued}"
        );
    }

    /// A device whose descriptor cannot be copied is still read every [`LINK_CHECK`].
    fn watch_devices(&mut self) {
        let mut links = self.node.devices.lock();
        let copy = |link: &mut OpenDevice| link.device()?.changes().try_clone_to_owned().ok();
        self.link_monitors = links.iter_mut().filter_map(copy).collect();
    }

    /// Tells the engine of each link that has changed, lets go of deleted devices, and takes those
    /// that are back.
    fn follow_links(&mut self) -> Result<(), Error> {
        let (node, mut devices_changed) = (self.node.clone(), false);
        for link in node.devices.lock().iter_mut() {
            if link.read_state() {
                self.node.handle.stack.set_device(
                    self.node.handle.clock.now(),
                    link.interface,
                    link.setup(),
                );
            }
            if link.has_lost_its_device() {
                let name = &link.config.device;
                tracing::warn!("the device {name} is gone: waiting for one of that name");
                let ports = self.worker_pool.detach(link.interface)?;
                self.worker_pool.close(ports)?;
                link.close();
                devices_changed = true;
            }
            if link.device().is_some_and(|device| device.needs_repair()) {
                self.repair(link)?;
            }
            let is_due = |it| self.failures.get(it).is_none_or(|(_, at)| *at <= Instant::now());
            if link.device().is_none()
                && is_due(&link.interface)
                && sixhop_drivers::exists(&link.config.device)
            {
                devices_changed |= self.reopen(link)?;
            }
        }
        if devices_changed {
            self.watch_devices();
        }
        Ok(())
    }

    /// Closes a device's ports, lets the device adapt to its new state, and makes new ports.
    fn repair(&mut self, link: &mut OpenDevice) -> Result<(), Error> {
        let ports = self.worker_pool.detach(link.interface)?;
        self.worker_pool.close(ports)?;
        let device = link.device().expect("only an open device needs repair");
        let repaired = device.repair().map_err(Error::device);
        match repaired.and_then(|()| self.worker_pool.make_ports(device)) {
            Ok(ports) => self.worker_pool.attach(link.interface, ports)?,
            Err(error) => tracing::warn!("{error}"),
        }
        link.read_state();
        let Handle { stack, clock, .. } = &self.node.handle;
        stack.set_device(clock.now(), link.interface, link.setup());
        Ok(())
    }

    /// Opens the device of a link that has none. Says whether that worked, or else logs why not.
    pub fn reopen(&mut self, link: &mut OpenDevice) -> Result<bool, Error> {
        let (interface, name) = (link.interface, link.config.device.clone());
        match self.open(interface, &link.config) {
            Ok((ports, new)) => {
                tracing::info!("the device {name} is back");
                self.failures.remove(&interface);
                *link = new;
                self.worker_pool.attach(interface, ports)?;
                self.node.handle.stack.set_device(
                    self.node.handle.clock.now(),
                    interface,
                    link.setup(),
                );
                Ok(true)
            }
            Err(error) => {
                let failure = (error.to_string(), Instant::now() + RETRY_AFTER);
                let earlier = self.failures.insert(interface, failure);
                if earlier.is_none_or(|(cause, _)| cause != error.to_string()) {
                    tracing::warn!("cannot use {name} again yet: {error}");
                }
                Ok(false)
            }
        }
    }

    /// Opens a device and makes its ports. They come first, as they must be dropped first.
    pub fn open(
        &mut self,
        interface: InterfaceId,
        config: &crate::config::DeviceConfig,
    ) -> Result<(crate::worker::Ports, OpenDevice), Error> {
        let mut link = self.opener.open(interface, config)?;
        let ports = self.worker_pool.make_ports(link.device().expect("it has just been opened"))?;
        Ok((ports, link))
    }
}
