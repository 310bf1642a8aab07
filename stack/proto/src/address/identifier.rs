//! Interface identifiers: the last 64 bits of an address that the node makes for itself.

use std::net::Ipv6Addr;

use hmac::{Hmac, Mac as _};
use rand::Rng;
use sha2::Sha256;

use crate::{
    config::Secret,
    wire::{InterfaceAddress, Mac, Prefix},
};

/// The length of the prefix to which an interface identifier is appended (RFC 2464 §4).
pub(super) const PREFIX_LENGTH: u8 = 64;

pub(super) fn address_in(prefix: Prefix, identifier: u64) -> InterfaceAddress {
    let address = Ipv6Addr::from_bits(prefix.address().to_bits() | u128::from(identifier));
    InterfaceAddress::in_prefix(address, prefix)
}

/// Returns the modified EUI-64 identifier of a MAC address (RFC 4291 appendix A).
pub(super) fn eui64(mac: Mac) -> u64 {
    let [a, b, c, d, e, f] = mac.0;
    u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

/// Returns an identifier that is stable within one network and unrelated to the identifier in any
/// other (RFC 7217 §5). `attempt` is the DAD counter.
pub(super) fn stable_private(secret: &Secret, prefix: Prefix, interface: &str, attempt: u8) -> u64 {
    let keyed = Hmac::<Sha256>::new_from_slice(&secret.0).expect("HMAC takes a key of any length");
    let keyed = keyed.chain_update(prefix.address().octets()).chain_update(interface);
    let mut round = 0u8;
    unreserved(|| {
        let digest = keyed.clone().chain_update([0, attempt, round]).finalize().into_bytes();
        round = round.wrapping_add(1);
        digest[24..].iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte))
    })
}

/// Returns the identifier of a temporary address (RFC 8981 §3.3.1).
pub(super) fn random(rng: &mut impl Rng) -> u64 {
    unreserved(|| rng.random())
}

/// Returns the first candidate that is not a reserved identifier (RFC 5453).
fn unreserved(mut candidate: impl FnMut() -> u64) -> u64 {
    loop {
        match candidate() {
            0
            | 0x0200_5eff_fe00_0000..=0x0200_5eff_feff_ffff
            | 0xfdff_ffff_ffff_ff80..=0xfdff_ffff_ffff_ffff => {}
            identifier => return identifier,
        }
    }
}
