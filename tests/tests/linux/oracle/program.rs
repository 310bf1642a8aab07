//! The real `sixhop` program, with AF_XDP on the same kind of device as Linux has.

use std::{fmt::Write, thread, time::Duration};

use anyhow::{Result, bail, ensure};
use sixhop_netns::{PATIENCE, wait_until};
use sixhop_tests::linux::{Node, Site};

use super::{
    Counters, NEIGHBOR_MAC, Probe, Router, Sent, link_local, neighbors, on_link, remote,
    reported_counters,
    wires::{WITHOUT_MLD, Wires},
};

/// A running `sixhop run`. It cannot handle [`Probe::Originated`].
pub struct Program {
    _node: Node,
    wires: Wires,
    transmitted: u64,
    /// The interface of the last probe, if the router may not have handled that probe yet.
    unanswered: Option<usize>,
}

impl Program {
    pub fn site(&self) -> &Site {
        &self.wires.site
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        self.unanswered = None;
        wait_until("the router to receive every probe", PATIENCE, || {
            Ok(self.site().json("counters")?["received"] == self.transmitted)
        })
    }
}

impl Router for Program {
    fn start(names: &[&str], rules: &str) -> Result<Self> {
        let site = Site::new()?;
        site.namespace.set_sysctl("net.ipv6.conf.default.disable_ipv6", 1)?;
        let wires = Wires::new(site, names, "")?;
        let mut config = String::from(
            "role = 'router'\nfilter.file = 'rules.nft'\nicmp.error_burst = 1000000\n",
        );
        for (index, name) in names.iter().enumerate() {
            // The rules know the interface only by the name of its device.
            let (id, address, gateway) =
                (format!("link{index}"), on_link(index, 1), on_link(index, 2));
            writeln!(config, "[interface.{id}]\ndriver = 'xdp'\ndevice = '{name}'")?;
            writeln!(config, "addresses = ['{address}/64']\nlink_local = '{}'", link_local(1))?;
            writeln!(config, "nd.dad_transmits = 0")?;
            for address in neighbors(index) {
                writeln!(config, "[[neighbor]]\ninterface = '{id}'\naddress = '{address}'")?;
                writeln!(config, "mac = '{NEIGHBOR_MAC}'")?;
            }
            writeln!(config, "[[route]]\nprefix = '{}/48'", remote(index, 0))?;
            writeln!(config, "via = '{gateway}'\ninterface = '{id}'")?;
        }
        wires.site.write("rules.nft", format!("{rules}{WITHOUT_MLD}"))?;
        let node = wires.site.start_with(&config)?;
        Ok(Self { _node: node, wires, transmitted: 0, unanswered: None })
    }

    fn handle(&mut self, probe: &Probe, expected: usize) -> Result<Vec<Sent>> {
        let Probe::Received(interface, packet) = probe else {
            bail!("the program cannot be made to send a crafted packet");
        };
        // Only the packets of one interface are handled in order.
        if self.unanswered.is_some_and(|last| last != *interface) {
            self.wait_until_idle()?;
        }
        self.wires.transmit(*interface, packet)?;
        self.transmitted += 1;
        self.unanswered = (expected == 0).then_some(*interface);
        let mut sent = self.wires.collect()?;
        for _ in 0..PATIENCE.as_millis() {
            if sent.len() >= expected {
                break;
            }
            thread::sleep(Duration::from_millis(1));
            sent.extend(self.wires.collect()?);
        }
        sent.sort_by_key(|sent| sent.0);
        Ok(sent)
    }

    fn counters(&mut self) -> Result<Counters> {
        self.wait_until_idle()?;
        let report = serde_json::from_value(self.site().json("filter")?)?;
        let late = self.wires.collect()?;
        ensure!(late.is_empty(), "only sixhop sent {late:#?}");
        Ok(reported_counters(&report))
    }
}
