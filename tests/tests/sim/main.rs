//! The protocols in virtual time.

mod advertising;
mod authentication;
mod changing_network;
mod chaos;
mod dad;
mod delegation;
mod dhcp;
mod ecmp;
mod explaining;
mod failover;
mod faults;
mod filter;
mod first_packet;
mod fixture;
mod floods;
mod forwarding;
mod fragments;
mod host;
mod kernel_interface;
mod limits;
mod links;
mod local;
mod manual;
mod mld;
mod node_addresses;
mod nud;
mod observing;
mod reconfiguration;
mod redirects;
mod resolution;
mod rib;
mod slaac;
mod sockets;
mod uplink;
mod validation;

/// What nearly every test uses.
mod prelude {
    pub use std::net::Ipv6Addr;

    pub use sixhop_proto::{
        config::*,
        report::{AddressOrigin, AddressState, NeighborState},
        time::Lifetime,
        wire::{
            Mac,
            address::{ALL_NODES, ALL_ROUTERS, solicited_node},
            icmp::{Error, Problem, kind::*},
            ipv6::protocol,
            nd::{Body, Message, RouterAdvertisement},
            nd_option::NdOption,
        },
    };
    pub use sixhop_tests::sim::{setup::*, *};

    pub use crate::fixture::*;
}
