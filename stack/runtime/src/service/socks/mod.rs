//! `[socks5]`: a proxy through which local programs connect via the node (RFC 1928).

mod udp;
mod wire;

use std::{
    future::poll_fn,
    io::{self, ErrorKind},
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6},
    time::Duration,
};

use tokio::{
    select,
    time::{Instant, timeout, timeout_at},
};
use wire::{Host, Target};

use super::{kernel_stream::KernelStream, relay::relay};
use crate::{
    handle::Handle,
    socket::{TcpListener, TcpStream},
};

/// More than the longest greeting or request.
const MAX_MESSAGE: usize = 512;
/// The time allowed for the greeting and the request together.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// The time allowed for connecting to all the addresses of a name.
const CONNECT_LIMIT: Duration = Duration::from_secs(30);
/// The time allowed for each address except the last.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(5);
/// How long BIND waits for the incoming connection.
const BIND_LIMIT: Duration = Duration::from_secs(120);

pub async fn serve_client(handle: Handle, client: KernelStream) -> io::Result<()> {
    let deadline = Instant::now() + HANDSHAKE_LIMIT;
    let methods = read_message(&client, deadline, |input| wire::read_greeting(input)).await?;
    if !methods.contains(&wire::NO_AUTHENTICATION) {
        return refuse(&client, &[wire::VERSION, wire::NO_ACCEPTABLE_METHOD]).await;
    }
    client.write_all(&[wire::VERSION, wire::NO_AUTHENTICATION]).await?;
    let request = read_message(&client, deadline, |input| wire::read_request(input)).await;
    let (command, target) = reply_to_error(&client, request).await?;
    let outcome = match command {
        wire::CONNECT => connect(&handle, &target).await,
        wire::BIND => bind(&handle, &client, &target).await,
        wire::UDP_ASSOCIATE => {
            let association = udp::Association::open(&handle, &client, target.port).await;
            let association = reply_to_error(&client, association).await?;
            succeed(&client, association.address()?).await?;
            return association.run().await;
        }
        _ => return refuse(&client, &wire::reply(wire::COMMAND_NOT_SUPPORTED, None)).await,
    };
    let (stream, address) = reply_to_error(&client, outcome).await?;
    succeed(&client, address.into()).await.inspect_err(|_| stream.abort())?;
    relay(stream, client).await
}

/// Reads one message with `parse`. Any data that follows the message stays in the socket.
async fn read_message<T>(
    client: &KernelStream,
    deadline: Instant,
    parse: fn(&mut &[u8]) -> io::Result<T>,
) -> io::Result<T> {
    let mut message = Vec::new();
    loop {
        let mut waiting = vec![0; MAX_MESSAGE];
        let count = timeout_at(deadline, client.socket.peek(&mut waiting)).await??;
        if count == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        message.extend_from_slice(&waiting[..count]);
        let mut rest = &message[..];
        let result = parse(&mut rest);
        let is_incomplete = result.as_ref().is_err_and(|it| it.kind() == ErrorKind::UnexpectedEof);
        let used = if is_incomplete { count } else { count - rest.len() };
        client.socket.try_read(&mut waiting[..used])?;
        if !is_incomplete {
            return result;
        }
    }
}

async fn succeed(client: &KernelStream, address: SocketAddr) -> io::Result<()> {
    client.write_all(&wire::reply(wire::SUCCEEDED, Some(address))).await
}

async fn refuse(client: &KernelStream, message: &[u8]) -> io::Result<()> {
    client.write_all(message).await?;
    client.hang_up().await
}

/// Returns `result`, after telling the client if it is an error.
async fn reply_to_error<T>(client: &KernelStream, result: io::Result<T>) -> io::Result<T> {
    if let Some(code) = result.as_ref().err().map(wire::code_of) {
        _ = refuse(client, &wire::reply(code, None)).await;
    }
    result
}

/// Handles CONNECT. Returns the connection and its local address.
async fn connect(handle: &Handle, target: &Target) -> io::Result<(TcpStream, SocketAddrV6)> {
    let mut addresses = resolve(handle, target).await?.into_iter().peekable();
    let deadline = Instant::now() + CONNECT_LIMIT;
    let mut outcome = Err(ErrorKind::HostUnreachable.into());
    while outcome.is_err()
        && Instant::now() < deadline
        && let Some(address) = addresses.next()
    {
        let limit = if addresses.peek().is_some() { ATTEMPT_LIMIT } else { CONNECT_LIMIT };
        outcome = connect_to(handle, address, deadline.min(Instant::now() + limit)).await;
    }
    let stream = outcome?;
    let local = stream.local_addr()?;
    Ok((stream, local))
}

async fn connect_to(
    handle: &Handle,
    address: SocketAddrV6,
    deadline: Instant,
) -> io::Result<TcpStream> {
    let stream = TcpStream::begin(handle, address)?;
    timeout_at(deadline, poll_fn(|cx| stream.engine().poll_connected(cx.waker()))).await??;
    Ok(stream)
}

/// Handles BIND. Sends the listening address to the client, and returns the first connection from
/// `target`'s host together with the peer's address.
async fn bind(
    handle: &Handle,
    client: &KernelStream,
    target: &Target,
) -> io::Result<(TcpStream, SocketAddrV6)> {
    let expected = resolve(handle, target).await?;
    let first = *expected.first().ok_or(ErrorKind::HostUnreachable)?;
    let local = SocketAddrV6::new(handle.source_for(first)?, 0, 0, first.scope_id());
    let listener = TcpListener::bind_on(handle, local)?;
    succeed(client, listener.local_addr()?.into()).await?;

    let accept = async {
        loop {
            let (stream, peer) = poll_fn(|cx| listener.poll_accept(cx.waker())).await?;
            if expected.iter().any(|it| it.ip() == peer.ip()) {
                return Ok((stream, peer));
            }
            stream.abort();
        }
    };
    let client_left = async {
        match client.socket.peek(&mut [0]).await {
            Ok(0) => ErrorKind::UnexpectedEof.into(),
            Ok(_) => client.failure().await,
            Err(error) => error,
        }
    };
    select! { result = timeout(BIND_LIMIT, accept) => result?, error = client_left => Err(error) }
}

/// Returns the addresses of `target`. Clients may send an address as a name, which is the only way
/// to include a zone.
async fn resolve(handle: &Handle, target: &Target) -> io::Result<Vec<SocketAddrV6>> {
    let text = match &target.host {
        Host::Address(address) => &address.to_string(),
        Host::Name(name) => name.trim_start_matches('[').trim_end_matches(']'),
    };
    let (host, zone) = match text.split_once('%') {
        Some((host, zone)) => (host, handle.zone(zone).ok_or(ErrorKind::NetworkUnreachable)?),
        None => (text, 0),
    };
    let addresses = if host.parse::<IpAddr>().is_ok() {
        handle.resolve(host)
    } else {
        // The resolver blocks while it waits for a DNS server.
        let (handle, host) = (handle.clone(), host.to_owned());
        tokio::task::spawn_blocking(move || handle.resolve(&host)).await?
    };
    let addresses = addresses.map_err(|error| match error.kind() {
        ErrorKind::Unsupported => error,
        // Otherwise a refusal by the DNS server would be reported as a refusal by the target.
        _ => io::Error::new(ErrorKind::HostUnreachable, error),
    })?;
    let with_port = |address: Ipv6Addr| SocketAddrV6::new(address, target.port, 0, zone);
    Ok(addresses.into_iter().map(with_port).collect())
}
