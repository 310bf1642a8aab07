//! An Internet provider: a Linux router with radvd and the DHCPv6 server Kea, and a host beyond it.
//!
//! ```text
//! sixhop: wan ── 2001:db8:f::/64 ── eth0 :provider: eth1 ── 2001:db8:ffff::/64 ── eth0 :internet
//! ```

use std::fs;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, Veth, wait_for};
use tempfile::TempDir;

use super::{Site, wait_for_output};

/// The provider's router, with the daemons that a test has started on it.
pub struct Provider {
    /// The router. Its `eth0` faces sixhop, and has the addresses fe80::1 and 2001:db8:f::1.
    pub router: Namespace,
    /// A host beyond the router, at [`Self::INTERNET`].
    pub internet: Namespace,
    directory: TempDir,
    kea: Option<Process>,
    radvd: Option<Process>,
}

impl Provider {
    /// What a test with a provider needs.
    pub const NEEDS: &[Need] =
        &[Need::Xdp, Need::Program("kea-dhcp6"), Need::Program("radvd"), Need::Program("ping")];
    /// The address of [`Self::internet`], which Kea also names as the DNS server.
    pub const INTERNET: &str = "2001:db8:ffff::2";

    /// Connects a new provider to a new `device` of `site`, which sixhop can open with the driver
    /// `xdp`. No daemon runs yet.
    pub fn new(site: &Site, device: &str) -> Result<Self> {
        let (router, internet) = (Namespace::new()?, Namespace::new()?);
        for namespace in [&router, &internet] {
            namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
        }
        router.set_sysctl("net.ipv6.conf.default.addr_gen_mode", 1)?;
        router.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        site.namespace.set_sysctl("net.ipv6.conf.default.disable_ipv6", 1)?;
        Veth::default().join((&site.namespace, device), (&router, "eth0"))?;
        Veth::default().join((&router, "eth1"), (&internet, "eth0"))?;
        for (namespace, line) in [
            (&router, "address add fe80::1/64 dev eth0"),
            (&router, "address add 2001:db8:f::1/64 dev eth0"),
            (&router, "address add fe80::1/64 dev eth1"),
            (&router, "address add 2001:db8:ffff::1/64 dev eth1"),
            (&internet, "address add 2001:db8:ffff::2/64 dev eth0"),
            (&internet, "route add default via 2001:db8:ffff::1"),
        ] {
            namespace.run(&format!("ip {line}"))?;
        }
        // Kea opens no socket on a device that is not running yet.
        wait_for_output(&router, "ip link show eth0", "state UP")?;
        Ok(Self { router, internet, directory: TempDir::new()?, kea: None, radvd: None })
    }

    /// Starts or restarts radvd, which advertises a default route every three to four seconds.
    /// `settings` are further statements for its interface, such as `AdvManagedFlag on;`.
    pub fn start_radvd(&mut self, settings: &str) -> Result<()> {
        self.stop_radvd()?;
        let file = self.path("radvd.conf");
        let basics =
            "AdvSendAdvert on; MinRtrAdvInterval 3; MaxRtrAdvInterval 4; AdvDefaultLifetime 1800;";
        fs::write(&file, format!("interface eth0 {{ {basics} {settings} }};\n"))?;
        let line = format!("radvd --nodaemon --logmethod stderr -C {file} -p {file}.pid");
        self.radvd = Some(self.router.spawn(&line)?);
        Ok(())
    }

    /// Stops radvd, which withdraws the default route.
    pub fn stop_radvd(&mut self) -> Result<()> {
        self.radvd.take().map(|radvd| radvd.stop(Signal::TERM)).transpose().map(drop)
    }

    /// Starts or restarts Kea, with `prefix` as the only one to delegate, or with none. Kea keeps
    /// its leases across restarts. It has T1 = 3 s and T2 = 6 s, lifetimes of 300 s and 600 s, a DNS
    /// server and a search domain. The members of `settings` replace those of its subnet, as in
    /// `{ "valid-lifetime": 9, "pools": [{ "pool": "2001:db8:f::100/128" }] }`.
    pub fn start_kea(&mut self, prefix: Option<&str>, settings: Value) -> Result<()> {
        self.stop_kea()?;
        let pool = |(address, length): (&str, &str)| {
            let length: u8 = length.parse()?;
            anyhow::Ok(json!({ "prefix": address, "prefix-len": length, "delegated-len": length }))
        };
        let pool = prefix.map(|prefix| pool(prefix.split_once('/').context("not a prefix")?));
        let mut subnet = json!({
            "id": 1, "subnet": "2001:db8:f::/64", "interface": "eth0",
            "pd-pools": Vec::from_iter(pool.transpose()?),
            "renew-timer": 3, "rebind-timer": 6, "preferred-lifetime": 300, "valid-lifetime": 600,
            "option-data": [
                { "name": "dns-servers", "data": Self::INTERNET },
                { "name": "domain-search", "data": "example.net" },
            ],
        });
        for (key, value) in settings.as_object().into_iter().flatten() {
            subnet[key] = value.clone();
        }
        let configuration = json!({ "Dhcp6": {
            "interfaces-config": { "interfaces": ["eth0"] },
            "server-id": { "type": "LL", "htype": 1, "identifier": "060000000547", "persist": false },
            "lease-database": { "type": "memfile", "name": self.path("leases"), "lfc-interval": 0 },
            "subnet6": [subnet],
            "loggers": [
                { "name": "kea-dhcp6", "severity": "INFO", "output_options": [{ "output": "stdout" }] },
            ],
        }});
        fs::write(self.path("kea.json"), configuration.to_string())?;
        let mut command = self.router.command("kea-dhcp6");
        command.arg("-c").arg(self.path("kea.json"));
        for variable in ["KEA_PIDFILE_DIR", "KEA_LOCKFILE_DIR", "KEA_DHCP_DATA_DIR"] {
            command.env(variable, self.directory.path());
        }
        self.kea.insert(Process::spawn(&mut command)?).wait_for_line("DHCP6_STARTED", PATIENCE)?;
        Ok(())
    }

    /// Stops Kea, so that the provider answers no DHCPv6 message.
    pub fn stop_kea(&mut self) -> Result<()> {
        self.kea.take().map(|kea| kea.stop(Signal::TERM)).transpose().map(drop)
    }

    /// Stops Kea, and deletes its leases.
    pub fn forget_leases(&mut self) -> Result<()> {
        self.stop_kea()?;
        Ok(fs::remove_file(self.path("leases"))?)
    }

    /// Returns what Kea has logged since it last started.
    pub fn kea_log(&self) -> String {
        self.kea.as_ref().map(Process::stdout).unwrap_or_default()
    }

    /// Routes `prefix` to sixhop's link-local address on `interface`. Kea installs no routes.
    pub fn route(&self, prefix: &str, site: &Site, interface: &str) -> Result<()> {
        let is_link_local =
            |it: &&Value| it["interface"] == interface && it["origin"] == "link-local";
        let addresses = site.json("address")?;
        let found = addresses.as_array().into_iter().flatten().find(is_link_local);
        let via = found.and_then(|it| it["address"].as_str()).context("no link-local address")?;
        self.router.run(&format!("ip route replace {prefix} via {via} dev eth0")).map(drop)
    }

    fn path(&self, name: &str) -> String {
        self.directory.path().join(name).display().to_string()
    }
}

impl Site {
    /// Waits until the first entry of `sixhop dhcp` has `value` at the JSON `pointer`, and returns
    /// that entry.
    pub fn wait_for_dhcp(&self, pointer: &str, value: impl Into<Value>) -> Result<Value> {
        let (value, mut last) = (value.into(), Value::Null);
        wait_for(&format!("{pointer} of `sixhop dhcp` to be {value}"), PATIENCE, || {
            last = self.json("dhcp")?[0].take();
            Ok((last.pointer(pointer) == Some(&value)).then(|| last.clone()))
        })
        .with_context(|| format!("the last output was: {last}"))
    }
}
