//! `[socks5]`: a proxy through which local programs connect via the node (RFC 1928).

mod udp;
mod wire;

use std::{
    io::{self, ErrorKind, Write},
    net::{Ipv6Addr, SocketAddr, SocketAddrV6},
    time::Duration,
};

use wire::{Host, Target};

use super::{
    kernel_stream::{CHECK_INTERVAL, KernelStream},
    relay::relay,
};
use crate::{
    base::deadline::{Deadline, is_timeout},
    handle::Handle,
    socket::{TcpListener, TcpStream},
};

/// The time allowed for the greeting and the request together.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// The time allowed for connecting to all the addresses of a name.
const CONNECT_LIMIT: Duration = Duration::from_secs(30);
/// The time allowed for each address except the last.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(5);
/// How long BIND waits for the incoming connection.
const BIND_LIMIT: Duration = Duration::from_secs(120);

pub fn serve_client(handle: &Handle, mut client: &KernelStream) -> io::Result<()> {
    let mut input = client.within(HANDSHAKE_LIMIT);
    if !wire::read_greeting(&mut input)?.contains(&wire::NO_AUTHENTICATION) {
        return refuse(client, &[wire::VERSION, wire::NO_ACCEPTABLE_METHOD]);
    }
    client.write_all(&[wire::VERSION, wire::NO_AUTHENTICATION])?;
    let fail = |error: io::Error| {
        _ = refuse(client, &wire::reply(wire::code_of(&error), None));
        error
    };
    let (command, target) = wire::read_request(&mut input).map_err(fail)?;
    client.socket.set_read_timeout(None)?;
    let (stream, address) = match command {
        wire::CONNECT => connect(handle, &target).map_err(fail)?,
        wire::BIND => bind(handle, client, &target).map_err(fail)?,
        wire::UDP_ASSOCIATE => {
            let association = udp::Association::open(handle, client, target.port).map_err(fail)?;
            succeed(client, association.address()?)?;
            return association.run();
        }
        _ => return refuse(client, &wire::reply(wire::COMMAND_NOT_SUPPORTED, None)),
    };
    succeed(client, address.into()).inspect_err(|_| stream.abort())?;
    relay(stream, client)
}

fn succeed(mut client: &KernelStream, address: SocketAddr) -> io::Result<()> {
    client.write_all(&wire::reply(wire::SUCCEEDED, Some(address)))
}

fn refuse(mut client: &KernelStream, message: &[u8]) -> io::Result<()> {
    client.write_all(message)?;
    client.hang_up()
}

/// Handles CONNECT. Returns the connection and its local address.
fn connect(handle: &Handle, target: &Target) -> io::Result<(TcpStream, SocketAddrV6)> {
    let mut addresses = resolve(handle, target)?.into_iter().peekable();
    let deadline = Deadline::after(CONNECT_LIMIT);
    let mut outcome = Err(ErrorKind::HostUnreachable.into());
    while outcome.is_err()
        && let Some(address) = addresses.next()
    {
        let limit = if addresses.peek().is_some() { ATTEMPT_LIMIT } else { CONNECT_LIMIT };
        outcome = TcpStream::connect_on(handle, address, limit.min(deadline.left()?));
    }
    let stream = outcome?;
    let local = stream.local_addr()?;
    Ok((stream, local))
}

/// Handles BIND. Sends the listening address to the client, and returns the first connection from
/// `target`'s host together with the peer's address.
fn bind(
    handle: &Handle,
    client: &KernelStream,
    target: &Target,
) -> io::Result<(TcpStream, SocketAddrV6)> {
    let expected = resolve(handle, target)?;
    let first = *expected.first().ok_or(ErrorKind::HostUnreachable)?;
    let local = SocketAddrV6::new(handle.source_for(first)?, 0, 0, first.scope_id());
    let listener = TcpListener::bind_on(handle, local)?;
    succeed(client, listener.local_addr()?.into())?;

    let deadline = Deadline::after(BIND_LIMIT);
    loop {
        listener.set_accept_timeout(Some(deadline.left()?.min(CHECK_INTERVAL)))?;
        match listener.accept() {
            Ok((stream, peer)) if expected.iter().any(|it| it.ip() == peer.ip()) => {
                return Ok((stream, peer));
            }
            Ok((unexpected, _)) => unexpected.abort(),
            Err(error) if is_timeout(&error) => client.check_open()?,
            Err(error) => return Err(error),
        }
    }
}

/// Returns the addresses of `target`. Clients may send an address as a name, which is the only way
/// to include a zone.
fn resolve(handle: &Handle, target: &Target) -> io::Result<Vec<SocketAddrV6>> {
    let text = match &target.host {
        Host::Address(address) => &address.to_string(),
        Host::Name(name) => name.trim_start_matches('[').trim_end_matches(']'),
    };
    let (host, zone) = match text.split_once('%') {
        Some((host, zone)) => (host, handle.zone(zone).ok_or(ErrorKind::NetworkUnreachable)?),
        None => (text, 0),
    };
    let addresses = handle.resolve(host).map_err(|error| match error.kind() {
        ErrorKind::Unsupported => error,
        // Otherwise a refusal by the DNS server would be reported as a refusal by the target.
        _ => io::Error::new(ErrorKind::HostUnreachable, error),
    })?;
    let with_port = |address: Ipv6Addr| SocketAddrV6::new(address, target.port, 0, zone);
    Ok(addresses.into_iter().map(with_port).collect())
}
