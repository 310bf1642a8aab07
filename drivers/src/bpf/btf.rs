//! Looks up a kernel function in the kernel's BPF Type Format (BTF) data.

use crate::netlink::u32_at;

const KIND_FUNCTION: u32 = 12;
/// The size of `struct btf_type`, which begins each type.
const TYPE_HEADER: usize = 12;

/// Returns the ID by which a program calls the kernel function `name`, if the kernel has it.
pub(crate) fn kfunc_id(name: &str) -> Option<u32> {
    find_function(&std::fs::read("/sys/kernel/btf/vmlinux").ok()?, name)
}

fn find_function(btf: &[u8], name: &str) -> Option<u32> {
    let field = |offset| u32_at(btf, offset).map(|value| value as usize);
    let section = |at| btf.get(field(4)? + field(at)?..)?.get(..field(at + 4)?);
    let (mut types, strings) = (section(8)?, section(16)?);
    let wanted = [name.as_bytes(), b"\0"].concat();
    // Types are numbered from 1, in the order in which they are stored.
    for id in 1.. {
        let (name_offset, info) = (u32_at(types, 0)? as usize, u32_at(types, 4)?);
        let (kind, members) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
        if kind == KIND_FUNCTION && strings.get(name_offset..)?.starts_with(&wanted) {
            return Some(id);
        }
        let trailer = match kind {
            // An integer, a variable or a declaration tag.
            1 | 14 | 17 => 4,
            // An array.
            3 => 12,
            // A struct, a union, a data section or a 64-bit enum.
            4 | 5 | 15 | 19 => 12 * members,
            // An enum or a function prototype.
            6 | 13 => 8 * members,
            2 | 7..=12 | 16 | 18 => 0,
            _ => break,
        };
        types = types.get(TYPE_HEADER + trailer..)?;
    }
    None
}
