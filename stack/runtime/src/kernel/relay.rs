//! One kernel interface. It relays packets between a TUN device and the stack, and keeps the
//! device's link state, addresses and multicast groups synchronized with the interface's.

use std::{collections::BTreeSet, io, sync::Arc};

use sixhop_drivers::{
    BATCH,
    kernel::{Address, Tun},
};
use sixhop_proto::{KernelInterface, config::InterfaceId, wire::ipv6};

use super::Shared;

/// A TUN device and the stack's packet queues for it. Dropping it deletes the device.
pub(super) struct TunRelay {
    shared: Arc<Shared>,
    interface: InterfaceId,
    pub tun: Tun,
    queues: KernelInterface,
    /// The addresses that sixhop has added to the device. It leaves all others alone.
    added: BTreeSet<Address>,
}

/// What happened in one call of [`TunRelay::relay_batch`].
pub(super) struct Relayed {
    /// More packets may be waiting.
    pub has_more: bool,
    /// The kernel sent ND or MLD, so its groups may have changed.
    pub saw_nd_or_mld: bool,
}

impl TunRelay {
    /// Workers call `wake` when they queue a packet for the kernel, so it must not block.
    pub fn new(
        shared: &Arc<Shared>,
        interface: InterfaceId,
        tun: Tun,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let queues = KernelInterface::new(shared.stack.transport().clone(), interface, wake);
        shared.registry.set(interface, Some(tun.index()));
        Self { shared: shared.clone(), interface, tun, queues, added: BTreeSet::new() }
    }

    /// Moves up to one batch in each direction. Fails if the device has been deleted.
    pub fn relay_batch(&self, buffer: &mut [u8]) -> io::Result<Relayed> {
        let (mut to_kernel, mut from_kernel, mut saw_nd_or_mld) = (0, 0, false);
        while to_kernel < BATCH
            && let Some(packet) = self.queues.receive()
        {
            to_kernel += 1;
            if self.tun.write(&packet).is_err() {
                self.queues.count_lost();
            }
        }
        while from_kernel < BATCH
            && let Some(packet) = self.tun.read(buffer)?
        {
            from_kernel += 1;
            saw_nd_or_mld |= self.queues.send(packet);
        }
        Ok(Relayed { has_more: to_kernel == BATCH || from_kernel == BATCH, saw_nd_or_mld })
    }

    /// Copies the interface's link state and addresses to the device, and the device's multicast
    /// groups to the interface.
    pub fn synchronize(&mut self) -> Result<(), sixhop_drivers::Error> {
        let summary = self.shared.stack.summary(self.interface);
        // With a smaller MTU the kernel would discard all of the device's IPv6 settings.
        let mtu = summary.link.mtu.max(ipv6::MIN_MTU);
        let is_up = self.tun.set_link(mtu.into(), summary.link.up && !summary.disabled)?;
        let groups = if is_up { self.tun.groups()? } else { BTreeSet::new() };
        self.queues.set_groups(self.shared.clock.now(), groups);
        let address = |(it, preferred): (crate::InterfaceAddress, bool)| Address {
            address: it.address(),
            length: it.prefix().length(),
            preferred,
        };
        let wanted = self.queues.addresses().into_iter().map(address).filter(|_| is_up);
        self.set_addresses(wanted.collect())
    }

    fn set_addresses(&mut self, wanted: BTreeSet<Address>) -> Result<(), sixhop_drivers::Error> {
        let present = self.tun.addresses()?;
        let is_among = |all: &BTreeSet<Address>, it: Address| {
            [false, true].iter().any(|&preferred| all.contains(&Address { preferred, ..it }))
        };
        for &old in &present {
            if is_among(&self.added, old) && !is_among(&wanted, old) {
                self.tun.remove_address(old)?;
            }
        }
        self.added = wanted;
        self.added.difference(&present).try_for_each(|new| self.tun.add_address(*new))
    }
}

impl Drop for TunRelay {
    fn drop(&mut self) {
        self.shared.registry.set(self.interface, None);
    }
}
