//! The packets of a batch that are still on the fast path, in the form in which rules take them.

use sixhop_filter::Packet;

use crate::{
    pipeline::{
        BATCH,
        mask::{Mask, first, indexes},
    },
    wire::ipv6,
};

/// The packets that no stage has removed so far, in order and without gaps. A packet's index is its
/// place among the frames of the batch that have passed validation.
#[derive(Clone)]
pub(super) struct Packets<'a> {
    /// The indexes of the packets.
    mask: Mask,
    list: [Packet<'a>; BATCH],
}

impl<'a> Packets<'a> {
    /// Returns `count` packets that are yet to be [filled in](Self::all_mut).
    #[inline(always)]
    pub fn blank(count: usize) -> Self {
        Self { mask: first(count), list: [Packet::new(&[]); BATCH] }
    }

    /// Returns the packets, each at its index as long as none has been removed.
    #[inline]
    pub fn all_mut(&mut self) -> &mut [Packet<'a>] {
        &mut self.list[..self.mask.count_ones() as usize]
    }

    #[inline]
    pub fn mask(&self) -> Mask {
        self.mask
    }

    #[inline]
    pub fn as_slice(&self) -> &[Packet<'a>] {
        &self.list[..self.mask.count_ones() as usize]
    }

    /// Returns each packet with its index.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Packet<'a>)> {
        indexes(self.mask).zip(&self.list)
    }

    #[inline]
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut Packet<'a>)> {
        indexes(self.mask).zip(&mut self.list)
    }

    /// Returns views of the packets that are in `wanted`, with their indexes.
    #[inline]
    pub fn views(&self, wanted: Mask) -> impl Iterator<Item = (usize, ipv6::Packet<'a>)> {
        indexes(self.mask & wanted).filter_map(|index| {
            let place = (self.mask & first(index)).count_ones() as usize % BATCH;
            Some((index, ipv6::Packet::new(self.list[place].bytes).ok()?))
        })
    }

    #[inline]
    pub fn remove(&mut self, unwanted: Mask) {
        if self.mask & unwanted == 0 {
            return;
        }
        let mut kept = 0;
        for (place, index) in (0..BATCH).zip(indexes(self.mask)) {
            self.list[kept % BATCH] = self.list[place];
            kept += usize::from(unwanted >> index & 1 == 0);
        }
        self.mask &= !unwanted;
    }
}
