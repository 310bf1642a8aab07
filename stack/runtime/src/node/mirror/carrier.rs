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

use super::{Surroundings, task::Task};
use crate::Error;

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
    pub fn start(self, around: &Arc<Surroundings>, interface: InterfaceId) -> Result<Task, Error> {
        let Self { name, tun, mut poller } = self;
        let (waker, shared) = (poller.waker(), around.clone());
        let first = Carrier::new(around, interface, tun, &poller);
        Task::spawn(
            &around.life,
            "sixhop-mirror",
            CapabilityProfile::KernelNetwork,
            waker,
            move |is_wanted| {
                let (mut next, mut complaint) = (Some(first), Complaint::default());
                while is_wanted() {
                    if let Some(carrier) = next.take() {
                        if carrier.run(&mut poller, is_wanted, &mut complaint).is_err() {
                            tracing::warn!("the mirror {name} was deleted: making it anew");
                        }
                    } else if let Some(tun) = complaint.unless_ok(Tun::create(&name)) {
                        next = Some(Carrier::new(&shared, interface, tun, &poller));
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
struct Complaint(Option<String>);

impl Complaint {
    fn unless_ok<T>(&mut self, outcome: Result<T, sixhop_drivers::Error>) -> Option<T> {
        let failure = outcome.as_ref().err().map(ToString::to_string);
        if let Some(text) = failure.as_ref().filter(|_| failure != self.0) {
            tracing::warn!("{text}");
        }
        self.0 = failure;
        outcome.ok()
    }
}

struct Carrier {
    around: Arc<Surroundings>,
    interface: InterfaceId,
    tun: Tun,
    mirror: KernelInterface,
    /// The addresses that we have given the kernel. Any others are the operator's business.
    given: BTreeSet<Address>,
}

impl Carrier {
    fn new(around: &Arc<Surroundings>, interface: InterfaceId, tun: Tun, poller: &Poller) -> Self {
        let waker = poller.waker();
        let mirror = KernelInterface::new(around.stack.clone(), interface, move || waker.wake());
        around.roster.set(interface, Some(tun.index()));
        Self { around: around.clone(), interface, tun, mirror, given: BTreeSet::new() }
    }

    /// Fails if the device is deleted.
    fn run(
        mut self,
        poller: &mut Poller,
        is_wanted: &dyn Fn() -> bool,
        complaint: &mut Complaint,
    ) -> io::Result<()> {
        let mut buffer = vec![0; ipv6::HEADER + ipv6::MAX_PAYLOAD];
        let (mut due, mut earliest) = (Instant::now(), Instant::now());
        let mut changes_seen = self.around.changes();
        while is_wanted() {
            let (is_busy, spoke_of_groups) = self.carry(&mut buffer)?;
            let changes = self.around.changes();
            let port_changed = std::mem::replace(&mut changes_seen, changes) != changes;
            if self.tun.take_news() || spoke_of_groups || port_changed {
                due = earliest;
            }
            if due <= Instant::now() {
                complaint.unless_ok(self.align());
                (due, earliest) = (Instant::now() + CHECK, Instant::now() + CHECK_PAUSE);
            }
            if !is_busy {
                poller.sleep_on(self.tun.descriptors(), Some(due));
            }
        }
        Ok(())
    }

    /// Moves a batch each way. Says whether more may wait, and whether the kernel sent ND or MLD.
    fn carry(&self, buffer: &mut [u8]) -> io::Result<(bool, bool)> {
        let (mut up, mut down, mut withheld) = (0, 0, false);
        while up < BATCH
            && let Some(packet) = self.mirror.receive()
        {
            up += 1;
            if self.tun.write(&packet).is_err() {
                self.mirror.count_lost();
            }
        }
        while down < BATCH
            && let Some(packet) = self.tun.read(buffer)?
        {
            down += 1;
            withheld |= self.mirror.send(packet);
        }
        Ok((up == BATCH || down == BATCH, withheld))
    }

    /// Gives the TUN the port's link and addresses, and the port the TUN's groups.
    fn align(&mut self) -> Result<(), sixhop_drivers::Error> {
        let summary = self.around.stack.summary(self.interface);
        // With a smaller MTU the kernel would forget all of the device's IPv6 settings.
        let mtu = summary.link.mtu.max(ipv6::MIN_MTU);
        let is_up = self.tun.set_link(mtu.into(), summary.link.up && !summary.disabled)?;
        let groups = if is_up { self.tun.groups()? } else { BTreeSet::new() };
        self.mirror.set_groups(self.around.clock.now(), groups);
        let address = |(it, preferred): (crate::InterfaceAddress, bool)| Address {
            address: it.address(),
            length: it.prefix().length(),
            preferred,
        };
        let wanted = self.mirror.addresses().into_iter().map(address).filter(|_| is_up);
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

impl Drop for Carrier {
    fn drop(&mut self) {
        self.around.roster.set(self.interface, None);
    }
}
