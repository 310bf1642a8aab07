//! The node's side of a tool. The tool's sockets stay open for as long as its connection does.

mod echo;
mod tcp;
mod udp;

use std::io::{self, ErrorKind};
use std::net::SocketAddrV6;
use std::time::Duration;
use std::{panic, thread};

use sixhop::Node;

use crate::protocol::channel::Channel;
use crate::protocol::tool::{Endpoint, ScopedAddress, ServerMessage, Tool};

/// How often an uninterruptible wait checks whether the client is still connected.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

pub fn serve(node: &Node, tool: Tool, channel: &Channel) {
    let session = Session { node, channel };
    let outcome = match tool {
        Tool::Resolve { name } => {
            session.resolve(&name).and_then(|it| channel.send(ServerMessage::Hosts(it)))
        }
        Tool::ReverseLookup { address } => {
            node.reverse_lookup(address).and_then(|name| channel.send(ServerMessage::Name(name)))
        }
        Tool::Observe(request) => super::stream::serve(node, *request, channel),
        Tool::Echo { to, from, size } => echo::serve(session, &to, from.as_deref(), size),
        Tool::Connect { udp: false, from, to, limit } => tcp::connect(session, &from, &to, limit),
        Tool::Connect { udp: true, from, to, .. } => udp::connect(session, &from, &to),
        Tool::Listen { udp: false, on, keep } => tcp::listen(session, &on, keep),
        Tool::Listen { udp: true, on, keep } => udp::listen(session, &on, keep),
    };
    if let Err(error) = outcome {
        let _ = channel.send(ServerMessage::Failed(error.to_string()));
    }
}

#[derive(Clone, Copy)]
struct Session<'a> {
    node: &'a Node,
    channel: &'a Channel,
}

impl Session<'_> {
    fn resolve(self, name: &str) -> io::Result<Vec<ScopedAddress>> {
        let (name, zone) = name.split_once('%').map_or((name, None), |(it, zone)| (it, Some(zone)));
        zone.map(|zone| self.zone(zone)).transpose()?;
        let host = |address| ScopedAddress { address, zone: zone.map(String::from) };
        Ok(self.node.resolve(name)?.into_iter().map(host).collect())
    }

    fn zone(self, name: &str) -> io::Result<u32> {
        self.node.zone(name).ok_or_else(|| {
            let problem = format!("no interface is called {name:?}: see `sixhop interface`");
            io::Error::new(ErrorKind::NotFound, problem)
        })
    }

    fn address(self, host: &ScopedAddress, port: u16) -> io::Result<SocketAddrV6> {
        let zone = host.zone.as_deref().map_or(Ok(0), |name| self.zone(name))?;
        Ok(SocketAddrV6::new(host.address, port, 0, zone))
    }

    fn endpoint(self, address: SocketAddrV6) -> Endpoint {
        let zone = (address.scope_id() != 0).then(|| {
            let mut names = self.node.interfaces().into_iter().map(|interface| interface.name);
            names.find(|name| self.node.zone(name) == Some(address.scope_id()))
        });
        Endpoint {
            host: ScopedAddress { address: *address.ip(), zone: zone.flatten() },
            port: address.port(),
        }
    }

    /// Calls `attempt` until it does not time out, or until the client disconnects.
    fn retry_on_timeout<T>(self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match attempt() {
                Err(error) if is_timeout(&error) => self.channel.check_open()?,
                outcome => return outcome,
            }
        }
    }

    /// Runs `inward`, which passes received data to the client, on a second thread while `outward`
    /// handles the client's messages. `inward` must end after `outward` has.
    fn run_duplex<T>(
        self,
        inward: impl FnOnce() -> io::Result<()> + Send,
        outward: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let inward = || {
            inward().or_else(|error| self.channel.send(ServerMessage::Broken(error.to_string())))
        };
        thread::scope(|scope| {
            let inward = thread::Builder::new().spawn_scoped(scope, inward)?;
            let outcome = outward();
            // `inward` fails only if the client has disconnected, which `outward` also reports.
            let _ = inward.join().unwrap_or_else(|why| panic::resume_unwind(why));
            outcome
        })
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

fn unexpected_message() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the node received an unexpected message")
}
