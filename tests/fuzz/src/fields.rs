//! Inputs that consist of a sequence of steps, each with fields.

/// Separates steps. There are no length fields, so a mutation affects only its own step.
const SEPARATOR: [u8; 2] = [0xa7, 0x7a];

/// The steps of an input.
pub fn steps(input: &[u8]) -> impl Iterator<Item = Fields<'_>> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(SEPARATOR.len()).position(|it| it == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(Fields(&bytes[..end.unwrap_or(bytes.len())]))
    })
}

/// The input that has these steps.
pub fn join_steps(steps: &[Vec<u8>]) -> Vec<u8> {
    steps.join(&SEPARATOR[..])
}

/// A reader of a step's bytes, which returns zeros past their end.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let (taken, rest) = self.0.split_at(N.min(self.0.len()));
        self.0 = rest;
        std::array::from_fn(|at| taken.get(at).copied().unwrap_or(0))
    }

    pub fn u8(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.array())
    }

    pub fn flag(&mut self) -> bool {
        self.u8() % 2 == 1
    }

    pub fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.u8()) % choices.len()].clone()
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }
}
