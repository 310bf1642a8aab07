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

use super::{Node, link::Link, mirror::Mirrors, opener::Opener, reload::Applied, signals::Signals};
use crate::{
    Config, Error,
    report::{Counters, Reload},
    worker::Crew,
};

/// How often links are read although no change was announced: some changes never are.
const LINK_CHECK: Duration = Duration::from_secs(1);
/// How long a device that has come back, and could not be opened, is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// A configuration to apply, and where the outcome goes.
pub(super) type Order = (Box<Config>, Sender<Result<Reload, Error>>);

pub(super) struct Manager {
    pub node: Node,
    pub crew: Crew,
    pub opener: Opener,
    pub applied: Applied,
    pub mirrors: Mirrors,
    /// Descriptors that become readable when a link may have changed.
    news: Vec<OwnedFd>,
    /// For each device that could not be opened again: why, and when to try next.
    failures: BTreeMap<InterfaceId, (String, Instant)>,
}

impl Manager {
    pub fn new(node: Node, crew: Crew, opener: Opener, applied: Applied) -> Self {
        let mirrors = Mirrors::new(&node);
        Self { node, crew, opener, applied, mirrors, news: Vec::new(), failures: BTreeMap::new() }
    }

    pub fn run(mut self, signals: Arc<Signals>, orders: Receiver<Order>, mut poller: Poller) {
        let Node { stack, life, clock, .. } = &self.node.twin();
        self.watch_devices();
        while life.is_running() {
            for (config, outcome) in orders.try_iter() {
                _ = outcome.send(self.reload(*config));
                self.opener.tidy();
                self.watch_devices();
            }
            // It fails only when the workers have ended, and then so does this loop.
            _ = self.follow_links();
            signals.write_log(stack);
            if signals.take_changed() {
                stack.connect_routes(clock.now());
                self.node.links.lock().iter_mut().for_each(|link| link.set_filter(stack));
                self.mirrors.refresh();
                if stack.is_ready() {
                    life.set_ready();
                }
            }
            poller.sleep_on(self.news.iter().map(AsFd::as_fd), Some(Instant::now() + LINK_CHECK));
        }
        // The workers do this as they say goodbye, unless all of them have failed.
        life.wait_for_workers();
        stack.close_sockets();
        signals.write_log(stack);
        let Counters { received, forwarded, delivered, dropped, queued, .. } = stack.counters();
        let dropped: u64 = dropped.values().sum();
        tracing::info!(
            "stopped; frames received: {received}, forwarded: {forwarded}, delivered: {delivered}, \
             dropped: {dropped}, still queued: {queued}"
        );
    }

    /// A device whose descriptor cannot be copied is still read every [`LINK_CHECK`].
    fn watch_devices(&mut self) {
        let mut links = self.node.links.lock();
        let copy = |link: &mut Link| link.device()?.changes().try_clone_to_owned().ok();
        self.news = links.iter_mut().filter_map(copy).collect();
    }

    /// Tells the engine of each link that has changed, lets go of deleted devices, and takes those
    /// that are back.
    fn follow_links(&mut self) -> Result<(), Error> {
        let (links, mut devices_changed) = (self.node.links.clone(), false);
        for link in links.lock().iter_mut() {
            if link.read_state() {
                self.node.stack.set_device(self.node.clock.now(), link.interface, link.setup());
            }
            if link.has_lost_its_device() {
                let name = &link.config.device;
                tracing::warn!("the device {name} is gone: waiting for one of that name");
                let ports = self.crew.detach(link.interface)?;
                self.crew.close(ports)?;
                link.close();
                devices_changed = true;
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

    /// Opens the device of a link that has none. Says whether that worked, or else logs why not.
    pub fn reopen(&mut self, link: &mut Link) -> Result<bool, Error> {
        let (interface, name) = (link.interface, link.config.device.clone());
        match self.open(interface, &link.config) {
            Ok((ports, new)) => {
                tracing::info!("the device {name} is back");
                self.failures.remove(&interface);
                *link = new;
                self.crew.attach(interface, ports)?;
                self.node.stack.set_device(self.node.clock.now(), interface, link.setup());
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
    ) -> Result<(crate::worker::Ports, Link), Error> {
        let mut link = self.opener.open(interface, config)?;
        let ports = self.crew.make_ports(link.device().expect("it has just been opened"))?;
        Ok((ports, link))
    }
}
