//! UDP ASSOCIATE (RFC 1928 §7).

use std::{
    io::{self, ErrorKind, Read},
    net::{self, IpAddr, SocketAddr, SocketAddrV6},
    sync::OnceLock,
    thread,
    time::Duration,
};

use rustix::event::{PollFd, PollFlags, poll};

use super::wire::{self, Target};
use crate::{
    base::deadline::{Deadline, is_timeout},
    handle::Handle,
    service::kernel_stream::{CHECK_INTERVAL, KernelStream},
    socket::UdpSocket,
};

const MAX_DATAGRAM: usize = 1 << 16;
/// How long the address of the most recent target is cached.
const NAME_LIFETIME: Duration = Duration::from_secs(10);

/// A UDP association, which relays datagrams until its TCP control connection closes.
pub struct Association<'a> {
    handle: &'a Handle,
    control: &'a KernelStream,
    kernel: net::UdpSocket,
    stack: UdpSocket,
    client_address: IpAddr,
    /// The client's port from the request, or else from its first datagram.
    client_port: OnceLock<u16>,
}

impl<'a> Association<'a> {
    pub fn open(handle: &'a Handle, control: &'a KernelStream, port: u16) -> io::Result<Self> {
        let kernel = net::UdpSocket::bind((control.socket.local_addr()?.ip().to_canonical(), 0))?;
        kernel.set_nonblocking(true)?;
        let stack = UdpSocket::bind_on(handle, "[::]:0")?;
        stack.set_read_timeout(Some(CHECK_INTERVAL))?;
        let client_address = control.socket.peer_addr()?.ip().to_canonical();
        let client_port = if port == 0 { OnceLock::new() } else { port.into() };
        Ok(Self { handle, control, kernel, stack, client_address, client_port })
    }

    /// Returns the address to which the client must send its datagrams.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.kernel.local_addr()
    }

    pub fn run(&self) -> io::Result<()> {
        thread::scope(|scope| {
            let inward = || self.inward().inspect_err(|_| self.control.abort());
            thread::Builder::new().spawn_scoped(scope, inward)?;
            let outcome = self.outward();
            self.control.abort();
            outcome
        })
    }

    fn outward(&self) -> io::Result<()> {
        let (mut buffer, mut control) = (vec![0; MAX_DATAGRAM], self.control);
        let mut latest: Option<(Target, Option<SocketAddrV6>, Deadline)> = None;
        loop {
            let mut waits = [
                PollFd::new(&control.socket, PollFlags::IN),
                PollFd::new(&self.kernel, PollFlags::IN),
            ];
            rustix::io::retry_on_intr(|| poll(&mut waits, None))?;
            if !waits[0].revents().is_empty() && control.read(&mut buffer)? == 0 {
                return control.finish();
            }
            let (length, sender) = match self.kernel.recv_from(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                result => result?,
            };
            let datagram = wire::parse_datagram(&buffer[..length]);
            let Some((target, payload)) = datagram.filter(|_| self.is_client(sender)) else {
                continue;
            };
            latest.take_if(|(known, _, expiry)| *known != target || expiry.left().is_err());
            let (_, address, _) = latest.get_or_insert_with(|| {
                let addresses = super::resolve(self.handle, &target).unwrap_or_default();
                (target, addresses.first().copied(), Deadline::after(NAME_LIFETIME))
            });
            // RFC 1928 §7: a datagram that cannot be relayed is dropped without notifying the
            // client.
            if let Some(address) = *address {
                _ = self.stack.send_to(payload, address);
            }
        }
    }

    fn is_client(&self, sender: SocketAddr) -> bool {
        sender.ip() == self.client_address
            && sender.port() == *self.client_port.get_or_init(|| sender.port())
    }

    fn inward(&self) -> io::Result<()> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        loop {
            self.control.check()?;
            let (length, sender) = match self.stack.recv_from(&mut buffer) {
                Err(error) if is_timeout(&error) => continue,
                result => result?,
            };
            if let Some(&port) = self.client_port.get() {
                let datagram = wire::datagram(sender.into(), &buffer[..length]);
                _ = self.kernel.send_to(&datagram, (self.client_address, port));
            }
        }
    }
}
