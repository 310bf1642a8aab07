//! A memif peer that sends any messages and writes anything into the shared memory.
//!
//! The first step selects which side sixhop is. Each region that the peer shares ends inside a page
//! whose remainder holds a canary, which sixhop must neither change nor deliver.

#![cfg_attr(fuzzing, no_main)]

use std::{
    cell::RefCell,
    fs::File,
    io::{IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::fs::FileExt,
    },
};

use rustix::{
    event::{EventfdFlags, eventfd},
    fs::{MemfdFlags, memfd_create},
    net::{self, *},
};
use sixhop_drivers::memif::{
    Side,
    fuzzing::{Connection, MAX_LENGTH, MESSAGE_BYTES, PeerSignaler, round_trip},
};
use sixhop_fuzz::{Fields, join_steps, steps};

sixhop_fuzz::target!(check, seeds, dictionary);

const REGION: usize = 5000;
const FILE: usize = 8192;
/// No step writes this byte.
const CANARY: u8 = 0xee;

const MESSAGE: u8 = 0;
const WRITE: u8 = 1;
const RECEIVE: u8 = 2;
const SEND: u8 = 3;

/// The file descriptor that accompanies a message.
const NOTHING: u8 = 0;
const MEMORY: u8 = 1;
const INTERRUPT: u8 = 2;

thread_local! {
    /// Reused for all inputs, because dropping one takes milliseconds.
    static SIGNALER: RefCell<PeerSignaler> = RefCell::default();
}

struct Peer {
    socket: OwnedFd,
    ours: File,
    /// The memory that sixhop has shared as a client.
    theirs: Option<File>,
    sixhop: Connection,
    frames_passed: usize,
}

fn check(input: &[u8]) -> bool {
    let mut steps = steps(input);
    let mut peer = Peer::new(steps.next().unwrap().one_of(&[Side::Server, Side::Client]));
    _ = steps.take(200).try_for_each(|step| peer.take(step));
    let mut beyond = [0; FILE - REGION];
    peer.ours.read_exact_at(&mut beyond, REGION as u64).unwrap();
    assert!(beyond == [CANARY; FILE - REGION], "sixhop wrote outside a region");
    peer.frames_passed > 1 && !peer.sixhop.has_violation()
}

impl Peer {
    fn new(side: Side) -> Self {
        let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let (socket, other) = socketpair(family, kind, SocketFlags::NONBLOCK, None).unwrap();
        let ours = File::from(memfd_create("peer", MemfdFlags::ALLOW_SEALING).unwrap());
        ours.write_all_at(&[CANARY; FILE - REGION], REGION as u64).unwrap();
        Self { socket, ours, theirs: None, sixhop: Connection::new(side, other), frames_passed: 0 }
    }

    /// `None` ends the connection.
    fn take(&mut self, mut step: Fields) -> Option<()> {
        match step.one_of(&[MESSAGE, WRITE, RECEIVE, SEND]) {
            MESSAGE => {
                self.send_message(step.one_of(&[NOTHING, MEMORY, INTERRUPT]), step.array());
                self.sixhop
                    .handle_message()
                    .map_err(|it| sixhop_fuzz::assert_printable(&it))
                    .ok()?;
                self.receive_messages();
            }
            WRITE => {
                let at = usize::from(step.u16()) % REGION;
                let bytes = step.rest().iter().take(REGION - at);
                let bytes = Vec::from_iter(bytes.map(|&it| it - u8::from(it == CANARY)));
                self.theirs.as_ref().unwrap_or(&self.ours).write_all_at(&bytes, at as u64).ok()?;
            }
            RECEIVE => {
                for frame in self.sixhop.receive(step.u8().into()) {
                    assert!(frame.len() <= MAX_LENGTH);
                    assert!(!frame.windows(4).any(|it| it == [CANARY; 4]), "it read outside");
                    self.frames_passed += 1;
                }
            }
            _ => {
                let lengths = step.rest().chunks(2).take(64).map(|it| Fields(it).u16() % 4096);
                let frames = Vec::from_iter(lengths.map(|length| vec![1; length.into()]));
                let sent = SIGNALER.with_borrow_mut(|it| self.sixhop.send(&frames, it));
                assert!(sent <= frames.len());
                self.frames_passed += sent;
            }
        }
        Some(())
    }

    fn send_message(&self, attachment: u8, mut message: [u8; MESSAGE_BYTES]) {
        // Text is truncated when it is encoded, so only the second round trip is exact.
        if let Some(twice) = round_trip(&message).map(|once| round_trip(&once).unwrap()) {
            assert!(message[0] == 8 || round_trip(&twice) == Some(twice));
        }
        let region_bytes = u64::from_ne_bytes(Fields(&message[4..]).array());
        if attachment == MEMORY && (REGION as u64..=FILE as u64).contains(&region_bytes) {
            message[4..12].copy_from_slice(&(REGION as u64).to_ne_bytes());
        }
        let interrupt = eventfd(0, EventfdFlags::empty()).unwrap();
        let files: &[BorrowedFd] = match attachment {
            NOTHING => &[],
            MEMORY => &[self.ours.as_fd()],
            _ => &[interrupt.as_fd()],
        };
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(files));
        sendmsg(&self.socket, &[IoSlice::new(&message)], &mut control, SendFlags::empty()).unwrap();
    }

    /// Receives sixhop's messages. Only the first file descriptor is kept.
    fn receive_messages(&mut self) {
        let mut message = [0; MESSAGE_BYTES];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::empty();
        while net::recvmsg(&self.socket, &mut [IoSliceMut::new(&mut message)], &mut control, flags)
            .is_ok()
        {
            assert_eq!(round_trip(&message), Some(message));
            if let Some(RecvAncillaryMessage::ScmRights(mut files)) = control.drain().next() {
                self.theirs = self.theirs.take().or(files.next().map(File::from));
            }
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
    let message = |with, fields: &[u16]| [vec![MESSAGE, with], words(fields)].concat();
    let write = |at, fields: &[u16]| [vec![WRITE], words(&[at]), words(fields)].concat();
    let send = |lengths: &[u16]| [vec![SEND], words(lengths)].concat();
    let descriptor = |flags, length, offset| [flags, 0, length, 0, offset, 0, 0, 0];
    // Two rings of four slots, each with its cookie and three slots under its head.
    let ring_start = [0x1f20, 0x03e3, 0, 3];
    let chain = [descriptor(0, 60, 1024), descriptor(1, 100, 1100), descriptor(0, 100, 4900)];
    let empty = [descriptor(0, 128, 2048), descriptor(0, 1000, 3000), descriptor(0, 1000, 4000)];
    let to_a_server = [
        vec![0],
        write(0, &ring_start),
        write(128, chain.as_flattened()),
        write(256, &ring_start),
        write(384, empty.as_flattened()),
        message(MEMORY, &[4, 0, REGION as u16]),
        message(INTERRUPT, &[5, 1, 0, 0, 0, 0, 2]),
        message(INTERRUPT, &[5, 0, 0, 0, 256, 0, 2]),
        message(NOTHING, &[6]),
        vec![RECEIVE, 64],
        send(&[60, 2000]),
    ];
    let hello = message(NOTHING, &[&[2][..], &[0; 16], &[0x200, 0x200, 0, 0, 0, 2]].concat());
    let to_a_client = [
        vec![vec![1], hello],
        vec![message(NOTHING, &[1]); 4],
        vec![message(NOTHING, &[7]), write(192 + 64, &[2]), vec![RECEIVE, 64], send(&[60, 2500])],
    ];
    vec![join_steps(&to_a_server), join_steps(&to_a_client.concat())]
}

fn dictionary() -> Vec<Vec<u8>> {
    let separator = join_steps(&[vec![], vec![]]);
    vec![separator, vec![0x20, 0x1f, 0xe3, 3], (REGION as u32).to_le_bytes().into(), vec![0xff; 4]]
}
