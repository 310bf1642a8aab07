//! A sixhop router in this process, in virtual time.

use std::sync::Arc;

use anyhow::Result;
use sixhop_filter::Filter;
use sixhop_proto::{
    Envelope, FilterInterface,
    config::InterfaceId,
    wire::{ethernet, ipv6},
};
use sixhop_tests::sim::{Net, NodeId, Traffic, millis, secs, setup};

use super::{
    Counters, NEIGHBOR_MAC, Probe, Router, Sent, frame, link_local, mtu, neighbors, on_link,
    remote, reported_counters,
};

/// The whole stack, without its runtime and its drivers. Each probe takes a millisecond.
pub struct Simulated {
    pub net: Net,
    pub node: NodeId,
}

impl Router for Simulated {
    fn start(names: &[&str], rules: &str) -> Result<Self> {
        let addresses = |index| format!("{}/64 {}", on_link(index, 1), link_local(1));
        let interfaces = (0..names.len()).map(|index| setup::interface(&addresses(index)));
        let mut config = setup::router(Vec::from_iter(interfaces));
        config.icmp.error_burst = 1_000_000;
        let mut net = Net::new(1);
        let links = Vec::from_iter(names.iter().map(|_| net.link()));
        let node = net.add(config.clone(), &links);
        let stack = net.stack(node).clone();
        for (index, interface) in config.interfaces.iter_mut().enumerate() {
            interface.name = names[index].into();
            net.set_link(node, index as u16, |link| link.mtu = mtu(index));
            for address in neighbors(index) {
                stack.add_neighbor(net.now(), InterfaceId(index as _), address, NEIGHBOR_MAC);
            }
            let (prefix, gateway) = (format!("{}/48", remote(index, 0)), on_link(index, 2));
            let route = setup::route(&prefix, index as u16, &[&gateway.to_string()]);
            stack.add_routes(net.now(), vec![route])?;
        }
        net.watch(secs(10));
        let filter = Filter::compile(sixhop_nft::read(rules.as_bytes(), "rules.nft")?, 2)?;
        let interfaces = (0..).map(InterfaceId).zip(&config.interfaces);
        let interfaces =
            interfaces.map(|(id, config)| FilterInterface { id, config, device: None });
        stack.set_filter(Some(Arc::new(filter)), &Vec::from_iter(interfaces));
        Ok(Self { net, node })
    }

    fn handle(&mut self, probe: &Probe, _: usize) -> Result<Vec<Sent>> {
        let traffic: Traffic = match probe {
            Probe::Received(interface, packet) => {
                self.net.feed(self.node, *interface as u16, frame(*interface, packet))
            }
            Probe::Originated(packet) => {
                let packet = ipv6::Packet::new(packet).unwrap();
                let (source, destination) = (Some(packet.source()), packet.destination());
                let envelope =
                    Envelope { source, destination, zone: None, protocol: packet.next_header() };
                _ = self.net.with_worker(self.node, 0, |pipeline, now, out| {
                    pipeline.send(now, envelope, &mut packet.payload().to_vec(), out)
                });
                self.net.watch(millis(0))
            }
        };
        let later = self.net.watch(millis(1));
        let frames = traffic.iter().chain(later.iter());
        let mut sent = Vec::from_iter(
            frames.map(|it| Sent(it.interface.into(), it.frame[ethernet::HEADER..].into())),
        );
        sent.sort_by_key(|sent| sent.0);
        Ok(sent)
    }

    fn counters(&mut self) -> Result<Counters> {
        Ok(reported_counters(&self.net.stack(self.node).filter()))
    }
}
