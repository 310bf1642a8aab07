//! The node's side of `nc -u`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sixhop::UdpSocket;

use super::{CHECK_INTERVAL, Session, is_timeout, unexpected_message};
use crate::protocol::channel::Frame;
use crate::protocol::tool::{ClientMessage, Endpoint, ServerMessage};

const MAX_DATAGRAM: usize = 1 << 16;

pub fn connect(session: Session, from: &Endpoint, to: &Endpoint) -> io::Result<()> {
    let socket = bind(session, from)?;
    socket.connect(session.address(&to.host, to.port)?)?;
    session.channel.send(ServerMessage::Connected(to.clone()))?;
    relay(session, &socket, &mut vec![0; MAX_DATAGRAM])
}

/// Receives only from the first sender, unless `keep` is set.
pub fn listen(session: Session, on: &Endpoint, keep: bool) -> io::Result<()> {
    let (socket, mut buffer) = (bind(session, on)?, vec![0; MAX_DATAGRAM]);
    session.channel.send(ServerMessage::Bound(session.endpoint(socket.local_addr()?)))?;
    let (length, peer) = session.retry_on_timeout(|| socket.recv_from(&mut buffer))?;
    if !keep {
        socket.connect(peer)?;
    }
    session.channel.send(ServerMessage::Connected(session.endpoint(peer)))?;
    session.channel.send_data(&buffer[..length])?;
    relay(session, &socket, &mut buffer)
}

fn bind(session: Session, endpoint: &Endpoint) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(session.node, session.address(&endpoint.host, endpoint.port)?)?;
    socket.set_read_timeout(Some(CHECK_INTERVAL))?;
    Ok(socket)
}

fn relay(session: Session, socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<()> {
    let done = AtomicBool::new(false);
    let inward = || {
        while !done.load(Relaxed) {
            match socket.recv_from(buffer) {
                Err(error) if is_timeout(&error) => {}
                outcome => session.channel.send_data(&buffer[..outcome?.0])?,
            }
        }
        Ok(())
    };
    session.run_duplex(inward, || {
        let outcome = handle_messages(session, socket);
        done.store(true, Relaxed);
        outcome
    })?;
    session.channel.send(ServerMessage::Closed { failure: None })
}

fn handle_messages(session: Session, socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        match session.channel.receive(&mut buffer)? {
            Frame::Data(data) => _ = socket.send(data)?,
            Frame::Message(ClientMessage::Shutdown) => {}
            Frame::Message(ClientMessage::Close) => return Ok(()),
            Frame::Message(ClientMessage::Probe { .. } | ClientMessage::More) => {
                return Err(unexpected_message());
            }
        }
    }
}
