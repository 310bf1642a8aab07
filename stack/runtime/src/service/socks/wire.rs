//! The messages of SOCKS5 (RFC 1928).

use std::{
    io::{self, ErrorKind, Read},
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

pub const VERSION: u8 = 5;
pub const NO_AUTHENTICATION: u8 = 0;
pub const NO_ACCEPTABLE_METHOD: u8 = 0xff;

pub const CONNECT: u8 = 1;
pub const BIND: u8 = 2;
pub const UDP_ASSOCIATE: u8 = 3;

const IPV4: u8 = 1;
const DOMAIN_NAME: u8 = 3;
const IPV6: u8 = 4;

pub const SUCCEEDED: u8 = 0;
pub const COMMAND_NOT_SUPPORTED: u8 = 7;

/// Returns the reply code for a failure (§6).
pub fn code_of(error: &io::Error) -> u8 {
    match error.kind() {
        ErrorKind::PermissionDenied => 2,
        ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable => 3,
        ErrorKind::HostUnreachable => 4,
        ErrorKind::ConnectionRefused => 5,
        ErrorKind::TimedOut | ErrorKind::WouldBlock => 6,
        ErrorKind::Unsupported => 8,
        _ => 1,
    }
}

/// The destination in a request or datagram.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub host: Host,
    pub port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Host {
    Address(IpAddr),
    Name(String),
}

/// Reads the authentication methods that a client offers (§3).
pub fn read_greeting(input: &mut impl Read) -> io::Result<Vec<u8>> {
    read_version(input)?;
    read_counted(input)
}

/// Reads a command and its target (§4).
pub fn read_request(input: &mut impl Read) -> io::Result<(u8, Target)> {
    read_version(input)?;
    let [command, _reserved] = read_array(input)?;
    Ok((command, read_target(input)?))
}

/// Encodes a reply (§6).
pub fn reply(code: u8, bound: Option<SocketAddr>) -> Vec<u8> {
    with_address([VERSION, code, 0], bound.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into()))
}

/// Returns a datagram's target and payload. Fragments are not supported (§7).
pub fn parse_datagram(datagram: &[u8]) -> Option<(Target, &[u8])> {
    let [_, _, 0, rest @ ..] = datagram else { return None };
    let mut rest = rest;
    Some((read_target(&mut rest).ok()?, rest))
}

/// Encodes a datagram for the client (§7).
pub fn datagram(sender: SocketAddr, payload: &[u8]) -> Vec<u8> {
    [&with_address([0; 3], sender), payload].concat()
}

fn with_address(start: [u8; 3], address: SocketAddr) -> Vec<u8> {
    let port = address.port().to_be_bytes();
    match address.ip() {
        IpAddr::V4(ip) => [&start[..], &[IPV4], &ip.octets(), &port].concat(),
        IpAddr::V6(ip) => [&start[..], &[IPV6], &ip.octets(), &port].concat(),
    }
}

/// Reads an address and a port (§5).
fn read_target(input: &mut impl Read) -> io::Result<Target> {
    let host = match read_array(input)? {
        [IPV4] => Host::Address(read_array::<4>(input)?.into()),
        [IPV6] => Host::Address(read_array::<16>(input)?.into()),
        [DOMAIN_NAME] => Host::Name(String::from_utf8_lossy(&read_counted(input)?).into()),
        _ => return Err(io::Error::new(ErrorKind::Unsupported, "the address type is unknown")),
    };
    Ok(Target { host, port: u16::from_be_bytes(read_array(input)?) })
}

fn read_version(input: &mut impl Read) -> io::Result<()> {
    match read_array(input)? {
        [VERSION] => Ok(()),
        _ => Err(io::Error::new(ErrorKind::InvalidData, "the client does not speak SOCKS5")),
    }
}

fn read_counted(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let [length] = read_array(input)?;
    let mut bytes = vec![0; length.into()];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
