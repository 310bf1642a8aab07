//! The link state of all interfaces, packed into arrays that are indexed by slot.
//!
//! One batch can hold frames of many VLANs. The fast path finds the MAC address and MTU of each in
//! one dense array, without following pointers.

use std::sync::atomic::{AtomicU64, Ordering};

use super::fast_path_state::MacAndMtu;
use crate::config::InterfaceId;

const BITMAP_WORDS: usize = InterfaceId::SLOTS.div_ceil(64);

/// The state of each slot. Only the holder of an interface's lock writes that interface's part.
pub(crate) struct LinkStates {
    forwarding: Box<[AtomicU64; InterfaceId::SLOTS]>,
    /// One bit for each interface in the host role.
    hosts: [AtomicU64; BITMAP_WORDS],
}

impl Default for LinkStates {
    fn default() -> Self {
        let forwarding = bytemuck::zeroed_slice_box(InterfaceId::SLOTS).try_into();
        Self {
            forwarding: forwarding.expect("the length fits"),
            hosts: [const { AtomicU64::new(0) }; _],
        }
    }
}

impl LinkStates {
    pub fn set(&self, interface: InterfaceId, link: MacAndMtu, is_host: bool) {
        let (slot, forwarding) = (interface.index(), if is_host { 0 } else { link.0 });
        self.forwarding[slot].store(forwarding, Ordering::Release);
        let (word, bit) = (&self.hosts[slot / 64], 1 << (slot % 64));
        match is_host {
            true => word.fetch_or(bit, Ordering::Release),
            false => word.fetch_and(!bit, Ordering::Release),
        };
    }

    /// Returns the link in the slot of `interface` as transit traffic sees it. An interface in the
    /// host role appears to be down. The generation of the id is not checked.
    #[inline]
    pub fn forwarding(&self, interface: InterfaceId) -> MacAndMtu {
        MacAndMtu(self.forwarding[interface.index()].load(Ordering::Acquire))
    }

    /// Returns the slots below `end` whose interfaces are in the host role.
    pub fn host_slots(&self, end: usize) -> impl Iterator<Item = usize> {
        let words = self.hosts[..end.div_ceil(64)].iter().enumerate();
        let slots = words.flat_map(|(number, word)| {
            let mut bits = word.load(Ordering::Acquire);
            std::iter::from_fn(move || {
                let bit = (bits != 0).then(|| bits.trailing_zeros())?;
                bits &= bits - 1;
                Some(number * 64 + bit as usize)
            })
        });
        slots.take_while(move |slot| *slot < end)
    }
}
