//! The settings that change on a device while we own its IPv6, and putting them back.

mod deferral;
mod kernel_ipv6;
mod note;

use deferral::Deferral;
use kernel_ipv6::{KernelIpv6, StaticEntries};
use note::Note;
use serde::{Deserialize, Serialize};

use super::card::Card;
use crate::error::Context;
use crate::netlink::{Link, Locator, Netlink};
use crate::{Error, Options};

/// How the device was, for each setting that has been changed.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Original {
    /// IPv6 was on, with these.
    ipv6: Option<StaticEntries>,
    mtu: Option<u32>,
    down: bool,
    stripped_vlan_tags: bool,
    deferral: Option<[u64; 2]>,
}

/// Puts the settings back when it is dropped, from any thread and any namespace.
pub(super) struct Takeover {
    pub card: Card,
    name: String,
    index: u32,
    netlink: Netlink,
    ipv6: Option<KernelIpv6>,
    deferral: Option<Deferral>,
    original: Original,
    note: Note,
}

impl Takeover {
    pub fn new(options: &Options, index: u32, card: Card) -> Result<Self, Error> {
        let name = &options.name;
        let mut netlink = Netlink::new().context(name, "open a netlink socket")?;
        let link = netlink.link(Locator::Index(index)).context(name, "read the link's state")?;
        let ipv6 = KernelIpv6::open(&link).context(name, "turn off the kernel's IPv6")?;
        let note = Note::of_device(index);
        // A run that was killed has left its changes, and this note of what it found.
        let original: Original = note.read().unwrap_or_default();
        let needs_deferral = options.busy_poll || original.deferral.is_some();
        let deferral = needs_deferral.then(|| Deferral::open(&link)).flatten();
        let mut takeover =
            Self { card, name: name.clone(), index, netlink, ipv6, deferral, original, note };
        takeover.record(options, &link)?;
        takeover.apply(options, &link)?;
        Ok(takeover)
    }

    fn record(&mut self, options: &Options, link: &Link) -> Result<(), Error> {
        let original = &mut self.original;
        if self.ipv6.as_ref().is_some_and(KernelIpv6::is_on) {
            let entries = StaticEntries::read(&mut self.netlink, self.index);
            original.ipv6 = Some(entries.context(&self.name, "read its addresses and routes")?);
        }
        if options.mtu.is_some_and(|mtu| mtu != link.mtu) {
            original.mtu.get_or_insert(link.mtu);
        }
        original.down |= !link.is_admin_up();
        original.stripped_vlan_tags |= self.card.strips_vlan_tags();
        original.deferral = original.deferral.or_else(|| self.deferral.as_ref()?.get());
        self.write_note();
        Ok(())
    }

    fn write_note(&mut self) {
        if let Err(error) = self.note.write(&self.original) {
            tracing::warn!(
                "{}: cannot keep a note of its settings, so after a kill they must be put back by \
                 hand: {error}",
                self.name
            );
        }
    }

    /// `None` is the MTU that the device was found with.
    pub fn set_mtu(&mut self, mtu: Option<u32>) -> Result<(), Error> {
        let link = self.netlink.link(Locator::Index(self.index));
        let link = link.context(&self.name, "read the link's state")?;
        let Some(mtu) = mtu.or(self.original.mtu) else { return Ok(()) };
        self.original.mtu.get_or_insert(link.mtu);
        self.write_note();
        self.netlink.change_mtu(&self.name, &link, mtu)
    }

    fn apply(&mut self, options: &Options, link: &Link) -> Result<(), Error> {
        let name = &self.name;
        if let Some(ipv6) = &self.ipv6 {
            ipv6.turn(false).context(name, "turn off the kernel's IPv6")?;
        }
        if self.card.strips_vlan_tags() && self.card.strip_vlan_tags(false).is_err() {
            tracing::warn!(
                "{name}: the card always strips VLAN tags, so tagged IPv6 cannot be told from \
                 untagged: keep tagged traffic off this port"
            );
        }
        let wanted = if options.busy_poll { Some(Deferral::BUSY) } else { self.original.deferral };
        let set = |wanted| self.deferral.as_ref().is_some_and(|d| d.set(wanted).is_ok());
        if wanted.is_some_and(|wanted| !set(wanted)) {
            tracing::warn!(
                "{name}: cannot defer its interrupts, which will compete with busy polling: as \
                 root, write {} to napi_defer_hard_irqs and {} to gro_flush_timeout in \
                 /sys/class/net/{name}",
                Deferral::BUSY[0],
                Deferral::BUSY[1]
            );
        }
        self.netlink.prepare(name, link, options.mtu)
    }
}

impl Drop for Takeover {
    fn drop(&mut self) {
        let Self { card, name, index, netlink, ipv6, deferral, original, note } = self;
        let mut restored = true;
        let mut check = |what: &str, result: std::io::Result<()>| {
            if let Err(error) = result {
                restored = false;
                tracing::warn!("{name}: cannot put back {what}: {error}");
            }
        };
        let link = netlink.link(Locator::Index(*index)).map(drop);
        if !link.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV)) {
            check("the device", link);
            if let (Some(deferral), Some(values)) = (deferral, original.deferral)
                && deferral.get() != Some(values)
            {
                check("its interrupt settings", deferral.set(values));
            }
            if original.stripped_vlan_tags {
                check("VLAN stripping", card.strip_vlan_tags(true));
            }
            if let Some(mtu) = original.mtu {
                check("its MTU", netlink.set_mtu(*index, mtu));
            }
            // Somebody may have begun to use it for IPv4 since we brought it up.
            if original.down && !kernel_ipv6::has_ipv4(netlink, *index) {
                check("its state", netlink.set_up(*index, false));
            }
            if let (Some(ipv6), Some(entries)) = (ipv6, &original.ipv6) {
                check("the kernel's IPv6", ipv6.turn(true));
                check("an IPv6 address, route or neighbour", entries.add(netlink));
            }
        }
        // Else it is the only record of what the device was like.
        if restored {
            note.remove();
        }
    }
}
