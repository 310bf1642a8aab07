//! Sequence numbers, extended to 64 bits so that they never wrap and compare as plain integers.
//!
//! The low 32 bits of an extended number are the number on the wire.

/// An extended sequence number.
pub type Sequence = u64;

/// A range of sequence numbers.
pub type Span = std::ops::Range<Sequence>;

/// Extends an initial sequence number, leaving room for the numbers that precede it.
pub fn initial(number: u32) -> Sequence {
    (1 << 32) + u64::from(number)
}

/// Extends `number` to the value that is closest to `reference`.
pub fn extend(number: u32, reference: Sequence) -> Sequence {
    reference.wrapping_add_signed((number.wrapping_sub(reference as u32) as i32).into())
}

/// Returns the number of bytes in `span`.
pub fn length(span: &Span) -> u64 {
    span.end.saturating_sub(span.start)
}

/// Whether the two spans have a sequence number in common.
pub fn overlap(a: &Span, b: &Span) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}
