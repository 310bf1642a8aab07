//! The VLANs of the tagged cases.

use std::fmt::Write;

use crate::traffic::table::Table;
use crate::traffic::{FRAME_BYTES, GATEWAYS, Traffic, gateway};

/// The number of VLANs on the ingress link, or 0 for untagged links.
///
/// Consecutive frames are sent on different VLANs. On the egress link, the gateways are spread over
/// up to [`GATEWAYS`] VLANs.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Vlans(pub u16);

impl Vlans {
    /// The set-ups that the tagged cases compare.
    pub const COMPARED: [(&str, Self); 3] =
        [("untagged", Self(0)), ("1 VLAN", Self(1)), ("1,000 VLANs", Self(1000))];

    pub fn are_used(self) -> bool {
        self.0 > 0
    }

    /// Returns the VLAN on which the frame that begins with `start` is sent.
    #[inline]
    pub fn of_frame(self, start: &[u8; FRAME_BYTES]) -> u16 {
        // A multiplicative hash, which needs no division.
        let hash = u32::from((Traffic::index_of(start) as u16).wrapping_mul(40_503));
        ((hash * u32::from(self.0)) >> 16) as u16 + 1
    }

    /// Returns the VLAN of the gateway with this number.
    #[inline]
    pub fn of_gateway(self, number: usize) -> u16 {
        (number % GATEWAYS).min(usize::from(self.0) - 1) as u16 + 1
    }

    /// Returns sixhop's interfaces `in1`... and `out1`..., with the given keys on each link.
    pub fn interfaces(self, ingress_keys: &str, egress_keys: &str) -> String {
        let mut text = String::new();
        let egress_vlans = self.0.min(GATEWAYS as u16);
        for (name, count, keys) in
            [("in", self.0, ingress_keys), ("out", egress_vlans, egress_keys)]
        {
            for vlan in 1..=count {
                _ = writeln!(
                    text,
                    "[interface.{name}{vlan}]\nvlan = {vlan}\nnd.dad_transmits = 0\n{keys}"
                );
            }
        }
        text
    }

    /// Returns the route file for those interfaces.
    pub fn routes(self, table: &Table) -> String {
        let line = |(index, prefix)| {
            format!("{prefix} via {} dev out{}\n", gateway(index), self.of_gateway(index))
        };
        table.prefixes.iter().enumerate().map(line).collect()
    }
}
