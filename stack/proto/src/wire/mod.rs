//! Packet formats: checked views over bytes, and parsed forms. Nothing here keeps state.

pub mod address;
pub mod authentication;
pub mod checksum;
pub mod ethernet;
pub mod extension;
pub mod icmp;
pub mod ipv6;
mod key;
mod mac;
pub mod mld;
pub mod nd;
pub mod nd_option;
pub mod policy;
mod preference;
mod prefix;
pub mod tcp;
pub(crate) mod transit;
pub mod udp;

pub use key::{Key, Secret};
pub use mac::{Mac, ParseMacError};
pub use preference::Preference;
pub use prefix::{InterfaceAddress, ParsePrefixError, Prefix};

/// The `N` bytes at `offset`. The caller has checked the length.
#[inline]
fn array<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[offset..offset + N]);
    array
}

#[inline]
fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes(array(bytes, offset))
}

#[inline]
fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(array(bytes, offset))
}

#[inline]
fn address_at(bytes: &[u8], offset: usize) -> std::net::Ipv6Addr {
    array::<16>(bytes, offset).into()
}

/// Serializes a type as the text that it displays and parses.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}
use serde_as_text;
