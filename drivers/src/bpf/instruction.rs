//! eBPF instructions, and an assembler that resolves jumps to labels.

use std::os::fd::{AsFd, AsRawFd};

use super::Map;

/// One eBPF instruction. Registers are identified by number, and a jump's target by the number of
/// instructions that it skips.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    value: i32,
}

impl Instruction {
    /// Returns register 0.
    pub const EXIT: Self = Self::new(0x95, 0, 0, 0, 0);

    const fn new(code: u8, to: u8, from: u8, offset: i16, value: i32) -> Self {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        Self { code, registers, offset, value }
    }

    /// The opcode bits for a memory access of the size of `T`.
    const fn size<T>() -> u8 {
        match size_of::<T>() {
            1 => 0x10,
            2 => 0x08,
            4 => 0x00,
            _ => 0x18,
        }
    }

    /// `to = value`
    pub const fn set(to: u8, value: i32) -> Self {
        Self::new(0xb7, to, 0, 0, value)
    }

    /// `to = from`
    pub const fn copy(to: u8, from: u8) -> Self {
        Self::new(0xbf, to, from, 0, 0)
    }

    /// `to += value`
    pub const fn add(to: u8, value: i32) -> Self {
        Self::new(0x07, to, 0, 0, value)
    }

    /// `to += from`
    pub(crate) const fn add_register(to: u8, from: u8) -> Self {
        Self::new(0x0f, to, from, 0, 0)
    }

    /// `to &= mask`
    pub(crate) const fn and(to: u8, mask: i32) -> Self {
        Self::new(0x57, to, 0, 0, mask)
    }

    /// `to >>= bits`
    pub(crate) const fn shift_right(to: u8, bits: i32) -> Self {
        Self::new(0x77, to, 0, 0, bits)
    }

    /// `to >>= from`
    pub(crate) const fn shift_right_by_register(to: u8, from: u8) -> Self {
        Self::new(0x7f, to, from, 0, 0)
    }

    /// `to = htons(to)`
    pub(crate) const fn swap_network_order(to: u8) -> Self {
        Self::new(0xdc, to, 0, 0, 16)
    }

    /// `to = *(T *)(from + offset)`
    pub const fn load<T>(to: u8, from: u8, offset: i16) -> Self {
        Self::new(0x61 | Self::size::<T>(), to, from, offset, 0)
    }

    /// `*(T *)(to + offset) = from`
    pub(crate) const fn store<T>(to: u8, offset: i16, from: u8) -> Self {
        Self::new(0x63 | Self::size::<T>(), to, from, offset, 0)
    }

    /// `*(T *)(to + offset) = value`
    pub(crate) const fn store_constant<T>(to: u8, offset: i16, value: i32) -> Self {
        Self::new(0x62 | Self::size::<T>(), to, 0, offset, value)
    }

    /// `*(u64 *)(to + offset) += from`, atomically.
    pub const fn add_to_memory(to: u8, offset: i16, from: u8) -> Self {
        Self::new(0xdb, to, from, offset, 0)
    }

    /// Jumps if `left > right`, both of them registers.
    pub const fn skip_if_above(left: u8, right: u8, count: i16) -> Self {
        Self::new(0x2d, left, right, count, 0)
    }

    /// Jumps if the low 32 bits of a register are `value`.
    const fn skip_if(register: u8, value: u32, count: i16) -> Self {
        Self::new(0x16, register, 0, count, value as i32)
    }

    /// Jumps if the low 32 bits of a register are not `value`.
    pub const fn skip_unless(register: u8, value: u32, count: i16) -> Self {
        Self::new(0x56, register, 0, count, value as i32)
    }

    /// Calls a kernel helper with registers 1 to 5 as its arguments.
    pub const fn call(helper: i32) -> Self {
        Self::new(0x85, 0, 0, 0, helper)
    }

    /// Calls the kernel function (kfunc) that has this BTF ID.
    pub(crate) const fn call_kfunc(id: u32) -> Self {
        Self::new(0x85, 0, 2, 0, id as i32)
    }

    /// `to = map`
    pub fn map(to: u8, map: &Map) -> [Self; 2] {
        [Self::new(0x18, to, 1, 0, map.as_fd().as_raw_fd()), Self::new(0, 0, 0, 0, 0)]
    }

    /// `to = &map[0]`, for a map of counters.
    pub fn counters(to: u8, map: &Map) -> [Self; 2] {
        [Self::new(0x18, to, 2, 0, map.as_fd().as_raw_fd()), Self::new(0, 0, 0, 0, 0)]
    }
}

/// Builds a program whose jumps go forward to named labels.
#[derive(Default)]
pub(crate) struct Assembler {
    instructions: Vec<Instruction>,
    /// The position and target of each jump whose label has not been placed yet.
    unresolved: Vec<(usize, &'static str)>,
}

impl Assembler {
    pub fn emit(&mut self, instructions: impl IntoIterator<Item = Instruction>) {
        self.instructions.extend(instructions);
    }

    pub fn jump_if_equal(&mut self, register: u8, value: u32, label: &'static str) {
        self.jump(Instruction::skip_if(register, value, 0), label);
    }

    pub fn jump_unless_equal(&mut self, register: u8, value: u32, label: &'static str) {
        self.jump(Instruction::skip_unless(register, value, 0), label);
    }

    pub fn jump_if_above(&mut self, left: u8, right: u8, label: &'static str) {
        self.jump(Instruction::skip_if_above(left, right, 0), label);
    }

    fn jump(&mut self, instruction: Instruction, label: &'static str) {
        self.unresolved.push((self.instructions.len(), label));
        self.instructions.push(instruction);
    }

    /// Makes the next instruction the target of the earlier jumps to `label`.
    pub fn label(&mut self, label: &'static str) {
        for (position, _) in self.unresolved.extract_if(.., |(_, target)| *target == label) {
            self.instructions[position].offset = (self.instructions.len() - position - 1) as i16;
        }
    }

    pub fn finish(self) -> Vec<Instruction> {
        assert!(self.unresolved.is_empty(), "jumps without a label: {:?}", self.unresolved);
        self.instructions
    }
}
