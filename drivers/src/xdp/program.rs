//! The XDP program: IPv6 goes to the socket of its queue, and all else to the kernel.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use crate::ETHERNET_HEADER;
use crate::bpf::{self, Hook, Instruction, Map};

/// The program, attached to a device until this is dropped or the process dies.
pub struct Program {
    pub(super) sockets: Arc<Map>,
    pub(super) native: bool,
    _link: OwnedFd,
}

impl Program {
    /// Attaches in the card's driver if that works, else generically. Fails with EBUSY or EEXIST
    /// if the device has a program already.
    pub fn attach(device_index: u32, queues: usize) -> io::Result<Self> {
        let sockets = Arc::new(Map::of_sockets(queues)?);
        let attach = |hook| bpf::attach(&instructions(&sockets), hook, device_index);
        let (native, link) = match attach(Hook::NativeXdp) {
            Ok(link) => (true, link),
            Err(error) if super::is_busy(&error) => return Err(error),
            Err(_) => (false, attach(Hook::GenericXdp)?),
        };
        Ok(Self { sockets, native, _link: link })
    }

    /// Sends the IPv6 frames of a queue to an AF_XDP socket.
    pub fn serve(&self, queue: u32, socket: &impl AsRawFd) -> io::Result<()> {
        self.sockets.insert(queue, socket.as_raw_fd())
    }
}

fn instructions(sockets: &Map) -> Vec<Instruction> {
    // Fields of `struct xdp_md`, which is in register 1.
    const DATA: i16 = 0;
    const DATA_END: i16 = 4;
    const QUEUE: i16 = 16;
    const XDP_PASS: i32 = 2;
    const REDIRECT_MAP: i32 = 51;

    let [map, map_continued] = Instruction::map(1, sockets);
    vec![
        Instruction::set(0, XDP_PASS),
        Instruction::load::<u32>(2, 1, DATA),
        Instruction::load::<u32>(3, 1, DATA_END),
        Instruction::copy(4, 2),
        Instruction::add(4, ETHERNET_HEADER as i32),
        Instruction::skip_if_above(4, 3, 7),
        // A tagged frame has the tag's type here, so it goes to the kernel.
        Instruction::load::<u16>(4, 2, 12),
        Instruction::skip_unless(4, (libc::ETH_P_IPV6 as u16).to_be().into(), 5),
        Instruction::load::<u32>(2, 1, QUEUE),
        map,
        map_continued,
        // What to do if the queue has no socket.
        Instruction::set(3, XDP_PASS),
        Instruction::call(REDIRECT_MAP),
        Instruction::EXIT,
    ]
}
