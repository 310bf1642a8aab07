//! The Authentication Header (RFC 4302) in transport mode, with HMAC-SHA-256-128 (RFC 4868).
//!
//! Keys are configured manually and shared by the whole link, so sequence numbers are sent but not
//! checked (RFC 4302 §5).

use std::ops::Range;

use hmac::{Hmac, Mac as _};
use sha2::Sha256;

use super::{
    Key, extension,
    ipv6::{self, Header, Packet, protocol},
    u32_at,
};
use crate::base::DropReason;

/// The header's length: the fixed part, the check value, and padding to a multiple of 8.
pub const LENGTH: usize = 32;
const LENGTH_FIELD: u8 = (LENGTH / 4 - 2) as u8;
const CHECK_VALUE: Range<usize> = 12..28;

/// Returns the HMAC of a packet whose Authentication Header is at `offset`, with its mutable fields
/// set to zero (§3.3.3.1).
fn digest(key: &Key, mut packet: Vec<u8>, offset: usize) -> Hmac<Sha256> {
    let options = Packet::new(&packet).map(|view| extension::mutable_option_data(view, offset));
    for range in options.unwrap_or_default() {
        packet[range].fill(0);
    }
    packet[..4].copy_from_slice(&[0x60, 0, 0, 0]);
    packet[ipv6::HOP_LIMIT] = 0;
    packet[offset..][CHECK_VALUE].fill(0);
    let mac = Hmac::new_from_slice(&key.secret.0).expect("HMAC takes a key of any length");
    Hmac::<Sha256>::chain_update(mac, packet)
}

/// Returns the packet that consists of `header`, an Authentication Header and `message`.
pub fn sign(key: &Key, sequence: u32, header: Header, message: &[u8]) -> Vec<u8> {
    let mut payload = vec![header.protocol, LENGTH_FIELD, 0, 0];
    payload.extend(key.spi.to_be_bytes());
    payload.extend(sequence.to_be_bytes());
    payload.resize(LENGTH, 0);
    payload.extend(message);
    let mut packet = Header { protocol: protocol::AUTHENTICATION, ..header }.packet(&payload);
    let value = digest(key, packet.clone(), ipv6::HEADER).finalize().into_bytes();
    packet[ipv6::HEADER..][CHECK_VALUE].copy_from_slice(&value[..CHECK_VALUE.len()]);
    packet
}

/// Checks the Authentication Header at `offset`.
pub fn verify(keys: &[Key], packet: Packet<'_>, offset: usize) -> Result<(), DropReason> {
    let header = packet.bytes().get(offset..).unwrap_or_default();
    let spi = header.get(4..8).map(|spi| u32_at(spi, 0));
    let key = keys.iter().find(|key| Some(key.spi) == spi).ok_or(DropReason::UnknownKey)?;
    if header.len() < LENGTH || header[1] != LENGTH_FIELD {
        return Err(DropReason::BadAuthentication);
    }
    digest(key, packet.bytes().to_vec(), offset)
        .verify_truncated_left(&header[CHECK_VALUE])
        .map_err(|_| DropReason::BadAuthentication)
}
