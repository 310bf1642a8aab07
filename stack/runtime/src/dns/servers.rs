//! Asking the servers: over UDP, each in turn, and over TCP for a long answer.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::SocketAddrV6,
    time::Duration,
};

use rand::{TryRngCore, rngs::OsRng};
use simple_dns::TYPE;

use super::message::{Answer, MAX_ALIASES, Query, Record};
use crate::{
    base::deadline::{Deadline, is_timeout},
    handle::Handle,
    socket::{TcpStream, UdpSocket},
};

/// How long each server has to answer, in the first round and in the second.
const ROUNDS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];
/// For all the questions of one look-up.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Servers should keep to 512 bytes (RFC 1035 §4.2.1), and some do not.
const MAX_DATAGRAM: usize = 4096;

/// Why a look-up gave no record.
pub enum Miss {
    /// The name does not exist.
    NoSuchName,
    /// It has no record of the kind.
    NoRecord,
    /// No server would say, though one may for another name.
    Declined(io::Error),
    /// No server was heard.
    Unreached(io::Error),
}

/// The servers, for the length of one look-up.
pub struct Servers<'a> {
    handle: &'a Handle,
    /// The one that answered last is first.
    addresses: Vec<SocketAddrV6>,
    deadline: Deadline,
}

impl<'a> Servers<'a> {
    pub fn new(handle: &'a Handle, addresses: Vec<SocketAddrV6>) -> Self {
        Self { handle, addresses, deadline: Deadline::after(TIME_LIMIT) }
    }

    /// At least one record of `name`, or of the name that it is an alias of.
    pub fn records(&mut self, name: &str, kind: TYPE) -> Result<Vec<Record>, Miss> {
        let mut name = name.to_owned();
        for _ in 0..=MAX_ALIASES {
            match self.ask_each(&name, kind)? {
                Answer::Alias(alias) => name = alias,
                Answer::Records(records) if records.is_empty() => return Err(Miss::NoRecord),
                Answer::Records(records) => return Ok(records),
                _ => return Err(Miss::NoSuchName),
            }
        }
        Err(Miss::Declined(io::Error::other("the chain of aliases is too long")))
    }

    fn ask_each(&mut self, name: &str, kind: TYPE) -> Result<Answer, Miss> {
        let mut declined = None;
        let mut unreached = io::Error::other(
            "no DNS server is known: no router has advertised one, and [dns] has no servers",
        );
        for timeout in ROUNDS {
            for (place, server) in self.addresses.clone().into_iter().enumerate() {
                let blame = |kind, why: &dyn std::fmt::Display| {
                    io::Error::new(kind, format!("the DNS server {}: {why}", server.ip()))
                };
                match self.ask(server, name, kind, timeout) {
                    Ok(Answer::Failed(why)) => declined = Some(blame(ErrorKind::Other, &why)),
                    Ok(answer) => {
                        self.addresses[..=place].rotate_right(1);
                        return Ok(answer);
                    }
                    Err(error) if is_timeout(&error) => {
                        unreached = blame(ErrorKind::TimedOut, &"it does not answer");
                    }
                    Err(error) => unreached = blame(error.kind(), &error),
                }
            }
        }
        Err(declined.map_or(Miss::Unreached(unreached), Miss::Declined))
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

    /// A socket for each query gives each a random port (RFC 5452 §9.2).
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

    /// RFC 1035 §4.2.2.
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
        Ok(answer.unwrap_or(Answer::Failed("its reply makes no sense")))
    }
}
