//! Queries the DNS servers in turn over UDP, and over TCP if a response is truncated.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::SocketAddrV6,
    time::Duration,
};

use rand::{TryRngCore, rngs::OsRng};
use simple_dns::TYPE;

use super::{
    message::{Answer, MAX_ALIASES, Query, Record},
    special_names,
};
use crate::{
    base::deadline::{Deadline, is_timeout},
    handle::Handle,
    socket::{TcpStream, UdpSocket},
};

/// How long each server has to answer, on the first attempt and on the second.
const ATTEMPTS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];
/// The time allowed for all the queries of one lookup.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// The receive buffer. RFC 1035 §4.2.1 limits a response to 512 bytes, but some servers send more.
const MAX_DATAGRAM: usize = 4096;

/// Why a lookup returned no records.
pub enum LookupError {
    /// The name does not exist.
    NoSuchName,
    /// The name exists, but has no record of the requested type.
    NoRecord,
    /// Every server that responded failed or refused. A query for another name may still succeed.
    Declined(io::Error),
    /// No server responded.
    Unreached(io::Error),
}

/// The list of servers and the deadline of one lookup.
pub struct Servers<'a> {
    handle: &'a Handle,
    /// The server that answered most recently is first.
    addresses: Vec<SocketAddrV6>,
    deadline: Deadline,
}

impl<'a> Servers<'a> {
    pub fn new(handle: &'a Handle, addresses: Vec<SocketAddrV6>) -> Self {
        Self { handle, addresses, deadline: Deadline::after(TIME_LIMIT) }
    }

    /// Returns the records of `name`, following aliases. The list is never empty.
    pub fn records(&mut self, name: &str, kind: TYPE) -> Result<Vec<Record>, LookupError> {
        let mut name = name.to_owned();
        for _ in 0..=MAX_ALIASES {
            let answer = special_names::answer(&name, kind);
            match answer.map_or_else(|| self.ask_each(&name, kind), Ok)? {
                Answer::Alias(alias) => name = alias,
                Answer::Records(records) if records.is_empty() => {
                    return Err(LookupError::NoRecord);
                }
                Answer::Records(records) => return Ok(records),
                _ => return Err(LookupError::NoSuchName),
            }
        }
        Err(LookupError::Declined(io::Error::other("the chain of aliases is too long")))
    }

    /// Queries the servers in turn until one answers the question.
    fn ask_each(&mut self, name: &str, kind: TYPE) -> Result<Answer, LookupError> {
        let mut declined = None;
        let mut unreached = io::Error::other(
            "no DNS server is known: no router or DHCPv6 server names one, and [dns] has no servers",
        );
        for timeout in ATTEMPTS {
            for (place, server) in self.addresses.clone().into_iter().enumerate() {
                let server_error = |kind, why: &dyn std::fmt::Display| {
                    io::Error::new(kind, format!("the DNS server {}: {why}", server.ip()))
                };
                match self.ask(server, name, kind, timeout) {
                    Ok(Answer::Failed(why)) => {
                        declined = Some(server_error(ErrorKind::Other, &why))
                    }
                    Ok(answer) => {
                        self.addresses[..=place].rotate_right(1);
                        return Ok(answer);
                    }
                    Err(error) if is_timeout(&error) => {
                        unreached = server_error(ErrorKind::TimedOut, &"it does not answer");
                    }
                    Err(error) => unreached = server_error(error.kind(), &error),
                }
            }
        }
        Err(declined.map_or(LookupError::Unreached(unreached), LookupError::Declined))
    }

    fn ask(
        &self,
        server: SocketAddrV6,
        name: &str,
        kind: TYPE,
        timeout: Duration,
    ) -> io::Result<Answer> {
        let deadline = || self.deadline.left().map(|left| Deadline::after(left.min(timeout)));
        let id = OsRng.try_next_u32().map_err(io::Error::other)? as u16;
        let query = Query { id, name, kind };
        match self.over_udp(server, &query, deadline()?)? {
            Answer::Truncated => self.over_tcp(server, &query, deadline()?),
            answer => Ok(answer),
        }
    }

    /// Each query uses a new socket, so that it has a random source port (RFC 5452 §9.2).
    fn over_udp(&self, server: SocketAddrV6, query: &Query, by: Deadline) -> io::Result<Answer> {
        let socket = UdpSocket::bind_on(self.handle, "[::]:0")?;
        socket.connect(server)?;
        socket.send(&query.emit())?;
        let mut reply = [0; MAX_DATAGRAM];
        loop {
            socket.set_read_timeout(Some(by.left()?))?;
            let length = socket.recv(&mut reply)?;
            if let Some(answer) = query.answer_in(&reply[..length]) {
                return Ok(answer);
            }
        }
    }

    /// Over TCP, each message is preceded by its length (RFC 1035 §4.2.2).
    fn over_tcp(&self, server: SocketAddrV6, query: &Query, by: Deadline) -> io::Result<Answer> {
        let stream = TcpStream::connect_on(self.handle, server, by.left()?)?;
        let question = query.emit();
        (&stream).write_all(&[&(question.len() as u16).to_be_bytes(), &question[..]].concat())?;
        let mut input = by.reader(&stream, |stream, left| stream.set_read_timeout(left));
        let mut length = [0; 2];
        input.read_exact(&mut length)?;
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        input.read_exact(&mut reply)?;
        let answer = query.answer_in(&reply).filter(|answer| *answer != Answer::Truncated);
        Ok(answer.unwrap_or(Answer::Failed("its response is malformed")))
    }
}
