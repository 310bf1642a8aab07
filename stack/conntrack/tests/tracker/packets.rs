//! Builds packets. Their checksums are not computed, because the tracker leaves that to its caller.

use std::net::Ipv6Addr;

pub const SECOND: u64 = 1_000_000_000;
pub const SECRET: [u64; 4] =
    [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344, 0xa409_3822_299f_31d0, 0x082e_fa98_ec4e_6c89];

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// One direction of a flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: (Ipv6Addr, u16),
    pub destination: (Ipv6Addr, u16),
}

impl Flow {
    /// Returns a flow that differs from that of every other number.
    pub fn numbered(number: u32) -> Self {
        let client = Ipv6Addr::from_bits(0x2001_0db8_0001 << 80 | u128::from(number >> 4));
        let server = Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1);
        Self { source: (client, 40_000 + number as u16 % 16), destination: (server, 443) }
    }

    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }

    pub fn packet(self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let [high, low] = (payload.len() as u16).to_be_bytes();
        let start = [0x60, 0, 0, 0, high, low, protocol, 64];
        [&start[..], &self.source.0.octets(), &self.destination.0.octets(), payload].concat()
    }

    pub fn with_ports(self, protocol: u8, rest: &[u8]) -> Vec<u8> {
        let ports = [self.source.1, self.destination.1].map(u16::to_be_bytes);
        self.packet(protocol, &[ports.as_flattened(), rest].concat())
    }

    pub fn udp(self) -> Vec<u8> {
        self.with_ports(17, &[0, 8, 1, 1])
    }

    /// Returns a segment with a window of 65,535. A SYN offers a window scale of 7.
    pub fn tcp(self, flags: u8, sequence: u32, ack: u32, length: usize) -> Vec<u8> {
        let options = if flags & SYN != 0 { [1, 3, 3, 7] } else { [1; 4] };
        let numbers = [sequence, ack].map(u32::to_be_bytes);
        let rest = [0x60, flags, 0xff, 0xff, 0, 0, 0, 0];
        self.with_ports(6, &[numbers.as_flattened(), &rest, &options, &vec![0; length]].concat())
    }

    pub fn icmp(self, kind: u8, identifier: u8, body: &[u8]) -> Vec<u8> {
        self.packet(58, &[&[kind, 0, 0, 0, 0, identifier, 0, 0], body].concat())
    }
}
