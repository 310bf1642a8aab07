//! Copies the common fields of a batch into arrays, in one pass over the packets.

use std::hint::select_unpredictable;

use super::{Batch, PacketSet};
use crate::{
    lookup::BATCH,
    model::{Field, Span},
    packet::Transport,
    program::ABSENT,
};

const TCP_FLAGS_BYTE: usize = 13;

/// One value for each packet of a set, without gaps.
pub(super) type Column<T = u32> = [T; BATCH];

/// The fields that most rules match.
pub(super) struct Columns {
    pub count: usize,
    /// Whether every packet has an IPv6 header and four bytes of a transport header. Otherwise the
    /// columns are not valid.
    is_valid: bool,
    addresses: [Column<u128>; 2],
    /// The first two words of the IPv6 header, and the first word of the transport header.
    words: [Column; 3],
    protocol: Column,
    tcp_flags: Column,
    length: Column,
    ct_state: Column,
    /// The input slot in the low half, and the output slot in the high half.
    slots: Column,
}

impl Columns {
    pub const EMPTY: Self = Self {
        count: 0,
        is_valid: false,
        addresses: [[0; BATCH]; 2],
        words: [[0; BATCH]; 3],
        protocol: [0; BATCH],
        tcp_flags: [0; BATCH],
        length: [0; BATCH],
        ct_state: [0; BATCH],
        slots: [0; BATCH],
    };

    #[inline(always)]
    pub fn fill(&mut self, batch: &Batch, set: PacketSet) {
        (self.count, self.is_valid) = (set.len(), false);
        for (place, index) in set.enumerate() {
            let (packet, place) = (&batch.packets[index], place % BATCH);
            let transport = Transport::of(packet.bytes);
            let (Some(header), Some(protocol), Some(&ports)) = (
                packet.bytes.first_chunk::<40>(),
                transport.protocol,
                transport.bytes.first_chunk(),
            ) else {
                return;
            };
            let (words, addresses) = (header.as_chunks().0, header[8..].as_chunks().0);
            self.addresses[0][place] = u128::from_be_bytes(addresses[0]);
            self.addresses[1][place] = u128::from_be_bytes(addresses[1]);
            self.words[0][place] = u32::from_be_bytes(words[0]);
            self.words[1][place] = u32::from_be_bytes(words[1]);
            self.words[2][place] = u32::from_be_bytes(ports);
            self.protocol[place] = protocol.into();
            let has_flags = transport.bytes.len() > TCP_FLAGS_BYTE;
            let flags = transport.bytes[select_unpredictable(has_flags, TCP_FLAGS_BYTE, 0)];
            self.tcp_flags[place] = select_unpredictable(has_flags, flags.into(), ABSENT);
            self.length[place] = packet.bytes.len() as u32;
            self.ct_state[place] = packet.ct.state.into();
            self.slots[place] = u32::from(packet.input) | u32::from(packet.output) << 16;
        }
        self.is_valid = true;
    }

    /// Returns the source or the destination addresses.
    #[inline(always)]
    pub fn addresses(&self, field: Field) -> Option<&[u128]> {
        let which = [Field::SOURCE, Field::DESTINATION].iter().position(|it| *it == field)?;
        self.is_valid.then(|| &self.addresses[which][..self.count])
    }

    /// Writes the values of a narrow field, or the slots of an interface, to `values`. Returns
    /// whether the columns have the field.
    #[inline(always)]
    pub fn extract(&self, field: Field, values: &mut Column) -> bool {
        let within_word = |span: Span| {
            let shift = 32u32.checked_sub(u32::from(span.offset % 32) + u32::from(span.bits))?;
            Some((shift, field.max() as u32))
        };
        let whole = Some((0, u32::MAX));
        let (column, bits) = match field {
            Field::InputInterface => (&self.slots, Some((0, 0xffff))),
            Field::OutputInterface => (&self.slots, Some((16, 0xffff))),
            Field::Protocol => (&self.protocol, whole),
            Field::Length => (&self.length, whole),
            Field::CtState => (&self.ct_state, whole),
            Field::TCP_FLAGS => (&self.tcp_flags, whole),
            Field::Network(span) if span.offset < 64 => {
                (&self.words[usize::from(span.offset / 32)], within_word(span))
            }
            Field::Transport(span) if span.offset < 32 => (&self.words[2], within_word(span)),
            _ => return false,
        };
        let Some((shift, mask)) = bits.filter(|_| self.is_valid) else { return false };
        values.iter_mut().zip(column).for_each(|(value, word)| *value = word >> shift & mask);
        true
    }
}
