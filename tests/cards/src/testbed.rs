//! A guest with two NICs, and a Linux host behind each.

use anyhow::Result;
use sixhop_netns::{PATIENCE, wait_until};

use crate::catalog::{Card, Kernel, Upper};
use crate::guest::Guest;
use crate::network::{Endpoint, Host, LAN, Side, WAN};

/// The VLAN ID of an [`Upper::Vlan`].
const UPPER_VLAN: u16 = 10;

/// The network in which the router runs.
pub struct Testbed {
    pub kernel: Kernel,
    pub card: &'static Card,
    pub guest: Guest,
    pub lan: Host,
    pub wan: Host,
}

impl Testbed {
    /// Plugs two NICs into the guest, and brings them up with IPv4 addresses.
    pub fn plug(guest: Guest, kernel: Kernel, card: &'static Card) -> Result<Self> {
        guest.run(&format!(
            "ip link set lo up; test -d /sys/module/{0} || modprobe {0}",
            card.module
        ))?;
        let (mut wan, lan) = (plug_nic(&guest, card, WAN)?, plug_nic(&guest, card, LAN)?);
        // The upstream router of the router's configuration.
        wan.set_ipv6("fe80::1")?;
        wan.set_ipv6("2001:db8:ffff::2")?;
        let testbed = Self { kernel, card, guest, lan, wan };
        for side in [WAN, LAN] {
            testbed.set_up_device(side)?;
        }
        Ok(testbed)
    }

    /// Removes the NICs, and returns the guest.
    pub fn unplug(self) -> Result<Guest> {
        if self.card.upper.is_some() {
            self.on_both_sides("ip link delete $device")?;
        }
        for Side { name, .. } in [WAN, LAN] {
            self.guest.monitor(&format!("device_del {name}-nic"))?;
            self.guest.monitor(&format!("netdev_del {name}"))?;
        }
        wait_until("the guest to release its NICs", PATIENCE, || {
            Ok(!self.guest.monitor("info pci")?.contains("-nic"))
        })?;
        Ok(self.guest)
    }

    /// Sets the MTU of both hosts, and of the NICs under a bridge or a VLAN device, which do not
    /// follow their upper device as the members of a bond do.
    pub fn set_link_mtu(&self, mtu: usize) -> Result<()> {
        if matches!(self.card.upper, Some(Upper::Bridge | Upper::Vlan)) {
            self.on_both_sides(&format!("ip link set $nic mtu {mtu}"))?;
        }
        self.lan.set_mtu(mtu)?;
        self.wan.set_mtu(mtu)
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
                 ip link add {device} link {nic} type vlan id {UPPER_VLAN}"
            ),
        };
        let script =
            format!("{stack}\nip link set {device} up; ip address add {address}/24 dev {device}");
        self.guest.run(&script).map(drop)
    }
}

/// Plugs in a NIC with a TAP device behind it, and returns the host on that TAP device.
fn plug_nic(guest: &Guest, card: &Card, side: Side) -> Result<Host> {
    let (Side { name, index }, mac) = (side, side.mac());
    let Card { model, tap_queues, .. } = card;
    guest.monitor(&format!(
        "netdev_add tap,id={name},ifname={name},script=no,downscript=no,queues={tap_queues}"
    ))?;
    guest.monitor(&format!(
        "device_add {model},id={name}-nic,netdev={name},mac={mac},bus=slot{index},romfile="
    ))?;
    guest.wait_until(
        "the guest to find its NIC",
        &format!("test -e /sys/class/net/{}", side.nic()),
    )?;

    let tap = (&guest.namespace, name);
    let mut host = if card.upper == Some(Upper::Vlan) {
        let trunk = Host::new("trunk", tap)?;
        trunk.namespace.set_sysctl("net.ipv6.conf.eth0.disable_ipv6", 1)?;
        trunk.set_mtu(9216)?;
        Host::on_vlan(name, &trunk.namespace, UPPER_VLAN)?
    } else {
        Host::new(name, tap)?
    };
    host.set_ipv4(side.ipv4(2))?;
    Ok(host)
}
