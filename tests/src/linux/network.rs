//! A sixhop router between two Linux hosts that keep their default settings.
//!
//! ```text
//! left: eth0 ── fd00:1::/64 ── left :router: right ── fd00:2::/64 ── eth0 :right
//! ```

use std::net::Ipv6Addr;

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, cores, require, wait_for_slaac, wait_until};

use super::{Node, Site};

/// How a host is connected to the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// A TAP device, which has a queue for each worker.
    Tap,
    /// AF_XDP on a veth pair with this many queues.
    Xdp(usize),
}

/// The left and right links, and the number of workers.
#[derive(Clone, Copy, Debug)]
pub struct Setup(pub Link, pub Link, pub usize);

impl Setup {
    /// Returns whether this system can run the setup and `programs`. See [`require`].
    #[must_use]
    pub fn is_possible_with(self, programs: &[&'static str]) -> bool {
        let links = [self.0, self.1].map(|it| if it == Link::Tap { Need::Tap } else { Need::Xdp });
        let programs = programs.iter().map(|name| Need::Program(name));
        require(&programs.chain(links).chain([Need::Cores(self.2)]).collect::<Vec<_>>())
    }

    fn configuration(self) -> String {
        let mut text = String::from("role = 'router'\n");
        if self.2 > 1 {
            text += &format!("cores = {:?}\n", &cores()[..self.2]);
        }
        for (number, name, link) in [(1, "left", self.0), (2, "right", self.1)] {
            let driver = if link == Link::Tap { "tap" } else { "xdp" };
            text += &format!(
                "[interface.{name}]\ndriver = '{driver}'\naddresses = ['fd00:{number}::1/64']\n\
                 [interface.{name}.advertise]\n"
            );
        }
        text + "[services]\necho = 7\ndiscard = 9\nchargen = 19\n"
    }
}

/// A Linux host that has configured itself by SLAAC.
pub struct Host {
    /// Its namespace, where its device is `eth0`.
    pub namespace: Namespace,
    /// Its address.
    pub address: Ipv6Addr,
    /// The router's link-local address on this link.
    pub gateway: Ipv6Addr,
    /// The router's global address on this link.
    pub router: Ipv6Addr,
}

/// The router and its two hosts.
pub struct Network {
    /// Where the router runs.
    pub router: Site,
    /// The host in fd00:1::/64.
    pub left: Host,
    /// The host in fd00:2::/64.
    pub right: Host,
    node: Node,
}

impl Network {
    /// Returns when both hosts have configured themselves.
    pub fn start(setup: Setup) -> Result<Self> {
        Self::start_with(setup, "")
    }

    /// Like [`Self::start`], with more `tables` in the router's configuration.
    pub fn start_with(setup: Setup, tables: &str) -> Result<Self> {
        let (router, left, right) = (Site::new()?, Namespace::new()?, Namespace::new()?);
        let links = [("left", setup.0, &left), ("right", setup.1, &right)];
        for (name, link, host) in links {
            if let Link::Xdp(queues) = link {
                Veth { queues }.join((&router.namespace, name), (host, "eth0"))?;
            }
        }
        router.write("router.toml", setup.configuration() + tables)?;
        let node = router.start("router.toml")?;
        for (name, link, host) in links {
            if link == Link::Tap {
                router.namespace.move_device(name, (host, "eth0"))?;
            }
        }
        let host = |namespace, number| {
            let slaac = wait_for_slaac(&namespace)?;
            let router = Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 1);
            anyhow::Ok(Host { namespace, address: slaac.address, gateway: slaac.router, router })
        };
        let network = Self { left: host(left, 1)?, right: host(right, 2)?, router, node };
        network.wait_until_ready()?;
        Ok(network)
    }

    /// Waits until both links are up and the router has finished DAD on them.
    pub fn wait_until_ready(&self) -> Result<()> {
        wait_until("the router to be ready on both links", PATIENCE, || {
            let status = self.router.json("status")?;
            Ok(status["ready"] == true && status["interfaces_up"] == 2)
        })
    }

    /// The router's process.
    pub fn node(&mut self) -> &mut Node {
        &mut self.node
    }

    /// [Stops](Node::stop) the router.
    pub fn finish(self) -> Result<()> {
        self.node.stop()
    }
}
