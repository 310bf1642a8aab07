//! The node's side of `ping` and `traceroute`.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use sixhop::{IcmpEvent, IcmpSocket};

use super::{CHECK_INTERVAL, Session, is_timeout, unexpected_message};
use crate::protocol::channel::Frame;
use crate::protocol::tool::{ClientMessage, Echo, Outcome, ScopedAddress, ServerMessage};

struct Prober<'a> {
    session: Session<'a>,
    socket: IcmpSocket,
    to: SocketAddrV6,
    payload: Vec<u8>,
    /// When each sequence number was last sent.
    sent: Mutex<HashMap<u16, Instant>>,
}

pub fn serve(
    session: Session,
    to: &ScopedAddress,
    from: Option<&str>,
    size: u16,
) -> io::Result<()> {
    let (socket, mut to) = (IcmpSocket::open(session.node)?, session.address(to, 0)?);
    socket.set_read_timeout(Some(CHECK_INTERVAL))?;
    let mut source = None;
    if let Some(from) = from {
        // No interface has a colon in its name.
        let from = match from.contains(':') {
            true => session.address(&session.resolve(from)?[0], 0)?,
            false => SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, 0, 0, session.zone(from)?),
        };
        socket.set_source(from)?;
        if to.scope_id() == 0 {
            to.set_scope_id(from.scope_id());
        }
        source = Some(*from.ip()).filter(|address| !address.is_unspecified());
    }
    let usual_source = session.node.source_for(to)?;
    let source = SocketAddrV6::new(source.unwrap_or(usual_source), 0, 0, 0);
    session.channel.send(ServerMessage::Bound(session.endpoint(source)))?;

    let payload = (0..size).map(|index| index as u8).collect();
    let prober = Prober { session, socket, to, payload, sent: Mutex::default() };
    let done = AtomicBool::new(false);
    session.run_duplex(
        || prober.report(&done),
        || prober.handle_messages().inspect_err(|_| done.store(true, Relaxed)),
    )
}

impl Prober<'_> {
    fn sent(&self) -> MutexGuard<'_, HashMap<u16, Instant>> {
        self.sent.lock()
    }

    /// Sends the probes that the client requests. It ends only with an error, usually a
    /// disconnection.
    fn handle_messages(&self) -> io::Result<()> {
        let (channel, mut buffer) = (self.session.channel, Vec::new());
        while let Frame::Message(ClientMessage::Probe { sequence, hop_limit }) =
            channel.receive(&mut buffer)?
        {
            hop_limit.map_or(Ok(()), |limit| self.socket.set_hop_limit(limit))?;
            self.sent().insert(sequence, Instant::now());
            if let Err(error) = self.socket.send_echo(self.to, sequence, &self.payload) {
                channel.send(ServerMessage::Unsent(error.to_string()))?;
            }
        }
        Err(unexpected_message())
    }

    fn report(&self, done: &AtomicBool) -> io::Result<()> {
        while !done.load(Relaxed) {
            let echo = match self.socket.recv() {
                Err(error) if is_timeout(&error) => None,
                event => self.echo_of(event?),
            };
            echo.map_or(Ok(()), |echo| self.session.channel.send(ServerMessage::Echo(echo)))?;
        }
        Ok(())
    }

    /// Converts `event`. Returns `None` for a response to a probe that was never sent.
    fn echo_of(&self, event: IcmpEvent) -> Option<Echo> {
        let (sender, sequence, arrived, outcome) = match event {
            IcmpEvent::Reply { sender, sequence, hop_limit, payload, arrived, .. } => {
                let (size, intact) = (payload.len(), payload == self.payload);
                (sender, sequence, arrived, Outcome::Reply { size, hop_limit, intact })
            }
            IcmpEvent::Error { sender, sequence, kind, code, mtu, arrived, .. } => {
                let outcome = match kind {
                    1 => Outcome::Unreachable { code },
                    2 => Outcome::TooBig { mtu: mtu? },
                    3 => Outcome::TimeExceeded { code },
                    4 => Outcome::ParameterProblem { code },
                    _ => return None,
                };
                (sender, sequence, arrived, outcome)
            }
            _ => return None,
        };
        let round_trip = arrived.saturating_duration_since(*self.sent().get(&sequence)?);
        Some(Echo { sequence, from: self.session.endpoint(sender).host, round_trip, outcome })
    }
}
