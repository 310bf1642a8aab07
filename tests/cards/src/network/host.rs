//! The two links, and a Linux host with default settings on each.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use sixhop_netns::{Namespace, VlanRelay};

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
    name: String,
    pub namespace: Namespace,
    /// The global address, which is unspecified until the host is configured.
    pub address: Ipv6Addr,
    ipv4: Ipv4Addr,
    /// Tags and untags the frames of a host on a VLAN.
    relay: Option<VlanRelay>,
}

impl Host {
    /// Makes a host with a device that is taken from another namespace.
    pub fn new(name: &str, (owner, device): (&Namespace, &str)) -> Result<Self> {
        let namespace = Namespace::new()?;
        owner.move_device(device, (&namespace, "eth0"))?;
        let (address, ipv4) = (Ipv6Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED);
        Ok(Self { name: name.into(), namespace, address, ipv4, relay: None })
    }

    /// Makes a host on a VLAN of the link to which `trunk`'s eth0 is attached.
    pub fn on_vlan(name: &str, trunk: &Namespace, vlan: u16) -> Result<Self> {
        let (relay, device) = VlanRelay::start(trunk, vlan)?;
        let mut host = Self::new(name, (&relay.switch, device))?;
        host.relay = Some(relay);
        Ok(host)
    }

    /// Gives the host an address in a /24, and a default route through node 1 of that network.
    pub fn set_ipv4(&mut self, address: Ipv4Addr) -> Result<()> {
        let [a, b, c, _] = address.octets();
        self.ipv4 = address;
        self.namespace.run(&format!("ip address add {address}/24 dev eth0"))?;
        self.namespace.run(&format!("ip route add default via {a}.{b}.{c}.1")).map(drop)
    }

    /// Gives the host a static address in a /64.
    pub fn set_ipv6(&mut self, address: &str) -> Result<()> {
        self.address = address.parse()?;
        self.namespace.run(&format!("ip address add {address}/64 dev eth0 nodad")).map(drop)
    }

    /// Sets the link's MTU, and forgets the path MTUs that the host has learned.
    pub fn set_mtu(&self, mtu: usize) -> Result<()> {
        self.namespace.run(&format!("ip link set eth0 mtu {mtu}"))?;
        self.namespace.run("ip -6 route flush cache").map(drop)
    }

    pub fn ipv6(&self) -> Endpoint<'_> {
        Endpoint { name: &self.name, namespace: &self.namespace, address: self.address.into() }
    }

    pub fn ipv4(&self) -> Endpoint<'_> {
        Endpoint { address: self.ipv4.into(), ..self.ipv6() }
    }
}
