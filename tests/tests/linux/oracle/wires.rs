//! A namespace whose devices are TAPs, of which the test holds the other ends.

use std::io::ErrorKind;

use anyhow::{Result, ensure};
use sixhop_proto::wire::{ethernet, extension, icmp::kind, ipv6};
use sixhop_tests::linux::Site;
use tun_tap::{Iface, Mode};

use super::{Sent, frame, mtu, router_mac};

/// Rules that hide a router's MLD reports, which leave at random times, from the rules under test.
pub const WITHOUT_MLD: &str = "
table ip6 without_mld {
    chain output { type filter hook output priority -1000; icmpv6 type { 131, 132, 143 } drop; }
}
";

/// The router's site, and the wire of each of its interfaces.
pub struct Wires {
    pub site: Site,
    taps: Vec<Iface>,
}

impl Wires {
    /// Creates the devices in `site`, and runs `commands` for `ip` after they are up.
    pub fn new(site: Site, names: &[&str], commands: &str) -> Result<Self> {
        let open = |name: &&str| {
            let tap = Iface::without_packet_info(name, Mode::Tap)?;
            tap.set_non_blocking().map(|()| tap)
        };
        let taps = site.namespace.enter(|| names.iter().map(open).collect::<Result<_, _>>())??;
        let links = names.iter().enumerate().map(|(index, name)| {
            format!("link set dev {name} address {} mtu {} up\n", router_mac(index), mtu(index))
        });
        site.write("commands", String::from_iter(links) + commands)?;
        site.namespace.run(&format!("ip -batch {}", site.path("commands").display()))?;
        Ok(Self { site, taps })
    }

    /// Passes `packet` to the router. Linux has handled it when this returns.
    pub fn transmit(&self, interface: usize, packet: &[u8]) -> Result<()> {
        let frame = frame(interface, packet);
        ensure!(self.taps[interface].send(&frame)? == frame.len());
        Ok(())
    }

    /// Returns the packets that the router has sent since the last call, without its MLD reports.
    pub fn collect(&self) -> Result<Vec<Sent>> {
        let (mut sent, mut buffer) = (Vec::new(), [0; 2048]);
        for (interface, tap) in self.taps.iter().enumerate() {
            loop {
                let packet = match tap.recv(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    length => &buffer[ethernet::HEADER..length?],
                };
                if !is_own_mld_report(packet) {
                    sent.push(Sent(interface, packet.into()));
                }
            }
        }
        Ok(sent)
    }
}

fn is_own_mld_report(bytes: &[u8]) -> bool {
    ipv6::Packet::new(bytes).is_ok_and(|packet| {
        let message = extension::upper_layer(packet).and_then(|(_, at)| bytes.get(at));
        packet.destination().is_multicast() && message == Some(&kind::MLD_V2_REPORT)
    })
}
