//! The node's side of `nc -u`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sixhop::UdpSocket;

use super::{CHECK_INTERVAL, Session, is_timeout, out_of_turn};
use crate::control::channel::Frame;
use crate::control::tool::{News, Order, Place};

const MAX_DATAGRAM: usize = 1 << 16;

pub fn connect(session: Session, from: &Place, to: &Place) -> io::Result<()> {
    let socket = bind(session, from)?;
    socket.connect(session.address(&to.host, to.port)?)?;
    session.channel.send(News::Connected(to.clone()))?;
    carry(session, &socket, &mut vec![0; MAX_DATAGRAM])
}

/// Hears only the first sender, unless `keep` is set.
pub fn listen(session: Session, on: &Place, keep: bool) -> io::Result<()> {
    let (socket, mut buffer) = (bind(session, on)?, vec![0; MAX_DATAGRAM]);
    session.channel.send(News::Bound(session.place(socket.local_addr()?)))?;
    let (length, peer) = session.patiently(|| socket.recv_from(&mut buffer))?;
    if !keep {
        socket.connect(peer)?;
    }
    session.channel.send(News::Connected(session.place(peer)))?;
    session.channel.send_data(&buffer[..length])?;
    carry(session, &socket, &mut buffer)
}

fn bind(session: Session, place: &Place) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(session.node, session.address(&place.host, place.port)?)?;
    socket.set_read_timeout(Some(CHECK_INTERVAL))?;
    Ok(socket)
}

fn carry(session: Session, socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<()> {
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
    session.both_ways(inward, || {
        let outcome = follow_orders(session, socket);
        done.store(true, Relaxed);
        outcome
    })?;
    session.channel.send(News::Closed { failure: None })
}

fn follow_orders(session: Session, socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        match session.channel.receive(&mut buffer)? {
            Frame::Data(data) => _ = socket.send(data)?,
            Frame::Message(Order::Shutdown) => {}
            Frame::Message(Order::Close) => return Ok(()),
            Frame::Message(Order::Probe { .. } | Order::More) => return Err(out_of_turn()),
        }
    }
}
