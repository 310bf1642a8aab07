//! A branch office: a sixhop host and a Linux host (its twin, for comparison) on one link, with a
//! Linux router and a Linux server beyond it.
//!
//! ```text
//! sixhop fd00:1::2 ─┬─ fd00:1::1 :router: fd00:2::1 ── fd00:2::2 server
//! twin   fd00:1::3 ─┘
//! ```

use std::fs;

use anyhow::Result;
use sixhop_netns::{Namespace, PATIENCE, Process, Veth, wait_until};

use super::{Link, Node, Site};

/// The network. Its router rejects fd00:3::/64, prohibits fd00:4::/64 and drops fd00:5::/64.
pub struct Branch {
    /// Where sixhop runs, with the interface `lan`. Its namespace's loopback serves for kernel
    /// sockets.
    pub site: Site,
    /// A Linux host beside sixhop, for comparison. Its device is `lan` too.
    pub twin: Namespace,
    /// The router, which is also fe80::1.
    pub router: Namespace,
    /// The server.
    pub server: Namespace,
    /// sixhop itself.
    pub node: Node,
    process_id: u32,
}

impl Branch {
    /// Starts the network. `tables` is appended to sixhop's configuration.
    pub fn start(link: Link, tables: &str) -> Result<Self> {
        let (site, twin) = (Site::new()?, Namespace::new()?);
        let (router, server) = (Namespace::new()?, Namespace::new()?);
        for namespace in [&twin, &router, &server] {
            namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
        }
        router.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        router.set_sysctl("net.ipv6.icmp.ratelimit", 0)?;
        Veth::default().join((&router, "twin"), (&twin, "lan"))?;
        Veth::default().join((&router, "wan"), (&server, "eth0"))?;
        if let Link::Xdp(queues) = link {
            Veth { queues }.join((&router, "sixhop"), (&site.namespace, "lan"))?;
        }
        let driver = if link == Link::Tap { "tap" } else { "xdp" };
        site.write(
            "host.toml",
            format!(
                "[interface.lan]\ndriver = '{driver}'\naddresses = ['fd00:1::2/64']\n\
                 link_local = 'fe80::2'\nnd.dad_transmits = 0\nhost.slaac = false\n\
                 [[route]]\nprefix = 'fd00::/16'\nvia = 'fe80::1'\n{tables}"
            ),
        )?;
        let mut node = site.start("host.toml")?;
        let process_id = node.process().id();
        if link == Link::Tap {
            site.namespace.move_device("lan", (&router, "sixhop"))?;
        }
        for (namespace, line) in [
            (&router, "link add lan type bridge mcast_snooping 0"),
            (&router, "link set lan addrgenmode none"),
            (&router, "link set twin master lan"),
            (&router, "link set sixhop master lan"),
            (&router, "link set lan up"),
            (&router, "address add fe80::1/64 dev lan"),
            (&router, "address add fd00:1::1/64 dev lan"),
            (&router, "address add fd00:2::1/64 dev wan"),
            (&router, "route add unreachable fd00:3::/64"),
            (&router, "route add prohibit fd00:4::/64"),
            (&router, "route add blackhole fd00:5::/64"),
            (&twin, "address add fd00:1::3/64 dev lan"),
            (&twin, "route add fd00::/16 via fe80::1 dev lan"),
            (&server, "address add fd00:2::2/64 dev eth0"),
            (&server, "route add default via fd00:2::1"),
        ] {
            namespace.run(&format!("ip {line}"))?;
        }
        site.wait_for_interface("lan", "up", true)?;
        wait_until("the network to carry pings", PATIENCE, || {
            let answers = |to| twin.try_run(&format!("ping -n -c 1 -W 0.2 {to}"));
            Ok(answers("fd00:1::2")?.status.success() && answers("fd00:2::2")?.status.success())
        })?;
        Ok(Self { site, twin, router, server, node, process_id })
    }

    /// Starts dnsmasq on the router, authoritative for `test`. The name `www.test` is the server.
    pub fn start_dns(&self, options: &str) -> Result<Process> {
        let mut dnsmasq = self.router.spawn(&format!(
            "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --leasefile-ro \
             --log-queries --local=/test/ --host-record=www.test,fd00:2::2 {options}"
        ))?;
        dnsmasq.wait_for_line("started", PATIENCE)?;
        Ok(dnsmasq)
    }

    /// Returns the number of the node's threads whose names start with `prefix`.
    pub fn threads(&self, prefix: &str) -> Result<usize> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.process_id))?.flatten();
        let names = tasks.flat_map(|task| fs::read_to_string(task.path().join("comm")));
        Ok(names.filter(|name| name.starts_with(prefix)).count())
    }

    /// Returns the number of the node's open file descriptors.
    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.process_id))?.count())
    }

    /// Waits until the node has this many TCP connections.
    pub fn wait_for_connections(&self, count: usize) -> Result<()> {
        wait_until(&format!("{count} connections"), PATIENCE, || {
            Ok(self.site.json("status")?["connections"] == count)
        })
    }
}
