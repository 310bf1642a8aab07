//! The IPv4 routers that a capture advertises (RFC 1256).

use std::net::Ipv4Addr;
use std::time::Duration;

use sixhop_irdp::{Address, Datagram, Discard, Host, HostConfig, Link};
use sixhop_proto::counters::DropReason;
use sixhop_proto::time::Instant;

use super::capture::Frame;
use super::report::{Fact, FrameLog};
use crate::command::irdp::RouterEntry;

/// An IPv4 host whose subnet is unknown, so that every router counts as a neighbor.
pub struct Ipv4Host(Host);

impl Ipv4Host {
    pub fn new() -> Self {
        let config = HostConfig { discover: true, broadcast: false, routers: Vec::new() };
        let (mut host, any) = (Host::new(config, [0; 32]), Ipv4Addr::UNSPECIFIED);
        let addresses = vec![Address { local: any, subnet: any, prefix_length: 0 }];
        host.set_link(Instant::START, Link { up: true, addresses, ..Link::default() });
        Self(host)
    }

    pub fn take(&mut self, frame: &Frame, log: &mut FrameLog) {
        match self.0.receive(Instant::START + frame.time, &frame.packet) {
            Ok(()) => {
                let routers = self.0.routers();
                log.accept(frame, routers.iter().map(|it| Fact::ipv4_router(it.address)));
            }
            Err(Discard::NotRouterDiscovery | Discard::Ignored) => {
                log.skip(DropReason::NotIpv6.name());
            }
            Err(rule) => {
                let sender = Datagram::source_of(&frame.packet).map(Into::into);
                log.reject(frame, "ipv4-router-discovery", sender, rule.name(), rule.meaning());
            }
        }
    }

    /// Returns the default router list at `time` after the first frame.
    pub fn routers(mut self, time: Duration) -> Vec<RouterEntry> {
        let now = Instant::START + time;
        self.0.poll(now);
        self.0.routers().iter().map(|router| RouterEntry::new(router, now)).collect()
    }
}
