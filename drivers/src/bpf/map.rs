//! eBPF maps.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use super::syscall::{MAP_CREATE, MAP_DELETE, MAP_LOOKUP, MAP_UPDATE, bpf, create};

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

    /// Returns the current values of the counters.
    pub fn read_counters(&self) -> io::Result<Vec<u64>> {
        let mut counters = vec![0u64; self.value_bytes.div_ceil(size_of::<u64>())];
        // SAFETY: the vector has room for a value.
        unsafe { self.access(MAP_LOOKUP, 0, counters.as_mut_ptr() as u64) }?;
        Ok(counters)
    }

    /// Replaces the counters. A running program may see a mix of old and new values.
    pub(crate) fn write_counters(&self, counters: &[u64]) -> io::Result<()> {
        assert_eq!(self.value_bytes, size_of_val(counters));
        // SAFETY: the value has the right size.
        unsafe { self.access(MAP_UPDATE, 0, counters.as_ptr() as u64) }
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

impl AsFd for Map {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
