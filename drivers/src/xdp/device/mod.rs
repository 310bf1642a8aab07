//! The management thread's side of an AF_XDP device.
//!
//! Nothing about a device is assumed to last. Each time its link is read, its MTU, queues, offloads
//! and counters are checked again, and a change is handled on the spot or by a repair.

mod health;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::health::Repair;
use super::attachment::{
    self, Attachment, Constraints, Refusal, SEE_KERNEL_LOG, ZERO_COPY, check_mtu,
};
use super::datapath::{Losses, has_preferred_busy_polling};
use super::nic::{AddressFilter, feature};
use super::program::Maps;
use super::queues::{Queues, Shape, allocated_queues};
use super::takeover::{BUSY_DEFERRAL, Takeover};
use super::warnings::{Topic, Warnings};
use super::watchdog::Watchdog;
use crate::base::error::Context;
use crate::netlink::{Link, LinkMonitor, Locator, Netlink};
use crate::{
    Device, Error, LinkState, Mode, Needs, Options, Pool, Port, ReceiveFilter, Statistics, Waker,
    Warning, XdpMode,
};

/// The time from a failed repair to the next attempt.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// A kernel device whose IPv6 is served through AF_XDP.
pub(crate) struct Xdp {
    options: Options,
    constraints: Constraints,
    maps: Arc<Maps>,
    queues: Queues,
    /// `None` after a failed repair. It is dropped before `takeover`, because drivers refuse some of
    /// the original settings while a program is attached.
    attachment: Option<Attachment>,
    address_filter: AddressFilter,
    takeover: Takeover,
    filter: ReceiveFilter,
    notifications: LinkMonitor,
    /// The link as it was last read.
    link: Link,
    state: LinkState,
    /// vmxnet3 forgets its XDP program whenever it resets its rings.
    forgets_program: bool,
    /// The number of receive queues on which the program has seen frames.
    queues_seen: usize,
    /// The watchdog and the time of its last sample, once all ports have been made.
    watchdog: Option<(Watchdog, Instant)>,
    warnings: Warnings,
    /// What earlier generations of sockets lost.
    earlier_losses: Losses,
    /// What the NIC has dropped since the device was opened.
    nic_dropped: u64,
    repair: Option<Repair>,
    /// An MTU that can be set only while no program is attached.
    pending_mtu: Option<u32>,
    /// When the last repair failed, if it did.
    failed: Option<Instant>,
    last_stall_repair: Option<Instant>,
}

impl Xdp {
    pub fn open(options: &Options) -> Result<Self, Error> {
        let lacks_busy_polling = options.busy_poll && !has_preferred_busy_polling();
        let options =
            &Options { busy_poll: options.busy_poll && !lacks_busy_polling, ..options.clone() };
        let name = &options.name;
        let mut netlink = Netlink::new().context(name, "open a netlink socket")?;
        let notifications = LinkMonitor::new().context(name, "follow the link's state")?;
        let link = netlink.link(Locator::Name(name)).context(name, "read the link's state")?;
        if link.hardware != libc::ARPHRD_ETHER {
            let reason = "it is not an Ethernet device: choose one from `ip link`".into();
            return Err(Error::Unsuitable { device: name.clone(), reason });
        }
        check_mtu(name, options.mtu.unwrap_or(link.mtu))?;
        // These two fail without the capabilities, before anything on the device has been changed.
        let address_filter =
            AddressFilter::open(link.index).context(name, "open a packet socket")?;
        let maps = Maps::new(allocated_queues(&link).receive).context(name, "create a BPF map")?;
        maps.select(options.untagged, &[]).context(name, "write to a BPF map")?;
        let maps = Arc::new(maps);

        let mut takeover = Takeover::new(options, netlink, link.index)?;
        let constraints = Constraints { mode: options.xdp_mode, ..Constraints::default() };
        let attachment = attachment::attach(&mut takeover, &maps, &constraints)?;
        let queues = Queues::new(&mut takeover, options, &maps, attachment.layout, 0)?;
        let link = takeover.link()?;
        let mut device = Self {
            options: options.clone(),
            constraints,
            maps,
            queues,
            attachment: Some(attachment),
            address_filter,
            forgets_program: takeover.ethtool.driver(link.index) == "vmxnet3",
            takeover,
            filter: ReceiveFilter { untagged: options.untagged, ..ReceiveFilter::default() },
            notifications,
            state: link.state(),
            link,
            queues_seen: 0,
            watchdog: None,
            warnings: Warnings::new(name),
            earlier_losses: Losses::default(),
            nic_dropped: 0,
            repair: None,
            pending_mtu: None,
            failed: None,
            last_stall_repair: None,
        };
        let warning = lacks_busy_polling.then(|| Warning {
            problem:
                "this kernel lacks preferred busy polling, so the workers spin but interrupts \
                      still drive the NIC"
                    .into(),
            fix: "use Linux 5.11 or later".into(),
        });
        device.warnings.set(Topic::BusyPolling, warning);
        device.defer_interrupts();
        device.report_mode();
        Ok(device)
    }

    fn defer_interrupts(&mut self) {
        let ([count, timeout], name) = (BUSY_DEFERRAL, &self.options.name);
        let warning = (!self.takeover.set_deferral(self.options.busy_poll)).then(|| Warning {
            problem: "cannot defer its interrupts, which will compete with busy polling".into(),
            fix: format!(
                "as root, write {count} to napi_defer_hard_irqs and {timeout} to gro_flush_timeout \
                 in /sys/class/net/{name}"
            ),
        });
        self.warnings.set(Topic::Deferral, warning);
    }

    /// Updates the warnings that depend on the mode.
    fn report_mode(&mut self) {
        match self.attachment.as_ref().and_then(|attachment| attachment.refusal.clone()) {
            Some(Refusal { warning, is_routine: true }) => {
                self.warnings.set_routine(Topic::Mode, warning);
            }
            refusal => self.warnings.set(Topic::Mode, refusal.map(|refusal| refusal.warning)),
        }
        let warning = self.hides_tags().then(|| Warning {
            problem: "the NIC always strips VLAN tags, so tagged IPv6 is taken for untagged".into(),
            fix: "keep tagged traffic off this port, or set `xdp_mode = \"generic\"`".into(),
        });
        self.warnings.set(Topic::VlanStripping, warning);
    }

    fn is_on(&self, feature: &str) -> bool {
        self.takeover.ethtool.is_on(self.link.index, feature)
    }

    fn hides_tags(&self) -> bool {
        !self.queues.layout.packet_sockets && self.is_on(feature::VLAN_STRIPPING)
    }

    fn largest_mtu(&self) -> u32 {
        self.queues.layout.largest_mtu(self.constraints.needs_tags)
    }

    fn apply_address_filter(&mut self) -> io::Result<()> {
        // Only a kernel VLAN device can add an ID to a NIC's VLAN filter, and it would outlive a
        // killed process. Promiscuous mode bypasses that filter, and ends with the process.
        let promiscuous = self.constraints.needs_tags && self.is_on(feature::VLAN_FILTER);
        // A NIC with no room for a second address would be made promiscuous for its own.
        let mut addresses = self.filter.clone();
        addresses.unicast.retain(|&mac| Some(mac) != self.state.mac);
        self.address_filter.set(&addresses, promiscuous)
    }

    /// Handles what has changed from the link that was read before.
    fn follow(&mut self, old: &Link) {
        let has_reset = self.link.carrier_changes() != old.carrier_changes()
            || self.link.is_admin_up() != old.is_admin_up();
        if self.link.mtu != old.mtu {
            self.follow_mtu();
        } else if has_reset && self.forgets_program {
            self.reinstall_program();
        }
        let (old, new) =
            (self.queues.shape, Shape::read(&self.takeover, &self.link, &self.queues.layout));
        if new.counts != old.counts {
            let (receive, transmit) = (new.counts.receive, new.counts.transmit);
            let reason = format!("it now has {receive} receive and {transmit} transmit queues");
            self.request_repair(Repair::Sockets, &reason);
        } else if new.nic_ring > old.nic_ring {
            self.request_repair(Repair::Sockets, "its receive rings have grown");
        }
    }

    fn follow_mtu(&mut self) {
        let (mtu, chosen_for) = (self.link.mtu, self.queues.layout.mtu);
        let was_refused = self.attachment.as_ref().is_some_and(|attachment| {
            attachment.refusal.as_ref().is_some_and(|refusal| !refusal.is_routine)
        });
        let could_be_faster = was_refused && chosen_for > 1500 && mtu < chosen_for;
        // The driver checks the new MTU when it is given the program again.
        self.reinstall_program();
        if could_be_faster || self.could_carry_more() {
            self.request_repair(Repair::Mode, &format!("its MTU is now {mtu}"));
        }
    }

    /// Whether the MTU is too large for the sockets, but not for those of another mode.
    fn could_carry_more(&self) -> bool {
        self.link.mtu > self.largest_mtu() && check_mtu(&self.options.name, self.link.mtu).is_ok()
    }

    fn reinstall_program(&mut self) {
        let native = self.attachment.as_ref().filter(|attachment| attachment.layout.native);
        if let Some(Err(error)) = native.map(|attachment| attachment.program.reinstall()) {
            self.request_repair(Repair::Mode, &format!("its driver now refuses XDP ({error})"));
        }
    }

    fn report_mtu(&mut self) {
        let (name, mtu, largest) = (&self.options.name, self.link.mtu, self.largest_mtu());
        let warning = (mtu > largest && self.repair.is_none()).then(|| {
            let limit = match check_mtu(name, mtu) {
                Err(Error::Mtu { limit, .. }) => limit,
                _ => "a tagged frame must fit in one buffer",
            };
            Warning {
                problem: format!(
                    "the MTU is now {mtu}, but frames above {largest} are dropped ({limit})"
                ),
                fix: format!("run `sudo ip link set {name} mtu {largest}`"),
            }
        });
        self.warnings.set(Topic::Mtu, warning);
    }

    fn losses(&mut self) -> Losses {
        let mut losses = self.earlier_losses;
        self.queues.sample().into_iter().for_each(|port| losses += port.losses);
        losses
    }
}

impl Device for Xdp {
    fn name(&self) -> &str {
        &self.options.name
    }

    fn mode(&self) -> Mode {
        let layout = &self.queues.layout;
        Mode {
            zero_copy: layout.kind.zero_copy,
            native: Some(layout.native),
            busy_poll: self.options.busy_poll,
            packet_sockets: layout.packet_sockets,
            ..Mode::copying("xdp", self.queues.count())
        }
    }

    fn link(&mut self) -> LinkState {
        self.notifications.discard();
        match self.takeover.link() {
            Ok(link) => {
                let old = std::mem::replace(&mut self.link, link);
                if self.failed.is_none() {
                    self.follow(&old);
                    self.check_health();
                }
                self.report_mtu();
                self.state = self.link.state();
                self.state.mtu = self.state.mtu.min(self.largest_mtu());
                self.state.up &= self.failed.is_none();
            }
            Err(Error::Missing { .. }) => {
                self.state = LinkState { present: false, up: false, ..self.state };
            }
            Err(error) => tracing::warn!("{error}"),
        }
        self.state
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }

    fn statistics(&mut self) -> Statistics {
        let losses = self.losses();
        Statistics {
            receive_dropped: losses.socket_dropped + losses.unsegmentable + self.nic_dropped,
            transmit_dropped: losses.transmit_dropped,
        }
    }

    fn set_filter(&mut self, filter: &ReceiveFilter) -> Result<(), Error> {
        let name = &self.options.name.clone();
        let old = std::mem::replace(&mut self.filter, filter.clone());
        self.maps.select(filter.untagged, &filter.vlans).context(name, "write to a BPF map")?;
        self.constraints.needs_tags = !filter.vlans.is_empty();
        if self.constraints.needs_tags
            && self.options.xdp_mode == XdpMode::Auto
            && self.hides_tags()
        {
            self.request_repair(Repair::Mode, "its NIC hides VLAN tags from XDP");
        }
        let set = self.apply_address_filter();
        if filter.untagged != old.untagged {
            self.takeover.set_kernel_ipv6(!filter.untagged)?;
        }
        set.context(name, "set the address filter")
    }

    fn set_mtu(&mut self, mtu: Option<u32>) -> Result<bool, Error> {
        let Some(mtu) = mtu.or(self.takeover.original_mtu()) else { return Ok(true) };
        check_mtu(&self.options.name, mtu)?;
        self.link.check_mtu(&self.options.name, mtu)?;
        self.pending_mtu = None;
        let (is_raised, can_fall_back) =
            (mtu > self.link.mtu, self.options.xdp_mode == XdpMode::Auto);
        if mtu <= self.largest_mtu() {
            match self.takeover.set_mtu(mtu) {
                // Some drivers refuse a larger MTU while a program is attached.
                Err(_) if is_raised && self.queues.layout.native && can_fall_back => {}
                result => return result.map(|()| true),
            }
        }
        if can_fall_back {
            self.pending_mtu = Some(mtu);
            self.request_repair(Repair::Mode, &format!("an MTU of {mtu} needs another mode"));
        }
        Ok(can_fall_back)
    }

    fn unfinished_checksums(&self) -> bool {
        // Generic XDP also sees what a veth sent to a bridge, or the kernel to itself.
        self.link.is_kind("veth") || !self.queues.layout.native
    }

    fn needs_repair(&mut self) -> bool {
        let may_retry = self.failed.is_none_or(|at| at.elapsed() >= RETRY_DELAY);
        // On older kernels, a packet socket cannot join its fanout group while the device is down.
        self.repair.is_some() && may_retry && self.state.present && self.link.is_admin_up()
    }

    fn repair(&mut self) -> Result<(), Error> {
        let repair = self.repair.take().unwrap_or(Repair::Sockets);
        (self.watchdog, self.failed) = (None, None);
        self.rebuild(repair).inspect_err(|_| self.fail())?;
        tracing::info!("{}: now running as {}", self.options.name, self.mode());
        Ok(())
    }

    fn warnings(&self) -> Vec<Warning> {
        self.warnings.in_force()
    }

    fn needs(&self, worker: usize) -> Needs {
        self.queues.needs(worker)
    }

    fn port(
        &mut self,
        worker: usize,
        pool: &mut Pool,
        waker: &Waker,
    ) -> Result<Box<dyn Port>, Error> {
        // The device may have been renamed since it was opened, and sockets are bound by name.
        let name = self.link.name().unwrap_or(&self.options.name);
        let port = self.queues.port(name, worker, pool, waker).inspect_err(|error| {
            if matches!(error, Error::Io { .. })
                && self.options.xdp_mode == XdpMode::Auto
                && self.queues.layout.kind.zero_copy
            {
                let refusal = Refusal::new(ZERO_COPY, error.to_string(), SEE_KERNEL_LOG);
                self.constraints.no_zero_copy = Some(refusal);
            }
            self.fail();
        })?;
        if self.queues.are_served() {
            self.watchdog = Some((Watchdog::new(self.sample()), Instant::now()));
        }
        Ok(port)
    }
}
