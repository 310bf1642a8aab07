//! A mirror's thread: it carries packets between the TUN and the engine, and keeps the two alike.

use std::{
    collections::BTreeSet,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use sixhop_drivers::{
    BATCH, CapabilityProfile, Poller,
    kernel::{Address, Tun},
};
use sixhop_proto::{KernelInterface, config::InterfaceId, wire::ipv6};

use super::Shared;
use crate::base::{Error, Task};

/// How often the kernel's side is read without cause. It does not announce every new group.
const CHECK: Duration = Duration::from_secs(1);
/// The least time between two readings, however much news there is.
const CHECK_PAUSE: Duration = Duration::from_millis(20);

/// A mirror's device, before it carries anything.
pub(super) struct Opened {
    name: String,
    tun: Tun,
    poller: Poller,
}

impl Opened {
    pub fn new(name: &str) -> Result<Self, Error> {
        let poller = Poller::new().map_err(Error::failed("make an event descriptor"))?;
        Ok(Self { name: name.into(), tun: Tun::create(name).map_err(Error::device)?, poller })
    }

    /// Mirrors `interface` until the task is dropped. Wake that when the interface has changed.
    pub fn start(self, shared: &Arc<Shared>, interface: InterfaceId) -> Result<Task, Error> {
        let Self { name, tun, mut poller } = self;
        let (waker, lifecycle, shared) = (poller.waker(), &shared.lifecycle, shared.clone());
        let first = TunRelay::new(&shared, interface, tun, &poller);
        Task::spawn(
            lifecycle,
            "sixhop-kernel",
            CapabilityProfile::KernelNetwork,
            waker,
            move |should_run| {
                let (mut next, mut failures) = (Some(first), FailureLog::default());
                while should_run() {
                    if let Some(relay) = next.take() {
                        if relay.run(&mut poller, should_run, &mut failures).is_err() {
                            tracing::warn!(
                                "the kernel interface {name} was deleted: creating it again"
                            );
                        }
                    } else if let Some(tun) = failures.unless_ok(Tun::create(&name)) {
                        next = Some(TunRelay::new(&shared, interface, tun, &poller));
                    } else {
                        poller.sleep_on([], Some(Instant::now() + CHECK));
                    }
                }
            },
        )
    }
}

/// Logs a failure once, and not at each new attempt.
#[derive(Default)]
struct FailureLog(Option<String>);

impl FailureLog {
    fn unless_ok<T>(&mut self, outcome: Result<T, sixhop_drivers::Error>) -> Option<T> {
        let failure = outcome.as_ref().err().map(ToString::to_string);
        if let Some(text) = failure.as_ref().filter(|_| failure != self.0) {
            tracing::warn!("{text}");
        }
        self.0 = failure;
        outcome.ok()
    }
}

struct TunRelay {
    shared: Arc<Shared>,
    interface: InterfaceId,
    tun: Tun,
    kernel_interface: KernelInterface,
    /// The addresses that we have given the kernel. Any others are the operator's business.
    given: BTreeSet<Address>,
}

impl TunRelay {
    fn new(shared: &Arc<Shared>, interface: InterfaceId, tun: Tun, poller: &Poller) -> Self {
        let waker = poller.waker();
        let kernel_interface =
            KernelInterface::new(shared.stack.transport().clone(), interface, move || waker.wake());
        shared.registry.set(interface, Some(tun.index()));
        Self { shared: shared.clone(), interface, tun, kernel_interface, given: BTreeSet::new() }
    }

    /// Fails if the device is deleted.
    fn run(
        mut self,
        poller: &mut Poller,
        should_run: &dyn Fn() -> bool,
        failures: &mut FailureLog,
    ) -> io::Result<()> {
        let mut buffer = vec![0; ipv6::HEADER + ipv6::MAX_PAYLOAD];
        let (mut due, mut earliest) = (Instant::now(), Instant::now());
        let mut changes_seen = self.shared.changes();
        while should_run() {
            let (is_busy, sent_nd_or_mld) = self.relay_batch(&mut buffer)?;
            let changes = self.shared.changes();
            let port_changed = std::mem::replace(&mut changes_seen, changes) != changes;
            if self.tun.take_news() || sent_nd_or_mld || port_changed {
                due = earliest;
            }
            if due <= Instant::now() {
                failures.unless_ok(self.synchronize());
                (due, earliest) = (Instant::now() + CHECK, Instant::now() + CHECK_PAUSE);
            }
            if !is_busy {
                poller.sleep_on(self.tun.descriptors(), Some(due));
            }
        }
        Ok(())
    }

    /// Moves a batch each way. Says whether more may wait, and whether the kernel sent ND or MLD.
    fn relay_batch(&self, buffer: &mut [u8]) -> io::Result<(bool, bool)> {
        let (mut up, mut down, mut withheld) = (0, 0, false);
        while up < BATCH
            && let Some(packet) = self.kernel_interface.receive()
        {
            up += 1;
            if self.tun.write(&packet).is_err() {
                self.kernel_interface.count_lost();
            }
        }
        while down < BATCH
            && let Some(packet) = self.tun.read(buffer)?
        {
            down += 1;
            withheld |= self.kernel_interface.send(packet);
        }
        Ok((up == BATCH || down == BATCH, withheld))
    }

    /// Gives the TUN the port's link and addresses, and the port the TUN's groups.
    fn synchronize(&mut self) -> Result<(), sixhop_drivers::Error> {
        let summary = self.shared.stack.summary(self.interface);
        // With a smaller MTU the kernel would forget all of the device's IPv6 settings.
        let mtu = summary.link.mtu.max(ipv6::MIN_MTU);
        let is_up = self.tun.set_link(mtu.into(), summary.link.up && !summary.disabled)?;
        let groups = if is_up { self.tun.groups()? } else { BTreeSet::new() };
        self.kernel_interface.set_groups(self.shared.clock.now(), groups);
        let address = |(it, preferred): (crate::InterfaceAddress, bool)| Address {
            address: it.address(),
            length: it.prefix().length(),
            preferred,
        };
        let wanted = self.kernel_interface.addresses().into_iter().map(address).filter(|_| is_up);
        self.set_addresses(wanted.collect())
    }

    fn set_addresses(&mut self, wanted: BTreeSet<Address>) -> Result<(), sixhop_drivers::Error> {
        let present = self.tun.addresses()?;
        let is_among = |all: &BTreeSet<Address>, it: Address| {
            [false, true].iter().any(|&preferred| all.contains(&Address { preferred, ..it }))
        };
        for &old in &present {
            if is_among(&self.given, old) && !is_among(&wanted, old) {
                self.tun.remove_address(old)?;
            }
        }
        self.given = wanted;
        self.given.difference(&present).try_for_each(|new| self.tun.add_address(*new))
    }
}

impl Drop for TunRelay {
    fn drop(&mut self) {
        self.shared.registry.set(self.interface, None);
    }
}
