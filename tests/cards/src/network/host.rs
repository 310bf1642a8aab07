//! The two links, and a Linux host with default settings on each.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use sixhop_netns::Namespace;

/// One of the router's two links.
#[derive(Clone, Copy, Debug)]
pub struct Side {
    /// The name of sixhop's interface, and of QEMU's network backend.
    pub name: &'static str,
    /// The number in the name of the guest's device, and in the link's addresses.
    pub index: u8,
}

pub const WAN: Side = Side { name: "wan", index: 0 };
pub const LAN: Side = Side { name: "lan", index: 1 };

impl Side {
    /// Returns the name of the guest's NIC.
    pub fn nic(self) -> String {
        format!("eth{}", self.index)
    }

    /// Returns the MAC address of the guest's NIC.
    pub fn mac(self) -> String {
        format!("52:54:00:00:00:1{}", self.index)
    }

    /// Returns an IPv4 address on the link: the guest is node 1, and the host is node 2.
    pub fn ipv4(self, node: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, 0, self.index, node)
    }
}

/// A namespace and one of its addresses.
#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    pub name: &'a str,
    pub namespace: &'a Namespace,
    pub address: IpAddr,
}

/// A Linux host whose device is called eth0.
pub struct Host {
    pub side: Side,
    pub namespace: Namespace,
    /// The global address, which is unspecified until the host is configured.
    pub address: Ipv6Addr,
}

impl Host {
    /// Gives the host its IPv4 address, with the guest's kernel as its IPv4 router.
    pub fn new(side: Side, namespace: Namespace) -> Result<Self> {
        namespace.run(&format!("ip address add {}/24 dev eth0", side.ipv4(2)))?;
        namespace.run(&format!("ip route add default via {}", side.ipv4(1)))?;
        Ok(Self { side, namespace, address: Ipv6Addr::UNSPECIFIED })
    }

    pub fn ipv6(&self) -> Endpoint<'_> {
        Endpoint { name: self.side.name, namespace: &self.namespace, address: self.address.into() }
    }

    pub fn ipv4(&self) -> Endpoint<'_> {
        Endpoint { address: self.side.ipv4(2).into(), ..self.ipv6() }
    }
}
