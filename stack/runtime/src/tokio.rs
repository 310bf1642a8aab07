//! Sockets for asynchronous code, with tokio's [`AsyncRead`] and [`AsyncWrite`].
//!
//! The node's own threads wake these sockets, so they work on any runtime. All calls are cancel
//! safe: a cancelled call loses no data and no connection. Addresses, errors and limits are the
//! same as for the blocking sockets.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    net::{Ipv6Addr, Shutdown, SocketAddrV6},
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{
    node::Node,
    socket::{ToAddress, wait_queue::WaitQueue},
};

/// Delegates methods that never block to the blocking socket.
macro_rules! as_blocking {
    ($type:ident: $($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("See [`crate::", stringify!($type), "::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $kind),*) -> $result {
            self.0.$name($($argument),*)
        }
    )*};
}

/// Polls within the task's cooperative budget, so that a socket that is always ready does not
/// starve other tasks.
fn fairly<T>(cx: &mut Context<'_>, poll: impl FnOnce(&Waker) -> Poll<T>) -> Poll<T> {
    let budget = ready!(tokio::task::coop::poll_proceed(cx));
    let result = ready!(poll(cx.waker()));
    budget.made_progress();
    Poll::Ready(result)
}

/// Waits until `poll` is ready, on a socket that many tasks may share.
async fn wait<T>(queue: &WaitQueue, mut poll: impl FnMut(&Waker) -> Poll<T>) -> T {
    let mut waiter = queue.waiter();
    poll_fn(|cx| fairly(cx, |waker| poll(waiter.register(waker)))).await
}

/// A listening TCP socket on a node.
#[derive(Debug)]
pub struct TcpListener(crate::TcpListener, WaitQueue);

impl TcpListener {
    /// See [`crate::TcpListener::bind`].
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Ok(Self(crate::TcpListener::bind(node, address)?, WaitQueue::default()))
    }

    /// Waits for a connection, and returns it with the peer's address.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddrV6)> {
        let (stream, peer) = wait(&self.1, |waker| self.0.poll_accept(waker)).await?;
        Ok((TcpStream(stream, Wakers::default()), peer))
    }

    as_blocking! { TcpListener:
        local_addr() -> io::Result<SocketAddrV6>;
    }
}

/// A TCP connection through a node. When it is dropped, data that was written is still delivered.
#[derive(Debug)]
pub struct TcpStream(crate::TcpStream, Wakers);

/// The wakers of the last task that read and of the last task that wrote.
#[derive(Debug, Default)]
struct Wakers {
    reader: WaitQueue,
    writer: WaitQueue,
    /// `peek` takes `&self`, so several tasks can wait in it at once.
    peekers: WaitQueue,
}

impl TcpStream {
    /// Opens a connection. It times out if the peer does not answer for two minutes.
    pub async fn connect(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        let stream = crate::TcpStream::begin(node.handle(), address)?;
        poll_fn(|cx| stream.engine().poll_connected(cx.waker())).await?;
        Ok(Self(stream, Wakers::default()))
    }

    /// Closes the connection, and waits until the peer has acknowledged all data. An error means
    /// that some data may not have arrived.
    pub async fn close(self) -> io::Result<()> {
        self.0.engine().close();
        poll_fn(|cx| self.0.engine().poll_closed(cx.waker())).await
    }

    /// Like a read, but leaves the data in the stream, so that the next read returns it again.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        wait(&self.1.peekers, |waker| self.0.engine().poll_peek(waker, buffer)).await
    }

    as_blocking! { TcpStream:
        local_addr() -> io::Result<SocketAddrV6>;
        peer_addr() -> io::Result<SocketAddrV6>;
        set_nodelay(nodelay: bool) -> io::Result<()>;
        nodelay() -> io::Result<bool>;
        set_keepalive(interval: Option<Duration>) -> io::Result<()>;
        abort() -> ();
    }
}

impl AsyncRead for TcpStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let limit = buffer.remaining();
        let take = |part: &[u8]| buffer.put_slice(part);
        fairly(cx, |waker| self.0.engine().poll_read(self.1.reader.replace(waker), limit, take))
            .map_ok(drop)
    }
}

impl AsyncWrite for TcpStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        fairly(cx, |waker| self.0.engine().poll_write(self.1.writer.replace(waker), parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.shutdown(Shutdown::Write))
    }
}

/// A UDP socket on a node.
#[derive(Debug)]
pub struct UdpSocket(crate::UdpSocket, WaitQueue);

impl UdpSocket {
    /// See [`crate::UdpSocket::bind`].
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Ok(Self(crate::UdpSocket::bind(node, address)?, WaitQueue::default()))
    }

    /// Sends one datagram, and returns its length.
    pub async fn send_to(&self, data: &[u8], address: impl ToAddress) -> io::Result<usize> {
        let to = self.0.resolve(address)?;
        wait(&self.1, |waker| self.0.poll_send_to(waker, data, to)).await
    }

    /// Sends one datagram to the connected peer.
    pub async fn send(&self, data: &[u8]) -> io::Result<usize> {
        self.send_to(data, self.peer_addr()?).await
    }

    /// Waits for a datagram, and returns its length and its sender. A datagram that is longer than
    /// `buffer` is truncated.
    pub async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddrV6)> {
        wait(&self.1, |waker| self.0.poll_recv_from(waker, buffer)).await
    }

    /// Like [`Self::recv_from`], but returns only the length.
    pub async fn recv(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.recv_from(buffer).await?.0)
    }

    /// Like [`Self::recv_from`], but leaves the datagram in the queue.
    pub async fn peek_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddrV6)> {
        wait(&self.1, |waker| self.0.engine().poll_peek(waker, buffer)).await
    }

    /// Like [`Self::recv`], but leaves the datagram in the queue.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.peek_from(buffer).await?.0)
    }

    as_blocking! { UdpSocket:
        connect(address: impl ToAddress) -> io::Result<()>;
        local_addr() -> io::Result<SocketAddrV6>;
        peer_addr() -> io::Result<SocketAddrV6>;
        set_hop_limit(hop_limit: u8) -> io::Result<()>;
        join_multicast_v6(group: &Ipv6Addr, zone: u32) -> io::Result<()>;
        leave_multicast_v6(group: &Ipv6Addr, zone: u32) -> io::Result<()>;
    }
}
