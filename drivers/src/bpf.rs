//! Just enough of eBPF to load a program of a dozen instructions, with no compiler or library.
//!
//! Everything made here is held by a descriptor alone, so it goes when the process dies.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

/// One instruction. Registers are given by number, and jumps by how many instructions they skip.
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

    /// `to = *(T *)(from + offset)`
    pub const fn load<T>(to: u8, from: u8, offset: i16) -> Self {
        let size = match size_of::<T>() {
            1 => 0x10,
            2 => 0x08,
            4 => 0x00,
            _ => 0x18,
        };
        Self::new(0x61 | size, to, from, offset, 0)
    }

    /// `*(u64 *)(to + offset) += from`, atomically.
    pub const fn add_to_memory(to: u8, offset: i16, from: u8) -> Self {
        Self::new(0xdb, to, from, offset, 0)
    }

    /// Jumps if `left > right`, both of them registers.
    pub const fn skip_if_above(left: u8, right: u8, count: i16) -> Self {
        Self::new(0x2d, left, right, count, 0)
    }

    /// Jumps if the low 32 bits of a register are not `value`.
    pub const fn skip_unless(register: u8, value: u32, count: i16) -> Self {
        Self::new(0x56, register, 0, count, value as i32)
    }

    /// Calls a helper of the kernel with registers 1 to 5.
    pub const fn call(helper: i32) -> Self {
        Self::new(0x85, 0, 0, 0, helper)
    }

    /// `to = map`
    pub fn map(to: u8, map: &Map) -> [Self; 2] {
        [Self::new(0x18, to, 1, 0, map.descriptor.as_raw_fd()), Self::new(0, 0, 0, 0, 0)]
    }

    /// `to = &map[0]`, for a map of counters.
    pub fn counters(to: u8, map: &Map) -> [Self; 2] {
        [Self::new(0x18, to, 2, 0, map.descriptor.as_raw_fd()), Self::new(0, 0, 0, 0, 0)]
    }
}

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const MAP_UPDATE: i32 = 2;
const MAP_DELETE: i32 = 3;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

/// # Safety
/// `attributes` must be the start of a `union bpf_attr` for `command`, with valid pointers.
unsafe fn bpf<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: the caller vouches for it, and the kernel takes the missing fields as zero.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for [`bpf`], with a command that returns a new descriptor.
unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for it.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}

/// An array that a program shares with this process.
#[derive(Debug)]
pub struct Map {
    descriptor: OwnedFd,
    value_bytes: usize,
}

impl Map {
    /// A map from queue numbers to AF_XDP sockets.
    pub(crate) fn of_sockets(queues: usize) -> io::Result<Self> {
        Self::new(17, size_of::<u32>(), queues)
    }

    /// A map with one value, which is `count` 64-bit counters.
    pub fn of_counters(count: usize) -> io::Result<Self> {
        Self::new(2, count * size_of::<u64>(), 1)
    }

    fn new(kind: u32, value_bytes: usize, entries: usize) -> io::Result<Self> {
        // SAFETY: these are the type, the key's size, the value's size and the number of entries.
        let descriptor =
            unsafe { create(MAP_CREATE, &[kind, 4, value_bytes as u32, entries as u32]) }?;
        Ok(Self { descriptor, value_bytes })
    }

    /// The counters as they are now.
    pub fn read_counters(&self) -> io::Result<Vec<u64>> {
        let mut counters = vec![0u64; self.value_bytes.div_ceil(size_of::<u64>())];
        // SAFETY: the vector has room for a value.
        unsafe { self.access(MAP_LOOKUP, 0, counters.as_mut_ptr() as u64) }?;
        Ok(counters)
    }

    pub(crate) fn insert(&self, key: u32, value: i32) -> io::Result<()> {
        assert_eq!(self.value_bytes, size_of_val(&value));
        // SAFETY: the value has the right size.
        unsafe { self.access(MAP_UPDATE, key, &raw const value as u64) }
    }

    pub(crate) fn remove(&self, key: u32) -> io::Result<()> {
        // SAFETY: this command takes no value.
        unsafe { self.access(MAP_DELETE, key, 0) }
    }

    /// # Safety
    /// `value` must be the address that `command` needs.
    unsafe fn access(&self, command: i32, key: u32, value: u64) -> io::Result<()> {
        #[repr(C)]
        struct Element([u32; 2], u64, u64);
        let element =
            Element([self.descriptor.as_raw_fd() as u32, 0], &raw const key as u64, value);
        // SAFETY: these are the map, the key and the value.
        unsafe { bpf(command, &element) }.map(drop)
    }
}

/// Where in a device's receive path a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// XDP in the card's driver.
    NativeXdp,
    /// XDP for any card, after the kernel has made a socket buffer.
    GenericXdp,
    /// Traffic control, just before the protocols. It takes Linux 6.6.
    Ingress,
}

/// Runs `program` on a device for as long as the descriptor that is returned stays open.
pub fn attach(program: &[Instruction], hook: Hook, device_index: u32) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Load {
        kind: u32,
        count: u32,
        instructions: u64,
        license: u64,
        log_version_and_flags: [u32; 6],
        name: [u8; 16],
    }
    let (kind, attach_type, flags) = match hook {
        Hook::NativeXdp => (6, 37, 4),
        Hook::GenericXdp => (6, 37, 2),
        Hook::Ingress => (3, 46, 0),
    };
    let load = Load {
        kind,
        count: program.len() as u32,
        instructions: program.as_ptr() as u64,
        license: c"MIT OR Apache-2.0".as_ptr() as u64,
        log_version_and_flags: [0; 6],
        name: *b"sixhop\0\0\0\0\0\0\0\0\0\0",
    };
    // SAFETY: the pointers are valid for the call, and the kernel verifies the program.
    let program = unsafe { create(PROGRAM_LOAD, &load) }?;
    // SAFETY: these are the program, the device, the attach type and the flags.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, device_index, attach_type, flags]) }
}
