//! The tests of the whole crate, and what they share.

mod equivalence;
mod generate;
mod reference;

use crate::{
    Environment, Packet, RuleId,
    model::{Hook, Log},
};

/// A node whose routes depend on the low bits of an address, and which keeps its log.
#[derive(Default)]
struct Node {
    now: u64,
    records: Vec<(RuleId, Vec<u8>)>,
}

impl Environment for Node {
    fn now(&self) -> u64 {
        self.now
    }

    fn route(&mut self, _: &Packet, address: u128, only: Option<u16>) -> Option<u16> {
        Some(address as u16 % 4).filter(|&slot| slot != 2 && only.is_none_or(|it| it == slot))
    }

    fn address_type(&mut self, _: &Packet, address: u128, _: Option<u16>) -> u8 {
        address as u8 % 4
    }

    fn route_mtu(&mut self, _: &Packet) -> u32 {
        1280
    }

    fn log(&mut self, packet: &Packet, _: Hook, rule: RuleId, _: &Log) {
        self.records.push((rule, packet.bytes.into()));
    }
}

fn packet(source: u128, destination: u128, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let start = [0x60, 0, 0, 0, high, low, next_header, 64];
    [&start[..], &source.to_be_bytes(), &destination.to_be_bytes(), payload].concat()
}
