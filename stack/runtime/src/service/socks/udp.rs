//! UDP ASSOCIATE (RFC 1928 §7).

use std::{
    future::poll_fn,
    io,
    net::{IpAddr, SocketAddr, SocketAddrV6},
    sync::OnceLock,
    time::Duration,
};

use tokio::{net, select, task::coop::consume_budget};

use super::wire::{self, Target};
use crate::{
    base::deadline::Deadline, handle::Handle, service::kernel_stream::KernelStream,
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
    pub async fn open(
        handle: &'a Handle,
        control: &'a KernelStream,
        port: u16,
    ) -> io::Result<Self> {
        let kernel =
            net::UdpSocket::bind((control.socket.local_addr()?.ip().to_canonical(), 0)).await?;
        let stack = UdpSocket::bind_on(handle, "[::]:0")?;
        let client_address = control.socket.peer_addr()?.ip().to_canonical();
        let client_port = if port == 0 { OnceLock::new() } else { port.into() };
        Ok(Self { handle, control, kernel, stack, client_address, client_port })
    }

    /// Returns the address to which the client must send its datagrams.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.kernel.local_addr()
    }

    pub async fn run(&self) -> io::Result<()> {
        select! {
            result = self.control.discard() => result.and_then(|()| self.control.finish()),
            result = self.outward() => result,
            result = self.inward() => result,
        }
    }

    async fn outward(&self) -> io::Result<()> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        let mut latest: Option<(Target, Option<SocketAddrV6>, Deadline)> = None;
        loop {
            let (length, sender) = self.kernel.recv_from(&mut buffer).await?;
            let datagram = wire::parse_datagram(&buffer[..length]);
            let Some((target, payload)) = datagram.filter(|_| self.is_client(sender)) else {
                continue;
            };
            if latest
                .as_ref()
                .is_none_or(|(known, _, expiry)| *known != target || expiry.left().is_err())
            {
                let addresses = super::resolve(self.handle, &target).await.unwrap_or_default();
                latest = Some((target, addresses.first().copied(), Deadline::after(NAME_LIFETIME)));
            }
            // RFC 1928 §7: a datagram that cannot be relayed is dropped without notifying the
            // client.
            if let Some((_, Some(address), _)) = latest {
                _ = poll_fn(|cx| self.stack.poll_send_to(cx.waker(), payload, address)).await;
            }
        }
    }

    fn is_client(&self, sender: SocketAddr) -> bool {
        sender.ip() == self.client_address
            && sender.port() == *self.client_port.get_or_init(|| sender.port())
    }

    async fn inward(&self) -> io::Result<()> {
        loop {
            let received = poll_fn(|cx| self.stack.engine().poll_receive(cx.waker())).await?;
            if let Some(&port) = self.client_port.get() {
                let datagram = wire::datagram(received.sender.into(), &received.payload);
                _ = self.kernel.send_to(&datagram, (self.client_address, port)).await;
            }
            consume_budget().await;
        }
    }
}
