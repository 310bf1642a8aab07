//! Enough of eBPF to load small programs without a compiler or a library.
//!
//! Every object made here is held only by a file descriptor, so it is freed when the process dies.

mod btf;
mod instruction;
mod map;
mod syscall;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

pub(crate) use btf::kfunc_id;
pub(crate) use instruction::Assembler;
pub use instruction::Instruction;
pub use map::Map;
use syscall::{LINK_CREATE, LINK_UPDATE, PROGRAM_LOAD, bpf, create};

/// Where in a device's receive path a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// XDP in the NIC's driver.
    NativeXdp,
    /// XDP on any device, after the kernel has allocated a socket buffer.
    GenericXdp,
    /// Traffic control, just before the protocols. It requires Linux 6.6.
    Ingress,
}

/// The type of a program, and what it declares to the verifier.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ProgramType {
    SocketFilter,
    TrafficControl,
    Xdp {
        /// The program accepts frames that span several buffers.
        multi_buffer: bool,
        /// The only device on which it will run. Reading a driver's metadata requires this.
        device: Option<u32>,
    },
}

/// Has the kernel verify and load a program. A program that the verifier rejects fails with EACCES.
pub(crate) fn load(program: &[Instruction], kind: ProgramType) -> io::Result<OwnedFd> {
    const HAS_FRAGS: u32 = 1 << 5;
    const DEVICE_BOUND: u32 = 1 << 6;
    #[repr(C)]
    struct Load {
        kind: u32,
        count: u32,
        instructions: u64,
        license: u64,
        log_and_version: [u32; 5],
        flags: u32,
        name: [u8; 16],
        device: u32,
        attach_type: u32,
    }
    let (kind, flags, device) = match kind {
        ProgramType::SocketFilter => (1, 0, None),
        ProgramType::TrafficControl => (3, 0, None),
        ProgramType::Xdp { multi_buffer, device } => {
            (6, if multi_buffer { HAS_FRAGS } else { 0 }, device)
        }
    };
    let load = Load {
        kind,
        count: program.len() as u32,
        instructions: program.as_ptr() as u64,
        // Calling a kernel function requires a GPL-compatible license. This is the only spelling of
        // the MIT license that the kernel recognizes as one.
        license: c"Dual MIT/GPL".as_ptr() as u64,
        log_and_version: [0; 5],
        flags: flags | device.map_or(0, |_| DEVICE_BOUND),
        name: *b"sixhop\0\0\0\0\0\0\0\0\0\0",
        device: device.unwrap_or(0),
        attach_type: 0,
    };
    // SAFETY: the pointers are valid for the call, and the kernel verifies the program.
    unsafe { create(PROGRAM_LOAD, &load) }
}

/// Runs a loaded program on a device for as long as the returned BPF link stays open.
pub(crate) fn link(program: BorrowedFd, hook: Hook, device_index: u32) -> io::Result<OwnedFd> {
    let (attach_type, flags) = match hook {
        Hook::NativeXdp => (37, 4),
        Hook::GenericXdp => (37, 2),
        Hook::Ingress => (46, 0),
    };
    // SAFETY: these are the program, the device, the attach type and the flags.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, device_index, attach_type, flags]) }
}

/// Atomically replaces the program of a BPF link.
pub(crate) fn replace(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: these are the link and the new program.
    unsafe { bpf(LINK_UPDATE, &[link.as_raw_fd(), program.as_raw_fd()]) }.map(drop)
}

/// Loads `program` and runs it on a device for as long as the returned descriptor stays open.
pub fn attach(program: &[Instruction], hook: Hook, device_index: u32) -> io::Result<OwnedFd> {
    let kind = match hook {
        Hook::Ingress => ProgramType::TrafficControl,
        _ => ProgramType::Xdp { multi_buffer: false, device: None },
    };
    link(load(program, kind)?.as_fd(), hook, device_index)
}
