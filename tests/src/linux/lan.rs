//! Several nodes on one link, joined by a Linux bridge in its own namespace.

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, PATIENCE, Veth, wait_until};

use super::{Node, Site};

/// A link, whose bridge is `br0`.
pub struct Lan {
    /// The bridge's namespace.
    pub switch: Namespace,
}

impl Lan {
    /// Creates a link without any hosts.
    pub fn new() -> Result<Self> {
        let switch = Namespace::new()?;
        switch.set_sysctl("net.ipv6.conf.default.accept_ra", 0)?;
        switch.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
        switch.run("ip link add br0 up type bridge")?;
        Ok(Self { switch })
    }

    /// Connects a new `device` in `host` to a new `port` of the bridge.
    pub fn plug(&self, port: &str, (host, device): (&Namespace, &str)) -> Result<()> {
        Veth::default().join((&self.switch, port), (host, device))?;
        self.switch.run(&format!("ip link set dev {port} master br0"))?;
        wait_for_output(&self.switch, &format!("bridge link show dev {port}"), "forwarding")
    }

    /// Creates a Linux host whose `eth0` is on this link and has these static `addresses`.
    pub fn static_host(&self, port: &str, addresses: &[&str]) -> Result<Namespace> {
        let host = Namespace::new()?;
        for (setting, value) in [("accept_ra", 0), ("accept_dad", 0), ("addr_gen_mode", 1)] {
            host.set_sysctl(&format!("net.ipv6.conf.default.{setting}"), value)?;
        }
        self.plug(port, (&host, "eth0"))?;
        for address in addresses {
            host.run(&format!("ip address add {address} dev eth0"))?;
        }
        Ok(host)
    }

    /// Creates a site for sixhop, whose `eth0` is on the bridge port `sixhop`. The kernel's IPv6 is
    /// disabled there, so every packet from it comes from sixhop.
    pub fn site(&self) -> Result<Site> {
        let site = Site::new()?;
        site.namespace.set_sysctl("net.ipv6.conf.default.disable_ipv6", 1)?;
        self.plug("sixhop", (&site.namespace, "eth0"))?;
        Ok(site)
    }
}

impl Site {
    /// Starts a node with this configuration.
    pub fn start_with(&self, configuration: &str) -> Result<Node> {
        self.write("node.toml", configuration)?;
        self.start("node.toml")
    }
}

/// Waits until a command prints `text`. Any run of white space counts as one space.
pub fn wait_for_output(namespace: &Namespace, line: &str, text: &str) -> Result<()> {
    watch(namespace, line, &format!("`{text}` from"), |output| output.contains(text))
}

/// Waits until a command no longer prints `text`.
pub fn wait_for_no_output(namespace: &Namespace, line: &str, text: &str) -> Result<()> {
    watch(namespace, line, &format!("no `{text}` from"), |output| !output.contains(text))
}

fn watch(
    namespace: &Namespace,
    line: &str,
    what: &str,
    holds: impl Fn(&str) -> bool,
) -> Result<()> {
    let mut output = String::new();
    wait_until(&format!("{what} `{line}`"), PATIENCE, || {
        output = namespace.run(line)?.split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(holds(&output))
    })
    .with_context(|| format!("the last output was: {output}"))
}

/// Waits until one run of `ping ARGUMENTS` is answered, however many before it are lost.
pub fn wait_for_ping(from: &Namespace, arguments: impl std::fmt::Display) -> Result<()> {
    wait_until(&format!("an answer to `ping {arguments}`"), PATIENCE, || {
        Ok(from.try_run(&format!("ping -n -c 1 -W 1 {arguments}"))?.status.success())
    })
}
