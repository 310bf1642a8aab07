//! The control messages, and the socket that carries them.
//!
//! A message is 128 bytes: a type and its fields, without padding and in native byte order.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};

use super::{DisconnectReason, Secret};

/// Protocol 2.0.
pub const VERSION: u16 = 0x0200;
pub const ETHERNET_MODE: u8 = 0;

pub const BYTES: usize = 128;
const NAME_BYTES: usize = 32;
const REASON_BYTES: usize = 96;
const PROGRAM: &str = "sixhop";

/// The direction of the frames on a ring.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    ToClient = 0,
    ToServer = 1,
}

/// The versions and limits that a server supports. The limits are highest indexes, not counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hello {
    pub versions: [u16; 2],
    pub last_region: u16,
    /// Indexed by [`Direction`].
    pub last_ring: [u16; 2],
    pub log2_slots: u8,
}

/// The position and the size of a ring in shared memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RingLayout {
    pub direction: Direction,
    pub index: u16,
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
    pub private_bytes: u16,
}

/// A control message.
#[derive(Debug, PartialEq)]
pub enum Message {
    Ack,
    Hello(Hello),
    Init {
        version: u16,
        id: u32,
        mode: u8,
        secret: Secret,
    },
    /// Sent with the region's file descriptor.
    AddRegion {
        index: u16,
        bytes: u64,
    },
    /// Sent with the ring's eventfd.
    AddRing(RingLayout),
    Connect,
    Connected,
    Disconnect {
        reason: String,
    },
}

impl Message {
    pub fn emit(&self) -> [u8; BYTES] {
        let name = &text::<NAME_BYTES>(PROGRAM)[..];
        let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|it| it.to_ne_bytes()));
        let (kind, fields): (u16, Vec<u8>) = match self {
            Self::Ack => (1, Vec::new()),
            Self::Hello(Hello { versions, last_region, last_ring, log2_slots }) => {
                let limits = words(&[&versions[..], &[*last_region], last_ring].concat());
                (2, [name, &limits, &[*log2_slots]].concat())
            }
            Self::Init { version, id, mode, secret } => (
                3,
                [&version.to_ne_bytes(), &id.to_ne_bytes()[..], &[*mode], &secret.0, name].concat(),
            ),
            Self::AddRegion { index, bytes } => {
                (4, [&index.to_ne_bytes()[..], &bytes.to_ne_bytes()].concat())
            }
            Self::AddRing(ring) => {
                let mut fields = words(&[ring.direction as u16, ring.index, ring.region]);
                fields.extend(ring.offset.to_ne_bytes());
                fields.push(ring.log2_slots);
                fields.extend(ring.private_bytes.to_ne_bytes());
                (5, fields)
            }
            Self::Connect => (6, name.into()),
            Self::Connected => (7, name.into()),
            Self::Disconnect { reason } => {
                (8, [&[0; 4][..], &text::<REASON_BYTES>(reason)].concat())
            }
        };
        let mut bytes = [0; BYTES];
        bytes[..2].copy_from_slice(&kind.to_ne_bytes());
        bytes[2..][..fields.len()].copy_from_slice(&fields);
        bytes
    }

    pub fn parse(bytes: &[u8; BYTES]) -> Option<Self> {
        let mut fields = Fields(bytes);
        Some(match fields.u16() {
            1 => Self::Ack,
            2 => {
                fields.take::<NAME_BYTES>();
                Self::Hello(Hello {
                    versions: [fields.u16(), fields.u16()],
                    last_region: fields.u16(),
                    last_ring: [fields.u16(), fields.u16()],
                    log2_slots: fields.u8(),
                })
            }
            3 => Self::Init {
                version: fields.u16(),
                id: fields.u32(),
                mode: fields.u8(),
                secret: Secret(fields.take()),
            },
            4 => Self::AddRegion { index: fields.u16(), bytes: u64::from_ne_bytes(fields.take()) },
            5 => Self::AddRing(RingLayout {
                direction: [Direction::ToClient, Direction::ToServer]
                    [usize::from(fields.u16() & 1)],
                index: fields.u16(),
                region: fields.u16(),
                offset: fields.u32(),
                log2_slots: fields.u8(),
                private_bytes: fields.u16(),
            }),
            6 => Self::Connect,
            7 => Self::Connected,
            8 => {
                let (_code, reason) = (fields.u32(), fields.take::<REASON_BYTES>());
                let reason = reason.split(|&byte| byte == 0).next().unwrap_or_default();
                Self::Disconnect { reason: String::from_utf8_lossy(reason).into() }
            }
            _ => return None,
        })
    }
}

/// Returns `words` as a NUL-terminated field, truncated if necessary.
fn text<const N: usize>(words: &str) -> [u8; N] {
    std::array::from_fn(|at| words.as_bytes().get(at).copied().filter(|_| at + 1 < N).unwrap_or(0))
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().expect("every message fits its 128 bytes");
        self.0 = rest;
        *field
    }

    fn u8(&mut self) -> u8 {
        self.take::<1>()[0]
    }

    fn u16(&mut self) -> u16 {
        u16::from_ne_bytes(self.take())
    }

    fn u32(&mut self) -> u32 {
        u32::from_ne_bytes(self.take())
    }
}

/// Creates a non-blocking socket of the type that memif uses.
pub fn socket() -> rustix::io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)
}

/// A message, and the descriptor that came with it.
pub type Received = (Message, Option<OwnedFd>);

/// The socket to one peer.
pub struct Channel(pub OwnedFd);

impl Channel {
    /// Sends a message without blocking. Each message must be answered before the next is sent, so
    /// a full socket means that the peer does not read, which is an error.
    pub fn send(
        &self,
        message: &Message,
        file: Option<BorrowedFd>,
    ) -> Result<(), DisconnectReason> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        net::sendmsg(&self.0, &[IoSlice::new(&message.emit())], &mut control, flags)
            .map(drop)
            .map_err(DisconnectReason::failed("write to the peer"))
    }

    /// Returns the next message, if one is waiting. A Disconnect message is returned as an error.
    pub fn receive(&self) -> Result<Option<Received>, DisconnectReason> {
        let mut bytes = [0; BYTES];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC | RecvFlags::TRUNC;
        let length =
            match net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut bytes)], &mut control, flags) {
                Ok(received) => received.bytes,
                Err(Errno::AGAIN | Errno::INTR) => return Ok(None),
                Err(_) => 0,
            };
        let file = control.drain().find_map(|item| match item {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        match Message::parse(&bytes).filter(|_| length == BYTES) {
            _ if length == 0 => Err("the peer has closed the connection".into()),
            None => Err("the peer sent a message that is not memif".into()),
            Some(Message::Disconnect { reason }) => {
                Err(DisconnectReason(format!("the peer disconnected: {reason:?}")))
            }
            Some(message) => Ok(Some((message, file))),
        }
    }

    /// Sends a Disconnect message, if the peer is still listening.
    pub fn send_disconnect(&self, reason: &DisconnectReason) {
        let _ = self.send(&Message::Disconnect { reason: reason.0.clone() }, None);
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
