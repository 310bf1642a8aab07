//! A sixhop host inside the test's own process, behind a Linux router.
//!
//! ```text
//! node: lan ── fd00:1::/64 ── lan :near: eth0 ── fd00:2::/64 ── eth0 :far
//! ```

use std::net::Ipv6Addr;

use anyhow::Result;
use sixhop::Node;
use sixhop_netns::{Namespace, PATIENCE, Veth, wait_until};

use super::{AccountingCheck, Link};

/// The node and its two Linux peers.
pub struct Embedded {
    /// The node, whose interface is `lan`.
    pub node: Node,
    /// The router on its link.
    pub near: Namespace,
    /// A host beyond the router.
    pub far: Namespace,
    _home: Namespace,
    /// Dropped after the node.
    _accounting: AccountingCheck,
}

impl Embedded {
    /// The node's address.
    pub const NODE: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 2);
    /// The router's address on the node's link, where it also has `fe80::1`.
    pub const NEAR: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 1);
    /// The far host's address.
    pub const FAR: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 2);

    /// Returns when the far host can reach the node. With no `cores` there is one worker.
    pub fn start(link: Link, cores: &[usize]) -> Result<Self> {
        let accounting = AccountingCheck::start();
        let (home, near, far) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        for linux in [&near, &far] {
            linux.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
            linux.set_sysctl("net.ipv6.icmp.ratelimit", 0)?;
        }
        near.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        let builder = Node::builder().address(format!("{}/64", Self::NODE)).gateway(Self::NEAR);
        let builder = builder.cores(cores.iter().copied());
        let node = match link {
            Link::Tap => near.enter(|| builder.tap("lan").start())??,
            Link::Xdp(queues) => {
                Veth { queues }.join((&home, "lan"), (&near, "lan"))?;
                home.enter(|| builder.xdp("lan").start())??
            }
        };
        Veth::default().join((&near, "eth0"), (&far, "eth0"))?;
        for address in ["fd00:1::1/64 dev lan", "fe80::1/64 dev lan", "fd00:2::1/64 dev eth0"] {
            near.run(&format!("ip address add {address}"))?;
        }
        far.run("ip address add fd00:2::2/64 dev eth0")?;
        far.run("ip route add default via fd00:2::1")?;
        wait_until("the node to answer the far host", PATIENCE, || {
            Ok(far.try_run("ping -c 1 -W 1 fd00:1::2")?.status.success())
        })?;
        Ok(Self { node, near, far, _home: home, _accounting: accounting })
    }

    /// Lowers the path MTU to 1280 in both directions, although both links have an MTU of 1500.
    pub fn narrow_the_path(&self) -> Result<()> {
        self.near.run("ip route add fd00:1::2 dev lan mtu lock 1280")?;
        self.near.run("ip route add fd00:2::2 dev eth0 mtu lock 1280").map(drop)
    }

    /// Makes the router drop this percentage of the forwarded packets, at random.
    pub fn lose(&self, percent: u8) -> Result<()> {
        self.near.run("nft add table ip6 loss")?;
        self.near
            .run("nft add chain ip6 loss forward { type filter hook forward priority 0 ; }")?;
        let rule = format!("numgen random mod 100 < {percent} counter drop");
        self.near.run(&format!("nft add rule ip6 loss forward {rule}")).map(drop)
    }
}
