//! The Linux router.

use std::{fmt::Write, net::SocketAddrV6, num::NonZeroU32};

use anyhow::{Context, Result};
use rustix::net::{self, AddressFamily, Protocol, SendFlags, SocketType};
use sixhop_proto::wire::ipv6;
use sixhop_tests::linux::Site;

use super::{
    Counters, NEIGHBOR_MAC, Probe, Router, Sent, link_local, neighbors, on_link, record, remote,
    wires::{WITHOUT_MLD, Wires},
};

/// The settings that make Linux forward, send nothing of its own accord, and answer every packet.
const SETTINGS: [(&str, &str); 6] = [
    ("conf.all.forwarding", "1"),
    ("conf.default.accept_dad", "0"),
    ("conf.default.addr_gen_mode", "1"),
    ("auto_flowlabels", "0"),
    ("icmp.ratelimit", "0"),
    ("icmp.ratemask", "\n"),
];

/// A counter's key in [`Counters`], its value, and its line of the listing.
type CountedLine = (String, (u64, u64), String);

/// Linux with nftables, in a namespace of its own.
pub struct Kernel(Wires);

impl Kernel {
    /// Returns the output of `nft OPTIONS list ruleset`, without the table of the test bed.
    pub fn listing(&self, options: &str) -> Result<String> {
        let mut listing = self.site().namespace.run(&format!("nft {options} list ruleset"))?;
        listing.truncate(listing.find("table ip6 without_mld").context("the last table is gone")?);
        Ok(listing)
    }

    pub fn site(&self) -> &Site {
        &self.0.site
    }

    /// Returns the counters that are not 0.
    pub(super) fn counted_lines(&self) -> Result<Vec<CountedLine>> {
        let (mut counters, mut table, mut object) = (Vec::new(), String::new(), String::new());
        for line in self.listing("")?.lines() {
            let words = Vec::from_iter(line.split_whitespace());
            match words[..] {
                ["table", family, name, "{"] => table = format!("{family} {name}"),
                [kind, name, "{"] if !line.starts_with("\t\t") => object = format!("{kind} {name}"),
                // sixhop has no counters on the elements of sets.
                _ if object.starts_with("set") || object.starts_with("map") => {}
                _ => {
                    let values = words.windows(4).filter_map(|words| match words {
                        ["packets", packets, "bytes", bytes] => {
                            packets.parse().ok().zip(bytes.parse().ok())
                        }
                        _ => None,
                    });
                    let values = values.filter(|value| value.0 != 0);
                    counters
                        .extend(values.map(|it| (format!("{table} {object}"), it, line.into())));
                }
            }
        }
        Ok(counters)
    }

    fn originate(&self, packet: ipv6::Packet<'_>) -> Result<()> {
        let protocol = NonZeroU32::new(packet.next_header().into()).map(Protocol::from_raw);
        let open = || net::socket(AddressFamily::INET6, SocketType::RAW, protocol);
        let socket = self.site().namespace.enter(open)??;
        net::bind(&socket, &SocketAddrV6::new(packet.source(), 0, 0, 0))?;
        let to = SocketAddrV6::new(packet.destination(), 0, 0, 0);
        match net::sendto(&socket, packet.payload(), SendFlags::empty(), &to) {
            // This is how Linux reports that a rule has dropped the packet.
            Ok(_) | Err(rustix::io::Errno::PERM) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl Router for Kernel {
    fn start(names: &[&str], rules: &str) -> Result<Self> {
        let site = Site::new()?;
        for (key, value) in SETTINGS {
            site.namespace.set_sysctl(&format!("net.ipv6.{key}"), value)?;
        }
        let mut commands = String::new();
        for (index, name) in names.iter().enumerate() {
            for address in [on_link(index, 1), link_local(1)] {
                writeln!(commands, "address add {address}/64 dev {name} nodad")?;
            }
            for address in neighbors(index) {
                writeln!(commands, "neighbor add {address} lladdr {NEIGHBOR_MAC} dev {name}")?;
            }
            writeln!(commands, "route add {}/48 via {}", remote(index, 0), on_link(index, 2))?;
        }
        let kernel = Self(Wires::new(site, names, &commands)?);
        kernel.site().write("rules.nft", format!("{rules}{WITHOUT_MLD}"))?;
        let file = kernel.site().path("rules.nft");
        kernel.site().namespace.run(&format!("nft -f {}", file.display()))?;
        Ok(kernel)
    }

    fn handle(&mut self, probe: &Probe, _: usize) -> Result<Vec<Sent>> {
        match probe {
            Probe::Received(interface, packet) => self.0.transmit(*interface, packet)?,
            Probe::Originated(packet) => self.originate(ipv6::Packet::new(packet).unwrap())?,
        }
        self.0.collect()
    }

    fn counters(&mut self) -> Result<Counters> {
        let mut counters = Counters::new();
        for (key, value, _) in self.counted_lines()? {
            record(&mut counters, key, [value]);
        }
        Ok(counters)
    }
}
