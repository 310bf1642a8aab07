//! Importing the kernel's routes while `ip` changes them.

use anyhow::{Context, Result};
use serde_json::Value;
use sixhop_netns::{Need, PATIENCE, Signal, require, wait_until};
use sixhop_tests::linux::{Node, Site, assert_fails, assert_has, wait_for_output};

use crate::skip_unless;

const ROUTER: &str = "role = 'router'
    [interface.a]\ndriver = 'tap'\nkernel_interface = 'ma'\nnd.dad_transmits = 0
    [interface.b]\ndriver = 'tap'\nkernel_interface = 'mb'\nnd.dad_transmits = 0\n";

/// A router with the kernel interfaces `ma` and `mb`, and a device `other` that belongs to the
/// kernel alone.
struct Router {
    site: Site,
    node: Node,
}

impl Router {
    fn start() -> Result<Self> {
        let site = Site::new()?;
        site.namespace.run("ip link add other up type veth peer name other-end")?;
        site.namespace.run("ip link set other-end up")?;
        let router = Self { node: site.start_with(ROUTER)?, site };
        router.wait_for_kernel_interfaces()?;
        Ok(router)
    }

    fn wait_for_kernel_interfaces(&self) -> Result<()> {
        ["ma", "mb", "other"].iter().try_for_each(|name| {
            wait_for_output(&self.site.namespace, &format!("ip link show dev {name}"), "state UP")
        })
    }

    /// Each route that is not connected, as `PREFIX ORIGIN KIND [VIA%]INTERFACE[*WEIGHT]...`.
    fn routes(&self) -> Result<Vec<String>> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let path = |path: &Value| {
            let via = path["via"].as_str().map(|via| format!("{via}%"));
            let weight = (path["weight"] != 1).then(|| format!("*{}", path["weight"]));
            [via, Some(text(&path["interface"])), weight].into_iter().flatten().collect()
        };
        let line = |route: &Value| {
            let paths = route["paths"].as_array().into_iter().flatten().map(path);
            let words = ["prefix", "origin", "kind"].map(|field| text(&route[field]));
            words.into_iter().chain(paths).collect::<Vec<_>>().join(" ")
        };
        let list = self.site.json("route")?;
        let routes = list.as_array().context("no list")?.iter();
        Ok(routes.filter(|route| route["origin"] != "connected").map(line).collect())
    }

    fn expect(&self, wanted: &[&str]) -> Result<()> {
        let mut routes = Vec::new();
        wait_until(&format!("the routes {wanted:?}"), PATIENCE, || {
            routes = self.routes()?;
            Ok(routes == wanted)
        })
        .with_context(|| format!("the routes are {:?}", &routes[..routes.len().min(20)]))
    }

    /// Runs each `ip -6` command, in which `P` stands for fd09::/32. After each, waits until
    /// sixhop's route for that prefix is the expected one, or until there is none.
    fn follows(&self, steps: &[(&str, &str)]) -> Result<()> {
        for (number, (command, outcome)) in (1..).zip(steps) {
            let ip = |line: &str| self.site.namespace.run(&format!("ip -6 {line}"));
            ip(&command.replace(" P", " fd09::/32"))?;
            // Notifications arrive in order, so this proves that a command without an effect was
            // processed.
            let marker = format!("fd0f::{number:x}/128");
            ip(&format!("route add blackhole {marker}"))?;
            let lines =
                [format!("fd09::/32 kernel {outcome}"), format!("{marker} kernel blackhole")];
            let lines = lines.each_ref().map(String::as_str);
            self.expect(&lines[outcome.is_empty().into()..])
                .with_context(|| command.to_string())?;
            ip(&format!("route del blackhole {marker}"))?;
        }
        Ok(())
    }
}

#[test]
fn the_route_with_the_lowest_metric_is_active() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    router.follows(&[
        ("route add P via fe80::2 dev ma metric 20", "gateway fe80::2%a"),
        ("route add P via fe80::3 dev mb metric 30", "gateway fe80::2%a"),
        ("route add P dev mb metric 10", "on-link b"),
        ("route add P via fe80::4 dev other metric 5", "on-link b"),
        ("route replace P via fe80::4 dev other metric 10", "gateway fe80::2%a"),
        ("route replace unreachable P metric 10", "unreachable"),
        ("route replace prohibit P metric 10", "prohibit"),
        ("route replace blackhole P metric 10", "blackhole"),
        ("route del P metric 10", "gateway fe80::2%a"),
        ("route add P dev mb metric 1 table 7", "gateway fe80::2%a"),
        ("route del P metric 20", "gateway fe80::3%b"),
        ("route del P metric 30", "unreachable"),
        ("route del P metric 5", ""),
        ("route add P from fd08::/32 dev ma", ""),
    ])?;
    router.node.stop()
}

#[test]
fn paths_are_appended_replaced_and_deleted_as_in_the_kernel() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    router.follows(&[
        ("route add P via fe80::2 dev ma", "gateway fe80::2%a"),
        ("route append P via fe80::3 dev mb", "gateway fe80::2%a fe80::3%b"),
        ("route append P via fe80::4 dev other", "gateway fe80::2%a fe80::3%b"),
        ("route append P dev mb", "gateway fe80::2%a fe80::3%b"),
        ("route del P via fe80::2 dev ma", "gateway fe80::3%b"),
        (
            "route replace P nexthop via fe80::6 dev mb weight 3 nexthop via fe80::5 dev ma",
            "gateway fe80::5%a fe80::6%b*3",
        ),
        (
            "route append P nexthop via fe80::7 dev ma weight 2",
            "gateway fe80::5%a fe80::7%a*2 fe80::6%b*3",
        ),
        ("route replace P dev ma", "gateway fe80::5%a fe80::7%a*2 fe80::6%b*3"),
        ("route del P nexthop via fe80::5 dev ma nexthop via fe80::6 dev mb", "gateway fe80::7%a"),
        ("route replace P via fe80::8 dev mb", "gateway fe80::8%b"),
        ("route del P via fe80::8 dev mb", "on-link a"),
        ("route flush P", ""),
    ])?;
    router.node.stop()
}

#[test]
fn a_replace_among_routes_of_one_metric_has_the_kernels_outcome() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    for (command, device) in [
        ("add P dev ma", "a"),
        ("append P dev mb", "a"),
        // The first route is replaced, which leaves two equal ones.
        ("replace P dev mb", "b"),
        ("del P dev mb", "b"),
        ("append P dev ma", "b"),
        ("append P dev other", "b"),
        ("del P dev mb", "a"),
        ("append P dev mb pref high", "b"),
    ] {
        router.follows(&[(&format!("route {command}"), &format!("on-link {device}"))])?;
        let control = router.site.namespace.run("ip -6 route get fd09::1")?;
        assert_has(&control, &[&format!("dev m{device}")]);
    }
    router.node.stop()
}

#[test]
fn a_route_through_a_foreign_device_is_unreachable() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let mut router = Router::start()?;
    router.follows(&[
        ("route add default via fe80::4 dev other", ""),
        ("route add P dev other", "unreachable"),
        ("route add P dev ma metric 2000", "on-link a"),
        ("route del P metric 2000", "unreachable"),
        ("route replace P via fe80::4 dev other", "unreachable"),
        ("route replace throw P", "unreachable"),
        ("route flush P", ""),
        ("address add fd09::1/32 dev other", "unreachable"),
        ("link set dev other down", ""),
    ])?;
    router.node.process().wait_for_line("fd09::/32 leads to the device other", PATIENCE)?;
    router.node.stop()
}

#[test]
fn what_is_not_obeyed_gets_a_warning() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let mut router = Router::start()?;
    for (route, warning) in [
        ("fd01::/32 dev ma hoplimit 9", "has \"hoplimit\""),
        ("fd02::/32 dev ma table 7", "is in table 7"),
        ("fd03::/32 nexthop via fe80::2 dev ma nexthop via fe80::2 dev other", "has a path to"),
    ] {
        router.site.namespace.run(&format!("ip -6 route add {route}"))?;
        router.node.process().wait_for_line(&format!("{} {warning}", &route[..9]), PATIENCE)?;
    }
    router.node.stop()
}

#[test]
fn a_kernel_route_has_its_mtu_until_it_expires() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    router.follows(&[("route add P dev ma mtu 1300 expires 600", "on-link a")])?;
    let route = router.site.json("route get fd09::1")?;
    assert!(route["mtu"] == 1300 && route["expires_seconds"].as_u64() > Some(500), "{route}");
    // The kernel itself would list the route until its garbage collector runs.
    router.site.namespace.set_sysctl("net.ipv6.route.gc_interval", 3600)?;
    router.follows(&[("route flush P", ""), ("route add P dev ma expires 1", "")])?;
    router.node.stop()
}

#[test]
fn next_hop_objects_are_followed_with_and_without_compatibility() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    for mode in [1, 0] {
        router.site.namespace.set_sysctl("net.ipv4.nexthop_compat_mode", mode)?;
        router.follows(&[
            ("nexthop add id 1 via fe80::1 dev ma", ""),
            ("nexthop add id 2 via fe80::2 dev mb", ""),
            ("route add P nhid 1 metric 20", "gateway fe80::1%a"),
            ("nexthop replace id 1 via fe80::9 dev ma", "gateway fe80::9%a"),
        ])?;
        // A group has no family.
        router.site.namespace.run("ip nexthop add id 10 group 1/2,5")?;
        router.follows(&[
            ("route add P nhid 10 metric 10", "gateway fe80::9%a fe80::2%b*5"),
            ("nexthop replace id 2 via fe80::3 dev mb", "gateway fe80::9%a fe80::3%b*5"),
            ("nexthop del id 1", "gateway fe80::3%b"),
            // Neither the group nor the route of the old object with this id comes back.
            ("nexthop add id 1 dev ma", "gateway fe80::3%b"),
            ("nexthop del id 2", ""),
            ("route add P nhid 1", "on-link a"),
            ("nexthop replace id 1 blackhole", "blackhole"),
            ("nexthop del id 1", ""),
        ])?;
    }
    router.node.stop()
}

#[test]
fn routes_that_vanish_with_a_link_do_not_come_back_with_it() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    router.site.namespace.set_sysctl("net.ipv4.nexthop_compat_mode", 0)?;
    router.site.namespace.set_sysctl("net.ipv6.route.skip_notify_on_dev_down", 1)?;
    router.follows(&[
        ("route add P via fe80::3 dev mb metric 30", "gateway fe80::3%b"),
        ("route add P via fe80::2 dev ma metric 20", "gateway fe80::2%a"),
        ("nexthop add id 1 via fe80::1 dev ma", "gateway fe80::2%a"),
        ("route add P nhid 1 metric 10", "gateway fe80::1%a"),
        // Without carrier the kernel removes the object, and keeps the plain route.
        ("link set dev a down", "gateway fe80::3%b"),
        ("link set dev a up", "gateway fe80::2%a"),
        ("link set dev ma down", "gateway fe80::3%b"),
        ("link set dev ma up", "gateway fe80::3%b"),
    ])?;
    router.wait_for_kernel_interfaces()?;
    router.follows(&[
        ("route add P via fe80::4 dev ma metric 25", "gateway fe80::4%a"),
        ("link del dev ma", "gateway fe80::3%b"),
    ])?;
    router.node.stop()
}

#[test]
fn a_static_route_hides_a_kernel_route_only_while_it_exists() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let router = Router::start()?;
    let (site, kernel) = (&router.site, &router.site.namespace);
    let (ours, theirs) = ("fd09::/32 static on-link a", "fd09::/32 kernel on-link b");
    kernel.run("ip route add fd09::/32 dev mb")?;
    router.expect(&[theirs])?;
    assert_fails(&site.try_sixhop("route del fd09::/32")?, 1, &["the kernel's route"]);
    site.sixhop("route add fd09::/32 dev a")?;
    router.expect(&[ours])?;
    site.sixhop("route del fd09::/32")?;
    router.expect(&[theirs])?;
    site.sixhop("route add fd09::/32 dev a")?;
    kernel.run("ip route del fd09::/32")?;
    kernel.run("ip route add fd0a::/32 dev mb")?;
    kernel.run("ip route add fd0b::/32 dev ma table 1000")?;
    router.expect(&[ours, "fd0a::/32 kernel on-link b"])?;

    site.write("node.toml", format!("kernel_table = 1000\n{ROUTER}"))?;
    assert_eq!(site.json("reload")?["changes"][0], "kernel_table");
    router.expect(&[ours, "fd0b::/32 kernel on-link a"])?;
    site.write("node.toml", ROUTER.replace("kernel_interface =", "# "))?;
    site.sixhop("reload")?;
    assert_eq!(router.routes()?, [ours]);
    router.node.stop()
}

#[test]
fn the_table_is_read_afresh_after_an_overrun() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let mut router = Router::start()?;
    let ip = |site: &Site, lines: String| {
        site.write("batch", lines)?;
        site.script("ip -6 -batch batch")?.success()
    };
    let add = |number| format!("route add fd0{number}::/32 dev ma\n");
    ip(&router.site, [1, 2, 3].map(add).concat())?;
    let kept = "fd01::/32 kernel on-link a";
    router.expect(&[kept, "fd02::/32 kernel on-link a", "fd03::/32 kernel on-link a"])?;

    // While the node is stopped, its socket fills with notifications about a route that is finally
    // removed.
    router.node.process().signal(Signal::STOP)?;
    let flap = "route replace fd05::/32 dev ma\nroute replace fd05::/32 dev mb\n".repeat(60_000);
    let unheard = "route del fd05::/32\nroute del fd02::/32\nroute replace fd03::/32 dev mb\n";
    ip(&router.site, flap + unheard + &add(4))?;
    router.node.process().signal(Signal::CONT)?;
    router.node.process().wait_for_line("overran", PATIENCE)?;
    router.expect(&[kept, "fd03::/32 kernel on-link b", "fd04::/32 kernel on-link a"])?;
    ip(&router.site, "route flush dev ma\n".into())?;
    router.expect(&["fd03::/32 kernel on-link b"])?;
    router.node.stop()
}
