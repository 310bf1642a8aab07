//! Reads the common fields of a batch in one pass over the packets.

use std::hint::select_unpredictable;

use super::{Batch, PacketSet};
use crate::{
    Packet,
    lookup::BATCH,
    model::{Field, Span},
    packet::Transport,
    program::ABSENT,
};

const TCP_FLAGS_BYTE: usize = 13;

/// One value for each packet of a set, without gaps.
pub(super) type Column<T = u32> = [T; BATCH];

/// The fields that most rules match. Those that differ from flow to flow have a column. For the
/// others, it is only recorded whether they differ.
pub(super) struct Columns {
    pub count: usize,
    /// Whether every packet has an IPv6 header and four bytes of a transport header. Otherwise the
    /// other fields are not valid.
    is_valid: bool,
    addresses: [Column<u128>; 2],
    /// The first word of the transport header.
    ports: Column,
    protocol: Column,
    tcp_flags: Column,
    /// The first packet's other fields, and the bits in which some packet differs from them.
    first: Others,
    differences: Others,
}

/// The first eight bytes of the IPv6 header, and the packet's interfaces and state.
type Others = [u64; 2];

#[inline(always)]
fn others(packet: &Packet, header: &[u8]) -> Others {
    let start = header.first_chunk().copied().map_or(0, u64::from_ne_bytes);
    let slots = u64::from(packet.input) | u64::from(packet.output) << 16;
    [start, slots | u64::from(packet.ct.state) << 32]
}

impl Columns {
    pub const EMPTY: Self = Self {
        count: 0,
        is_valid: false,
        addresses: [[0; BATCH]; 2],
        ports: [0; BATCH],
        protocol: [0; BATCH],
        tcp_flags: [0; BATCH],
        first: [0; 2],
        differences: [0; 2],
    };

    #[inline(always)]
    pub fn fill(&mut self, batch: &Batch, set: PacketSet) {
        self.count = set.len();
        let Some(first) = set.lowest().map(|it| &batch.packets[it]) else { return };
        let hops = first.hops_at(batch.hook);
        let (first, mut differences) = (others(first, first.bytes), [0; 2]);
        for (place, index) in set.enumerate() {
            let (packet, place) = (&batch.packets[index], place % BATCH);
            let Some(header) = packet.bytes.first_chunk::<40>() else { return };
            let Transport { protocol, bytes } = Transport::of(packet.bytes);
            let (Some(protocol), Some(&ports)) = (protocol, bytes.first_chunk()) else { return };
            let addresses = header[8..].as_chunks().0;
            self.addresses[0][place] = u128::from_be_bytes(addresses[0]);
            self.addresses[1][place] = u128::from_be_bytes(addresses[1]);
            self.ports[place] = u32::from_be_bytes(ports);
            self.protocol[place] = protocol.into();
            let has_flags = bytes.len() > TCP_FLAGS_BYTE;
            let flags = bytes[select_unpredictable(has_flags, TCP_FLAGS_BYTE, 0)];
            self.tcp_flags[place] = select_unpredictable(has_flags, flags.into(), ABSENT);
            let others = others(packet, header);
            differences[0] |= others[0] ^ first[0];
            differences[1] |= others[1] ^ first[1];
        }
        [self.first, self.differences] =
            [first, differences].map(|it| [u64::from_be(it[0]), it[1]]);
        self.first[0] = self.first[0] & !0xff | u64::from((self.first[0] as u8).wrapping_sub(hops));
        // With different input interfaces, only some of the packets may be in transit.
        if self.differences[1] as u16 != 0 {
            self.differences[0] |= 0xff;
        }
        self.is_valid = true;
    }

    /// Returns the source or the destination addresses.
    #[inline(always)]
    pub fn addresses(&self, field: Field) -> Option<&[u128]> {
        let column = match field {
            Field::SOURCE => &self.addresses[0],
            Field::DESTINATION => &self.addresses[1],
            _ => return None,
        };
        self.is_valid.then(|| &column[..self.count])
    }

    /// Returns the value of a narrow field, or the slot of an interface, if all the packets are known
    /// to have the same.
    #[inline(always)]
    pub fn shared(&self, field: Field) -> Option<u32> {
        let (word, shift, bits) = match field {
            Field::Network(span) => (0, shift_within(64, span)?, span.bits),
            Field::InputInterface => (1, 0, 16),
            Field::OutputInterface => (1, 16, 16),
            Field::CtState => (1, 32, 8),
            _ => return None,
        };
        let read = |others: Others| (others[word] >> shift & !(u64::MAX << bits)) as u32;
        (self.is_valid && read(self.differences) == 0).then(|| read(self.first))
    }

    /// Writes the values of a narrow field to `values`, and returns whether the columns have it.
    #[inline(always)]
    pub fn extract(&self, field: Field, values: &mut Column) -> bool {
        let (column, shift, mask) = match field {
            Field::Protocol => (&self.protocol, Some(0), u32::MAX),
            Field::TCP_FLAGS => (&self.tcp_flags, Some(0), u32::MAX),
            Field::Transport(span) => (&self.ports, shift_within(32, span), field.max() as u32),
            _ => return false,
        };
        let Some(shift) = shift.filter(|_| self.is_valid) else { return false };
        values.iter_mut().zip(column).for_each(|(value, word)| *value = word >> shift & mask);
        true
    }
}

/// Returns the number of bits after a span in the first `bits` of its header, if it is within them.
#[inline(always)]
fn shift_within(bits: u32, span: Span) -> Option<u32> {
    bits.checked_sub(u32::from(span.offset) + u32::from(span.bits))
}
