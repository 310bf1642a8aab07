//! Chooses the quickest way to read a field from a batch of packets.

use crate::model::{Field, Span};

/// The value of a narrow field that is absent.
pub(crate) const ABSENT: u32 = u32::MAX;

/// Where the value of a field comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Narrow(Narrow),
    /// An interface, as the positions of its two names.
    Interface(Field),
    /// The 16 bytes at this offset of the packet.
    Address(usize),
    /// Any other field of more than 16 bits.
    Wide(Field),
}

/// A field whose values are below [`ABSENT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Narrow {
    Protocol,
    Length,
    HopLimit,
    CtState,
    /// The slot of the input interface.
    Input,
    /// The slot of the output interface.
    Output,
    Network(Bits),
    Transport(Bits),
    Other(Field),
}

/// Bits within one or two bytes of a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bits {
    first: u16,
    last: u16,
    shift: u8,
    mask: u16,
}

impl Source {
    pub fn of(field: Field) -> Self {
        let narrow = match field {
            _ if field.is_interface() => return Self::Interface(field),
            Field::Network(Span { offset: offset @ 64.., bits: 128 }) => {
                return Self::Address(usize::from(offset / 8));
            }
            Field::Protocol => Some(Narrow::Protocol),
            Field::Length => Some(Narrow::Length),
            Field::CtState => Some(Narrow::CtState),
            Field::HOP_LIMIT => Some(Narrow::HopLimit),
            Field::CtStatus | Field::Fib(_) => None,
            _ if field.max() > 0xffff => return Self::Wide(field),
            Field::Network(span) if span.covers_hop_limit() => None,
            Field::Network(span) => Bits::of(span).map(Narrow::Network),
            Field::Transport(span) => Bits::of(span).map(Narrow::Transport),
            _ => None,
        };
        Self::Narrow(narrow.unwrap_or(Narrow::Other(field)))
    }
}

impl Bits {
    fn of(span: Span) -> Option<Self> {
        let last_bit = span.offset.checked_add(u16::from(span.bits) - 1)?;
        let (first, last) = (span.offset / 8, last_bit / 8);
        let (shift, mask) = (7 - (last_bit % 8) as u8, u16::MAX >> (16 - span.bits));
        (last - first < 2).then_some(Self { first, last, shift, mask })
    }

    #[inline(always)]
    pub fn read(self, header: &[u8]) -> u32 {
        match (header.get(usize::from(self.first)), header.get(usize::from(self.last))) {
            (Some(&first), Some(&last)) => {
                (u32::from(first) << 8 | u32::from(last)) >> self.shift & u32::from(self.mask)
            }
            _ => ABSENT,
        }
    }
}
