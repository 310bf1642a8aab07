//! The thread that serves all kernel interfaces. Its work for an event does not depend on how many
//! there are.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use sixhop_drivers::{
    CapabilityProfile, Poller, Waker,
    kernel::{Tun, TunControl, TunEvent, TunMonitor},
};
use sixhop_proto::{config::InterfaceId, wire::ipv6};

use super::{Shared, relay::TunRelay};
use crate::base::{Error, Task};

/// The interval at which a device is synchronized without an event, because the kernel does not
/// announce every new multicast group.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// With many devices, that interval grows so that the checks are on average this far apart.
const CHECK_SPACING: Duration = Duration::from_millis(10);
/// The minimum time between two synchronizations of one device, however many events there are.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
/// The most devices that are synchronized before packets are relayed again.
const CHECKS_AT_ONCE: usize = 8;
/// The number of threads that delete devices when many go at once.
const DELETING_THREADS: usize = 32;

enum Event {
    /// A worker has queued packets for the kernel.
    Packets(InterfaceId),
    /// The interface's addresses or link state may have changed.
    Changed(InterfaceId),
}

#[derive(Clone)]
struct EventSender(Sender<Event>, Waker);

impl EventSender {
    fn send(&self, event: Event) {
        _ = self.0.send(event);
        self.1.wake();
    }
}

/// The running thread. Dropping it ends the thread and deletes the devices.
pub(super) struct RelayThread {
    _task: Task,
    relays: Arc<Mutex<Relays>>,
    events: EventSender,
}

impl RelayThread {
    pub fn start(shared: &Arc<Shared>, control: TunControl) -> Result<Self, Error> {
        let mut poller = Poller::new().map_err(Error::failed("make an event descriptor"))?;
        let monitor = TunMonitor::new().map_err(Error::failed("monitor the kernel interfaces"))?;
        let (monitor, (sender, receiver)) = (Arc::new(monitor), crossbeam_channel::unbounded());
        let (events, waker) = (EventSender(sender, poller.waker()), poller.waker());
        let relays = Arc::new(Mutex::new(Relays {
            shared: shared.clone(),
            control,
            monitor: monitor.clone(),
            events: events.clone(),
            entries: BTreeMap::new(),
            by_link: HashMap::new(),
            checks: BTreeSet::new(),
        }));
        let (served, profile) = (relays.clone(), CapabilityProfile::KernelNetwork);
        let run = move |should_run: &dyn Fn() -> bool| {
            let mut buffer = vec![0; ipv6::HEADER + ipv6::MAX_PAYLOAD];
            while should_run() {
                let next_check = served.lock().turn(&receiver, &mut buffer);
                poller.sleep_on(monitor.descriptors(), next_check);
            }
        };
        let task = Task::spawn(&shared.lifecycle, "sixhop-kernel", profile, waker, run)?;
        Ok(Self { _task: task, relays, events })
    }

    /// Makes `tun`, whose name is `name`, the kernel interface of `interface`.
    pub fn add(&self, interface: InterfaceId, name: String, tun: Tun) -> Result<(), Error> {
        let (mut relays, now) = (self.relays.lock(), Instant::now());
        let has_packets = Arc::default();
        let entry =
            Entry { name, relay: None, has_packets, due: now, earliest: now, failure: None };
        relays.entries.insert(interface, entry);
        relays.schedule(interface, now);
        self.events.1.wake();
        relays.attach(interface, tun).map_err(Error::failed("monitor a kernel interface"))
    }

    /// Deletes the kernel interfaces of `interfaces`.
    pub fn remove(&self, interfaces: impl Iterator<Item = InterfaceId>) {
        let mut relays = self.relays.lock();
        let removed = interfaces.filter_map(|interface| relays.remove(interface)).collect();
        drop(relays);
        delete(removed);
    }

    /// Has the kernel interface of `interface` synchronized soon.
    pub fn refresh(&self, interface: InterfaceId) {
        self.events.send(Event::Changed(interface));
    }
}

/// The state of the thread, which the management thread also changes.
struct Relays {
    shared: Arc<Shared>,
    control: TunControl,
    monitor: Arc<TunMonitor>,
    events: EventSender,
    entries: BTreeMap<InterfaceId, Entry>,
    /// The interface of each device, by the kernel's interface index.
    by_link: HashMap<u32, InterfaceId>,
    /// When each device is next synchronized.
    checks: BTreeSet<(Instant, InterfaceId)>,
}

struct Entry {
    name: String,
    /// `None` from the time that someone deletes the device until it has been created again.
    relay: Option<TunRelay>,
    /// Whether an [`Event::Packets`] is in the channel.
    has_packets: Arc<AtomicBool>,
    /// When the next synchronization is scheduled, and the earliest time that it could be.
    due: Instant,
    earliest: Instant,
    /// The last error, which is not logged again.
    failure: Option<String>,
}

impl Relays {
    /// Handles the waiting events, and returns when the next synchronization is due.
    fn turn(&mut self, events: &Receiver<Event>, buffer: &mut [u8]) -> Option<Instant> {
        let (mut ready, mut changed) = (BTreeSet::new(), BTreeSet::new());
        for event in events.try_iter().take(events.len()) {
            match event {
                Event::Packets(interface) => ready.insert(interface),
                Event::Changed(interface) => changed.insert(interface),
            };
        }
        self.monitor.take_events(|event| match event {
            TunEvent::Readable(link) => ready.extend(self.by_link.get(&link)),
            TunEvent::Changed(link) => changed.extend(self.by_link.get(&link)),
            TunEvent::Overrun => changed.extend(self.entries.keys()),
        });
        ready.into_iter().for_each(|interface| self.relay(interface, buffer));
        changed.into_iter().for_each(|interface| self.check_soon(interface));
        for _ in 0..CHECKS_AT_ONCE {
            match self.checks.first() {
                Some(&(due, interface)) if due <= Instant::now() => self.check(interface),
                _ => break,
            }
        }
        self.checks.first().map(|(due, _)| *due)
    }

    fn relay(&mut self, interface: InterfaceId, buffer: &mut [u8]) {
        let Some(entry) = self.entries.get_mut(&interface) else { return };
        entry.has_packets.store(false, Ordering::SeqCst);
        let Some(relay) = &entry.relay else { return };
        let Ok(relayed) = relay.relay_batch(buffer) else {
            tracing::warn!("the kernel interface {} was deleted: creating it again", entry.name);
            self.by_link.remove(&relay.tun.index());
            entry.relay = None;
            return self.check_soon(interface);
        };
        if relayed.has_more && !entry.has_packets.swap(true, Ordering::SeqCst) {
            self.events.send(Event::Packets(interface));
        }
        if relayed.saw_nd_or_mld {
            self.check_soon(interface);
        }
    }

    fn attach(&mut self, interface: InterfaceId, tun: Tun) -> std::io::Result<()> {
        self.monitor.add(&tun)?;
        self.by_link.insert(tun.index(), interface);
        let entry = self.entries.get_mut(&interface).expect("the entry is made first");
        let (has_packets, events) = (entry.has_packets.clone(), self.events.clone());
        let wake = move || {
            if !has_packets.swap(true, Ordering::SeqCst) {
                events.send(Event::Packets(interface));
            }
        };
        entry.relay = Some(TunRelay::new(&self.shared, interface, tun, wake));
        Ok(())
    }

    fn remove(&mut self, interface: InterfaceId) -> Option<TunRelay> {
        let entry = self.entries.remove(&interface)?;
        self.checks.remove(&(entry.due, interface));
        entry.relay.inspect(|relay| _ = self.by_link.remove(&relay.tun.index()))
    }

    fn schedule(&mut self, interface: InterfaceId, due: Instant) {
        let entry = self.entries.get_mut(&interface).expect("the caller has looked it up");
        self.checks.remove(&(std::mem::replace(&mut entry.due, due), interface));
        self.checks.insert((due, interface));
    }

    fn check_soon(&mut self, interface: InterfaceId) {
        if let Some(entry) = self.entries.get(&interface) {
            self.schedule(interface, entry.earliest);
        }
    }

    fn check(&mut self, interface: InterfaceId) {
        let failure = self.synchronize(interface).err().map(|error| error.to_string());
        let interval = CHECK_INTERVAL.max(CHECK_SPACING * self.entries.len() as u32);
        let entry = self.entries.get_mut(&interface).expect("a check has an entry");
        if let Some(text) = failure.as_ref().filter(|_| failure != entry.failure) {
            tracing::warn!("{text}");
        }
        (entry.failure, entry.earliest) = (failure, Instant::now() + MIN_INTERVAL);
        self.schedule(interface, Instant::now() + interval);
    }

    /// Creates the device again if it was deleted, and synchronizes it.
    fn synchronize(&mut self, interface: InterfaceId) -> Result<(), Box<dyn std::error::Error>> {
        if let Entry { name, relay: None, .. } = &self.entries[&interface] {
            self.attach(interface, Tun::create(name, &self.control)?)?;
        }
        let relay = self.entries.get_mut(&interface).and_then(|entry| entry.relay.as_mut());
        match relay.map_or(Ok(()), TunRelay::synchronize) {
            // The next read reports the deletion, and has the device created again.
            Err(sixhop_drivers::Error::Missing { .. }) => Ok(()),
            result => Ok(result?),
        }
    }
}

impl Drop for Relays {
    fn drop(&mut self) {
        delete(std::mem::take(&mut self.entries).into_values().filter_map(|it| it.relay).collect());
    }
}

/// Deletes devices. The kernel waits for an RCU grace period for each, so many are deleted in
/// parallel.
fn delete(mut relays: Vec<TunRelay>) {
    let share = relays.len().div_ceil(DELETING_THREADS).max(4);
    std::thread::scope(|scope| {
        while relays.len() > share {
            let part = relays.split_off(relays.len() - share);
            // If the thread cannot start, its closure is dropped here, with the same effect.
            _ = std::thread::Builder::new().spawn_scoped(scope, move || drop(part));
        }
        drop(relays);
    });
}
