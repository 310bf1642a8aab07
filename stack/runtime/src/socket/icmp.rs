//! A socket for ping and traceroute.

use std::{
    fmt, io,
    net::SocketAddrV6,
    time::{Duration, Instant},
};

use sixhop_proto::{DatagramSocket, Received, wire::icmp::kind};

use super::{ToAddress, address, blocking::Timeout};
use crate::{base::Clock, handle::Handle};

/// A socket that sends ICMPv6 Echo Requests. It receives only the replies and errors for its own
/// requests.
pub struct IcmpSocket {
    socket: DatagramSocket,
    reading: Timeout,
    writing: Timeout,
    clock: Clock,
}

/// The response to an Echo Request.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum IcmpEvent {
    /// An Echo Reply.
    #[non_exhaustive]
    Reply {
        /// The source of the reply. The port is 0.
        sender: SocketAddrV6,
        /// The request's sequence number.
        sequence: u16,
        /// The hop limit with which the reply arrived.
        hop_limit: u8,
        /// The reply's data.
        payload: Vec<u8>,
        /// When the node received it.
        arrived: Instant,
    },
    /// An ICMPv6 error (RFC 4443 §3).
    #[non_exhaustive]
    Error {
        /// The source of the error, which is the node itself if address resolution failed. The port
        /// is 0.
        sender: SocketAddrV6,
        /// The request's sequence number.
        sequence: u16,
        /// The ICMPv6 type: 1 for Destination Unreachable, 2 for Packet Too Big, 3 for Time
        /// Exceeded and 4 for Parameter Problem.
        kind: u8,
        /// The ICMPv6 code.
        code: u8,
        /// The MTU field, if the error is Packet Too Big.
        mtu: Option<u32>,
        /// When the node received it.
        arrived: Instant,
    },
}

impl IcmpSocket {
    pub(crate) fn open_on(handle: &Handle) -> io::Result<Self> {
        let socket = DatagramSocket::echo(handle.stack.transport())?;
        Ok(Self {
            socket,
            reading: Timeout::default(),
            writing: Timeout::default(),
            clock: handle.clock,
        })
    }

    /// Sends an Echo Request with up to 65,527 bytes of `payload`. The port is ignored.
    pub fn send_echo(
        &self,
        destination: impl ToAddress,
        sequence: u16,
        payload: &[u8],
    ) -> io::Result<()> {
        let mut to = address::resolve(self.socket.transport(), destination)?;
        to.set_port(sequence);
        self.writing.wait(|waker| self.socket.poll_send(self.clock.now(), waker, to, payload))
    }

    /// Waits for a reply or an error.
    pub fn recv(&self) -> io::Result<IcmpEvent> {
        let received = self.reading.wait(|waker| self.socket.poll_receive(waker))?;
        let Received { mut sender, hop_limit, at, error, payload } = received;
        let (sequence, arrived) = (sender.port(), self.clock.real(at).unwrap_or_else(Instant::now));
        sender.set_port(0);
        Ok(match error {
            None => IcmpEvent::Reply { sender, sequence, hop_limit, payload, arrived },
            Some(error) => {
                let mtu = (error.kind == kind::PACKET_TOO_BIG).then_some(error.parameter);
                let (kind, code) = (error.kind, error.code);
                IcmpEvent::Error { sender, sequence, kind, code, mtu, arrived }
            }
        })
    }

    /// Sets the hop limit, from 1 to 255. The default is the interface's, or 1 for multicast.
    pub fn set_hop_limit(&self, hop_limit: u8) -> io::Result<()> {
        self.socket.set_hop_limit(hop_limit)
    }

    /// Sets the source to one of the node's addresses. With `::`, the node selects a source for
    /// each destination. A zone, as in `"::%lan"`, also selects the outgoing interface.
    pub fn set_source(&self, source: impl ToAddress) -> io::Result<()> {
        self.socket.set_source(address::resolve(self.socket.transport(), source)?)
    }

    /// Sets how long [`Self::recv`] may block before it fails with
    /// [`TimedOut`](io::ErrorKind::TimedOut). `None`, the default, blocks without limit.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.reading.set_timeout(timeout)
    }
}

impl fmt::Debug for IcmpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let identifier = self.socket.local_address().port();
        f.debug_struct("IcmpSocket").field("identifier", &identifier).finish()
    }
}
