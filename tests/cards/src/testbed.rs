//! A guest with two NICs, and a Linux host behind each.

use anyhow::Result;
use sixhop_netns::Namespace;

use crate::catalog::{Card, Kernel, Upper};
use crate::guest::{Guest, Image};
use crate::network::{Endpoint, Host, LAN, Side, WAN};

/// The network in which the router runs.
pub struct Testbed {
    pub kernel: Kernel,
    pub card: &'static Card,
    pub guest: Guest,
    pub lan: Host,
    pub wan: Host,
}

impl Testbed {
    /// Boots the guest, and brings its devices up with IPv4 addresses.
    pub fn boot(image: &Image, kernel: Kernel, card: &'static Card) -> Result<Self> {
        let qemu = Namespace::new()?;
        let arguments = [WAN, LAN].map(|side| nic_arguments(card, side)).concat();
        let guest = Guest::boot(image, &qemu, &arguments)?;
        let host = |side: Side| {
            let namespace = Namespace::new()?;
            qemu.move_device(side.name, (&namespace, "eth0"))?;
            Host::new(side, namespace)
        };
        let mut testbed = Self { kernel, card, guest, lan: host(LAN)?, wan: host(WAN)? };

        // The upstream router of the README's configuration.
        testbed.wan.address = "2001:db8:ffff::2".parse()?;
        for address in [testbed.wan.address.to_string().as_str(), "fe80::1"] {
            testbed.wan.namespace.run(&format!("ip address add {address}/64 dev eth0 nodad"))?;
        }

        testbed.guest.run(&format!("ip link set lo up; modprobe {}", card.module))?;
        for side in [WAN, LAN] {
            testbed.set_up_device(side)?;
        }
        Ok(testbed)
    }

    /// Returns the name of the device that sixhop is given.
    pub fn device(&self, side: Side) -> String {
        match self.card.upper {
            None => side.nic(),
            Some(Upper::Bond) => format!("bond{}", side.index),
            Some(Upper::Bridge) => format!("br{}", side.index),
            Some(Upper::Vlan) => format!("vlan{}", side.index),
        }
    }

    /// Runs a script in the guest for each side, with `$nic` and `$device` set.
    pub fn on_both_sides(&self, script: &str) -> Result<String> {
        let run = |side: Side| {
            self.guest.run(&format!("nic={} device={}; {script}", side.nic(), self.device(side)))
        };
        Ok(run(WAN)? + &run(LAN)?)
    }

    pub fn ipv6(&self) -> [Endpoint<'_>; 2] {
        [self.lan.ipv6(), self.wan.ipv6()]
    }

    pub fn ipv4(&self) -> [Endpoint<'_>; 2] {
        [self.lan.ipv4(), self.wan.ipv4()]
    }

    fn set_up_device(&self, side: Side) -> Result<()> {
        let (nic, device, address) = (side.nic(), self.device(side), side.ipv4(1));
        let stack = match self.card.upper {
            None => String::new(),
            Some(Upper::Bond) => format!(
                "modprobe bonding max_bonds=0
                 ip link add {device} type bond mode active-backup miimon 100
                 ip link set {nic} master {device}"
            ),
            Some(Upper::Bridge) => format!(
                "modprobe bridge; ip link add {device} type bridge
                 ip link set {nic} master {device} up"
            ),
            Some(Upper::Vlan) => format!(
                "modprobe 8021q; ip link set {nic} up
                 ip link add {device} link {nic} type vlan id 10"
            ),
        };
        let script =
            format!("{stack}\nip link set {device} up; ip address add {address}/24 dev {device}");
        self.guest.run(&script).map(drop)
    }
}

/// Returns QEMU's arguments for a NIC and the TAP device behind it.
fn nic_arguments(card: &Card, side: Side) -> Vec<String> {
    let (name, mac, model, queues) = (side.name, side.mac(), card.model, card.tap_queues);
    // An igb reserves the following slots for its virtual functions.
    let slot = 4 + 4 * side.index;
    vec![
        "-netdev".into(),
        format!("tap,id={name},ifname={name},script=no,downscript=no,queues={queues}"),
        "-device".into(),
        format!("{model},netdev={name},mac={mac},addr={slot:x},romfile="),
    ]
}
