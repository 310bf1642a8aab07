//! Two sixhop routers on an 802.1Q trunk, each with a Linux host behind it.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sixhop_netns::{Need, PATIENCE, Process, Veth, require, tcp};
use sixhop_tests::linux::{
    Node, Site, SteadyPing, assert_has, ping, wait_for_output, wait_for_ping,
};

use crate::skip_unless;

/// The routers 1 and 2. The host of router `n` is `fd00:n::2`. Packets to host 2 cross the trunk on
/// VLAN 10, and packets to host 1 on VLAN 20.
struct Trunk {
    sites: [Site; 2],
    nodes: Vec<Node>,
    /// The device keys of each router's end of the trunk.
    ends: [String; 2],
    /// The namespace of the bridge between two TAP devices.
    switch: Site,
}

impl Trunk {
    fn is_possible(driver: &str, programs: &[&'static str]) -> bool {
        let needs = [Need::Tap].into_iter().chain((driver == "xdp").then_some(Need::Xdp));
        require(&needs.chain(programs.iter().map(|it| Need::Program(it))).collect::<Vec<_>>())
    }

    fn start(driver: &str) -> Result<Self> {
        let (sites, switch) = ([Site::new()?, Site::new()?], Site::new()?);
        let ends = [(1, "server"), (2, "client")].map(|(n, side)| match driver {
            "memif" => {
                format!("driver = 'memif', side = '{side}', socket = {:?}", switch.path("s"))
            }
            _ => format!("driver = '{driver}', device = 'trunk{n}'"),
        });
        if driver == "xdp" {
            Veth::default()
                .join((&sites[0].namespace, "trunk1"), (&sites[1].namespace, "trunk2"))?;
        }
        let mut trunk = Self { sites, nodes: Vec::new(), ends, switch };
        trunk.switch.namespace.run("ip link add br0 up type bridge mcast_snooping 0")?;
        for n in [1, 2] {
            trunk.configure(n, &[])?;
            let (site, switch) = (&trunk.sites[n - 1], &trunk.switch.namespace);
            trunk.nodes.push(site.start("sixhop.toml")?);
            site.namespace.run(&format!("ip address add fd00:{n}::2/64 dev host nodad"))?;
            site.namespace.run(&format!("ip route add default via fd00:{n}::1"))?;
            if driver == "tap" {
                let device = format!("trunk{n}");
                site.namespace.move_device(&device, (switch, &device))?;
                switch.run(&format!("ip link set {device} master br0"))?;
            }
        }
        wait_for_ping(&trunk.sites[0].namespace, "fd00:2::2")?;
        Ok(trunk)
    }

    /// Writes the configuration of router `n`. Each of `more` is the number, the VLAN and any other
    /// keys of a further interface. Interface `v7` has the address `fd00:7::n`.
    fn configure(&self, n: usize, more: &[(u16, u16, String)]) -> Result<()> {
        let (far, vlan) = (3 - n, 10 * n);
        let mut text = format!(
            "role = 'router'
             route = [{{ prefix = 'fd00:{far}::/64', via = 'fd00:{vlan}::{far}', interface = 'v{vlan}' }}]
             interface.host = {{ driver = 'tap', addresses = ['fd00:{n}::1/64'], nd.dad_transmits = 0 }}\n"
        );
        for (number, vlan, keys) in
            [(10, 10, String::new()), (20, 20, String::new())].iter().chain(more)
        {
            text += &format!(
                "interface.v{number} = {{ {keys} {}, vlan = {vlan}, \
                 addresses = ['fd00:{number}::{n}/64'], nd.dad_transmits = 0 }}\n",
                self.ends[n - 1]
            );
        }
        self.sites[n - 1].write("sixhop.toml", text)
    }

    fn reload(&self, n: usize, more: &[(u16, u16, String)]) -> Result<Value> {
        self.configure(n, more)?;
        Ok(self.sites[n - 1].json("reload")?["changes"].take())
    }

    /// Returns a counter of an interface of router 1.
    fn count(&self, interface: &str, field: &str) -> Result<u64> {
        self.sites[0].entry("interface", "name", interface)?[field].as_u64().context("no counter")
    }

    fn finish(self) -> Result<()> {
        self.nodes.into_iter().try_for_each(Node::stop)
    }
}

fn tcp_crosses_a_trunk(driver: &str) -> Result<()> {
    skip_unless!(Trunk::is_possible(driver, &["ping"]));
    let (trunk, data) = (Trunk::start(driver)?, tcp::noise(2_000_000));
    let [one, two] = trunk.sites.each_ref().map(|site| &site.namespace);
    ping(one, "-s 1452 -M do fd00:2::2")?;
    let [near, far] = tcp::connect_pair(one, (two, "fd00:2::2".parse()?))?;
    assert!(tcp::transfer(&near, &far, &data)? == data);
    assert!(trunk.count("v10", "sent_bytes")? > 2_000_000);
    assert!(trunk.count("v20", "sent_bytes")? < 20_000);
    // Only a TAP carries GSO packets whole, and the bridge checks their virtio-net headers.
    let mean_frame = trunk.count("v10", "sent_bytes")? / trunk.count("v10", "sent")?;
    assert_eq!(mean_frame > 3000, driver == "tap", "{mean_frame}");
    assert!(tcp::transfer(&far, &near, &data)? == data);
    assert!(trunk.count("v20", "received_bytes")? > 2_000_000);
    trunk.finish()
}

#[test]
fn tcp_crosses_a_trunk_of_bridged_taps() -> Result<()> {
    tcp_crosses_a_trunk("tap")
}

#[test]
fn tcp_crosses_a_trunk_on_veth() -> Result<()> {
    tcp_crosses_a_trunk("xdp")
}

#[test]
fn tcp_crosses_a_trunk_on_memif() -> Result<()> {
    tcp_crosses_a_trunk("memif")
}

#[test]
fn a_reload_changes_vlans_without_disturbing_the_others() -> Result<()> {
    skip_unless!(Trunk::is_possible("xdp", &["ping"]));
    let trunk = Trunk::start("xdp")?;
    let host = &trunk.sites[0].namespace;
    let steady = SteadyPing::start(host, "fd00:2::2")?;
    let on_vlan = |vlan| [(30, vlan, String::new())];
    for n in [1, 2] {
        assert_eq!(trunk.reload(n, &on_vlan(30))?, json!(["interface v30: added"]));
    }
    wait_for_ping(host, "fd00:30::2")?;

    assert_eq!(trunk.reload(1, &on_vlan(31))?, json!(["interface v30: vlan"]));
    assert!(!host.try_run("ping -c 1 -W 0.5 fd00:30::2")?.status.success());
    trunk.reload(2, &on_vlan(31))?;
    wait_for_ping(host, "fd00:30::2")?;

    assert_eq!(trunk.reload(1, &[])?, json!(["interface v30: removed"]));
    steady.finish()?;
    trunk.finish()
}

#[test]
fn each_vlan_interface_has_its_own_mtu_and_mac() -> Result<()> {
    skip_unless!(Trunk::is_possible("xdp", &["ping"]));
    let trunk = Trunk::start("xdp")?;
    trunk.reload(1, &[(30, 30, "mtu = 1300, mac = '02:00:00:00:00:30',".into())])?;
    trunk.reload(2, &[(30, 30, String::new())])?;
    let host = &trunk.sites[0].namespace;
    wait_for_ping(&trunk.sites[1].namespace, "fd00:30::1")?;
    assert_eq!(
        trunk.sites[1].entry("neighbor", "address", "fd00:30::1")?["mac"],
        "02:00:00:00:00:30"
    );
    assert_has(&host.try_run("ping -c 1 -s 1452 -M do fd00:30::2")?.stdout, &["mtu=1300"]);
    ping(host, "-s 1452 -M do fd00:2::2")?;
    trunk.finish()
}

#[test]
fn the_commands_show_the_vlan() -> Result<()> {
    skip_unless!(Trunk::is_possible("memif", &["ping", "tcpdump"]));
    let trunk = Trunk::start("memif")?;
    let router = &trunk.sites[0];
    assert_eq!(router.entry("interface", "name", "v20")?["vlan"], 20);
    assert_has(&router.sixhop("interface")?, &["(VLAN 20)"]);
    let explanation = router.sixhop("explain fd00:2::2 --from fd00:20::9")?;
    assert_has(&explanation, &["on v20 (VLAN 20)", "by v10 (VLAN 10)"]);

    let steady = SteadyPing::start(&router.namespace, "fd00:2::2")?;
    let observe =
        |arguments| Process::spawn(&mut router.command(arguments))?.wait(PATIENCE)?.success();
    assert_has(&observe("trace --count 20")?, &["on v10 (VLAN 10) to", "on v20 (VLAN 20) from"]);
    observe("capture --count 20 frames.pcapng")?;
    let decoded = router.script("tcpdump -enr - < frames.pcapng")?.success()?;
    for (vlan, kind) in [("vlan 10,", "echo request"), ("vlan 20,", "echo reply")] {
        assert!(decoded.lines().any(|it| it.contains(vlan) && it.contains(kind)), "{decoded}");
    }
    steady.finish()?;
    trunk.finish()
}

#[test]
fn a_thousand_vlans_work() -> Result<()> {
    skip_unless!(Trunk::is_possible("memif", &["ping"]));
    let trunk = Trunk::start("memif")?;
    let vlans: Vec<_> = (100..1100).map(|vlan| (vlan, vlan, String::new())).collect();
    for n in [1, 2] {
        trunk.reload(n, &vlans)?;
    }
    for vlan in [100, 600, 1099] {
        wait_for_ping(&trunk.sites[0].namespace, format!("fd00:{vlan}::2"))?;
        assert!(trunk.count(&format!("v{vlan}"), "sent")? > 0);
    }
    assert_eq!(trunk.sites[0].json("status")?["interfaces_up"], 1003);
    trunk.finish()
}

#[test]
fn the_kernel_interfaces_of_many_vlans_share_one_thread() -> Result<()> {
    skip_unless!(Trunk::is_possible("memif", &["ping"]));
    let mut trunk = Trunk::start("memif")?;
    let with_kernel_interface = |vlan| (vlan, vlan, format!("kernel_interface = 'k{vlan}',"));
    trunk.reload(1, &Vec::from_iter((100..140).map(with_kernel_interface)))?;
    trunk.reload(2, &[100, 139].map(|vlan| (vlan, vlan, String::new())))?;
    let kernel = &trunk.sites[0].namespace;
    for vlan in [100, 139] {
        wait_for_output(
            kernel,
            &format!("ip address show dev k{vlan}"),
            &format!("fd00:{vlan}::1"),
        )?;
        wait_for_ping(kernel, format!("-I k{vlan} fd00:{vlan}::2"))?;
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", trunk.nodes[0].process().id()))?;
    let names =
        threads.flatten().filter_map(|it| std::fs::read_to_string(it.path().join("comm")).ok());
    assert_eq!(names.filter(|name| name.trim() == "sixhop-kernel").count(), 1);
    trunk.finish()
}
