//! Changes a device's settings while sixhop uses it, and restores them afterwards.

mod kernel_ipv6;
mod state_file;

use std::io;

use kernel_ipv6::{KernelIpv6, StaticEntries};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use state_file::StateFile;

use super::busy::{holder, when_released};
use super::nic::{Ethtool, Sysfs, feature};
use crate::base::error::Context;
use crate::netlink::{Link, Locator, Netlink};
use crate::{Error, Options};

/// The values of `napi_defer_hard_irqs` and `gro_flush_timeout` for busy polling: interrupts resume
/// after two empty polls, 200 µs apart.
pub(super) const BUSY_DEFERRAL: [u64; 2] = [2, 200_000];

/// The offloads that hide VLAN tags from XDP, or merge frames. mlx5 and gve also refuse native XDP
/// while they merge frames.
const UNWANTED_OFFLOADS: [&str; 4] =
    [feature::VLAN_STRIPPING, feature::SERVICE_VLAN_STRIPPING, feature::LRO, feature::HARDWARE_GRO];

/// The original value of each setting that has been changed. This is the state file's format, so
/// a new field must have a default.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
struct Original {
    /// The kernel's IPv6 was on, with these entries.
    ipv6: Option<StaticEntries>,
    mtu: Option<u32>,
    down: bool,
    /// The only offload that version 1 of the file recorded.
    #[serde(skip_serializing)]
    stripped_vlan_tags: bool,
    /// The offloads that were on, each with the index of this device or of one below it.
    offloads: Vec<(u32, String)>,
    deferral: Option<[u64; 2]>,
}

impl Original {
    fn record_offload(&mut self, index: u32, feature: &str) {
        let offload = (index, feature.to_owned());
        if !self.offloads.contains(&offload) {
            self.offloads.push(offload);
        }
    }
}

/// Exclusive control of a device's settings. Dropping it restores them, from any thread and any
/// network namespace.
pub(super) struct Takeover {
    pub name: String,
    pub index: u32,
    pub netlink: Netlink,
    pub ethtool: Ethtool,
    /// `None` if no sysfs of the device's namespace is accessible.
    pub sysfs: Option<Sysfs>,
    original: Original,
    /// Present once the kernel's IPv6 has had to be turned off or on.
    ipv6: Option<KernelIpv6>,
    state_file: StateFile,
    /// A failure to write the state file has been logged.
    warned: bool,
}

impl Takeover {
    /// Waits until no other program uses the device, applies `options` and brings the device up.
    pub fn new(options: &Options, mut netlink: Netlink, index: u32) -> Result<Self, Error> {
        let name = &options.name;
        let ethtool = Ethtool::open(index).context(name, "query its driver")?;
        let (state_file, link) = when_released(name, holder::PROGRAM, || {
            let (state_file, link) =
                (StateFile::lock(index)?, netlink.link(Locator::Index(index))?);
            if link.has_xdp_program() { Err(Errno::BUSY.into()) } else { Ok((state_file, link)) }
        })?
        .context(name, "read the link's state")?;
        // A process that was killed has left its changes, and a record of the original settings.
        let mut original: Original = state_file.read().unwrap_or_default();
        if original.stripped_vlan_tags {
            original.record_offload(index, feature::VLAN_STRIPPING);
        }
        let (name, sysfs) = (name.clone(), Sysfs::open(&link));
        let mut takeover = Self {
            name,
            index,
            netlink,
            ethtool,
            sysfs,
            original,
            ipv6: None,
            state_file,
            warned: false,
        };
        takeover.set_kernel_ipv6(!options.untagged)?;
        takeover.record(options, &link)?;
        // The MTU comes first: QEMU's vmxnet3 drops jumbo frames if it is reset while LRO is off.
        takeover.netlink.prepare(&options.name, &link, options.mtu)?;
        takeover.turn_off_offloads();
        Ok(takeover)
    }

    /// Reads the link's current state.
    pub fn link(&mut self) -> Result<Link, Error> {
        self.netlink.link(Locator::Index(self.index)).context(&self.name, "read the link's state")
    }

    /// Records the settings that are about to change.
    fn record(&mut self, options: &Options, link: &Link) -> Result<(), Error> {
        if options.mtu.is_some_and(|mtu| mtu != link.mtu) {
            self.original.mtu.get_or_insert(link.mtu);
        }
        self.original.down |= !link.is_admin_up();
        if options.busy_poll && self.original.deferral.is_none() {
            self.original.deferral = self.sysfs.as_ref().and_then(Sysfs::deferral);
        }
        // The kernel turns LRO off on all lower devices too, and never turns it on again.
        let lower = if link.kind().is_some() { self.lower_devices()? } else { Vec::new() };
        for index in [self.index].into_iter().chain(lower) {
            if self.ethtool.can_turn_off(index, feature::LRO) {
                self.original.record_offload(index, feature::LRO);
            }
        }
        self.save();
        Ok(())
    }

    fn lower_devices(&mut self) -> Result<Vec<u32>, Error> {
        self.netlink.lower_devices(self.index).context(&self.name, "list the devices below it")
    }

    fn save(&mut self) {
        if let Err(error) = self.state_file.write(&self.original)
            && !std::mem::replace(&mut self.warned, true)
        {
            tracing::warn!(
                "{}: cannot write its state file, so after a kill its settings must be restored by \
                 hand: {error}",
                self.name
            );
        }
    }

    /// Turns the kernel's IPv6 off, or with `restore` returns it to its original state.
    pub fn set_kernel_ipv6(&mut self, restore: bool) -> Result<(), Error> {
        if restore && self.original.ipv6.is_none() {
            return Ok(());
        }
        let action =
            if restore { "restore the kernel's IPv6" } else { "turn off the kernel's IPv6" };
        self.ipv6 = KernelIpv6::open(&self.link()?).context(&self.name, action)?;
        if restore {
            self.restore_kernel_ipv6().context(&self.name, action)?;
            self.original.ipv6 = None;
            self.save();
        } else if self.ipv6.as_ref().is_some_and(KernelIpv6::is_on) {
            let entries = StaticEntries::read(&mut self.netlink, self.index);
            self.original.ipv6 =
                Some(entries.context(&self.name, "read its addresses and routes")?);
            self.save();
            self.ipv6.iter().try_for_each(|ipv6| ipv6.turn(false)).context(&self.name, action)?;
        }
        Ok(())
    }

    fn restore_kernel_ipv6(&mut self) -> io::Result<()> {
        let (Some(ipv6), Some(entries)) = (&self.ipv6, &self.original.ipv6) else { return Ok(()) };
        ipv6.turn(true)?;
        entries.add(&mut self.netlink)
    }

    /// Turns off the offloads that get in the way of XDP, and returns those that this turned off.
    pub fn turn_off_offloads(&mut self) -> Vec<&'static str> {
        UNWANTED_OFFLOADS.into_iter().filter(|name| self.turn_off(self.index, name)).collect()
    }

    /// Stops the devices below this one from merging frames. Returns whether any of them did.
    pub fn turn_off_lower_gro(&mut self) -> bool {
        let mut changed = false;
        for index in self.lower_devices().unwrap_or_default() {
            for name in [feature::GRO, feature::HARDWARE_GRO] {
                changed |= self.turn_off(index, name);
            }
        }
        changed
    }

    /// Returns whether the offload was on and is now off.
    fn turn_off(&mut self, index: u32, feature: &str) -> bool {
        if !self.ethtool.can_turn_off(index, feature) {
            return false;
        }
        self.original.record_offload(index, feature);
        self.save();
        self.ethtool.turn(index, feature, false).is_ok() && !self.ethtool.is_on(index, feature)
    }

    /// Defers interrupts for busy polling, or else undoes what a killed process left. Returns
    /// whether that succeeded.
    pub fn set_deferral(&self, busy_poll: bool) -> bool {
        let wanted = if busy_poll { Some(BUSY_DEFERRAL) } else { self.original.deferral };
        let set = |values| self.sysfs.as_ref().is_some_and(|it| it.set_deferral(values).is_ok());
        wanted.is_none_or(set)
    }

    /// Returns the MTU that the device had before sixhop changed it.
    pub fn original_mtu(&self) -> Option<u32> {
        self.original.mtu
    }

    pub fn set_mtu(&mut self, mtu: u32) -> Result<(), Error> {
        let link = self.link()?;
        self.original.mtu.get_or_insert(link.mtu);
        self.save();
        self.netlink.change_mtu(&self.name, &link, mtu)
    }

    /// Restores every setting that it can, and returns the failures.
    fn restore(&mut self) -> Vec<(&'static str, io::Error)> {
        let mut failures = Vec::new();
        let mut check = |what, result: io::Result<()>| match result {
            // A device that has been deleted has nothing to restore.
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                failures.push((what, error))
            }
            _ => {}
        };
        let Self { index, netlink, ethtool, sysfs, original, .. } = self;
        if let Err(error) = netlink.link(Locator::Index(*index)) {
            check("its settings", Err(error));
            return failures;
        }
        if let (Some(sysfs), Some(values)) = (sysfs, original.deferral)
            && sysfs.deferral() != Some(values)
        {
            check("its interrupt settings", sysfs.set_deferral(values));
        }
        for (index, feature) in &original.offloads {
            check("an offload", ethtool.turn(*index, feature, true));
        }
        if let Some(mtu) = original.mtu {
            check("its MTU", netlink.set_mtu(*index, mtu));
        }
        // The operator may have begun to use the device for IPv4 since we brought it up.
        if original.down && !kernel_ipv6::has_ipv4(netlink, *index) {
            check("its administrative state", netlink.set_up(*index, false));
        }
        if let Some(entries) = &original.ipv6 {
            entries.wait_for_link(netlink, *index);
        }
        check("the kernel's IPv6 or one of its static entries", self.restore_kernel_ipv6());
        failures
    }
}

impl Drop for Takeover {
    fn drop(&mut self) {
        let failures = self.restore();
        for (what, error) in &failures {
            tracing::warn!("{}: cannot restore {what}: {error}", self.name);
        }
        // After a failure, the file is the only record of the original settings.
        if failures.is_empty() {
            self.state_file.clear();
        }
    }
}
