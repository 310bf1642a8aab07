//! The node's side of `nc`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use sixhop::{TcpListener, TcpStream};

use super::{CHECK_INTERVAL, Session, is_timeout, unexpected_message};
use crate::protocol::channel::{Frame, MAX_DATA};
use crate::protocol::tool::{ClientMessage, Endpoint, ServerMessage};

/// A handshake cannot be interrupted, so a longer wait consists of several attempts of this length.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(5);

pub fn connect(
    session: Session,
    from: &Endpoint,
    to: &Endpoint,
    limit: Duration,
) -> io::Result<()> {
    let (from, peer) =
        (session.address(&from.host, from.port)?, session.address(&to.host, to.port)?);
    let started = Instant::now();
    let stream = loop {
        let left = limit.saturating_sub(started.elapsed());
        if left.is_zero() {
            return Err(io::Error::new(ErrorKind::TimedOut, "connection timed out"));
        }
        match TcpStream::connect_from(session.node, from, peer, left.min(ATTEMPT_LIMIT)) {
            Err(error) if is_timeout(&error) => session.channel.check_open()?,
            outcome => break outcome?,
        }
    };
    relay(session, &stream)
}

pub fn listen(session: Session, on: &Endpoint, keep: bool) -> io::Result<()> {
    let listener = TcpListener::bind(session.node, session.address(&on.host, on.port)?)?;
    listener.set_accept_timeout(Some(CHECK_INTERVAL))?;
    session.channel.send(ServerMessage::Bound(session.endpoint(listener.local_addr()?)))?;
    loop {
        let (stream, _) = session.retry_on_timeout(|| listener.accept())?;
        if !keep {
            drop(listener);
            return relay(session, &stream);
        }
        relay(session, &stream)?;
    }
}

/// Relays data between the client and `stream`. If the client disconnects, the peer gets a reset,
/// so that a truncated stream does not look complete.
fn relay(session: Session, stream: &TcpStream) -> io::Result<()> {
    let channel = session.channel;
    let inward = || {
        let (mut stream, mut buffer) = (stream, vec![0; MAX_DATA]);
        loop {
            match stream.read(&mut buffer)? {
                0 => return channel.send(ServerMessage::Ended),
                length => channel.send_data(&buffer[..length])?,
            }
        }
    };
    let outward = || handle_messages(session, stream).inspect_err(|_| stream.abort());
    let exchange = || {
        stream.set_nodelay(true)?;
        channel.send(ServerMessage::Connected(session.endpoint(stream.peer_addr()?)))?;
        session.run_duplex(inward, outward)
    };
    let failure = channel.watching(|| stream.abort(), exchange).inspect_err(|_| stream.abort())?;
    channel.send(ServerMessage::Closed { failure: failure.map(|error| error.to_string()) })
}

/// Handles the client's messages until it closes. Returns the error if not all data was delivered.
fn handle_messages(session: Session, mut stream: &TcpStream) -> io::Result<Option<io::Error>> {
    let (mut buffer, mut failure) = (Vec::new(), None);
    loop {
        match session.channel.receive(&mut buffer)? {
            Frame::Data(_) if failure.is_some() => {}
            Frame::Data(data) => {
                if let Err(error) = stream.write_all(data) {
                    session.channel.send(ServerMessage::Broken(error.to_string()))?;
                    failure = Some(error);
                }
            }
            // If this fails, closing the stream reports the error.
            Frame::Message(ClientMessage::Shutdown) => _ = stream.shutdown(Shutdown::Write),
            Frame::Message(ClientMessage::Close) => {
                return Ok(failure.or(stream.try_clone()?.close().err()));
            }
            Frame::Message(ClientMessage::Probe { .. } | ClientMessage::More) => {
                return Err(unexpected_message());
            }
        }
    }
}
