//! sixhop.service without systemd: the program runs with the unit's capabilities, notifies a mock
//! service manager, and makes no system call that the unit forbids.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, Veth, command, output, require, wait_until};
use sixhop_tests::linux::privileges::{FOR_DEVICES, wait_for_capabilities};
use sixhop_tests::linux::{Node, OrdinaryUser, Site, assert_has, wait_for_ping};

use crate::skip_unless;

const UNIT: &str = include_str!("../../../apps/packaging/sixhop.service");

/// The values of each line that sets `key`.
fn settings(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

fn words(key: &str) -> BTreeSet<&'static str> {
    settings(key).flat_map(str::split_whitespace).collect()
}

/// Returns the setpriv options that grant the same capabilities as the unit.
fn capabilities() -> String {
    let list = |key| {
        let names = words(key).into_iter().map(|it| it.replace("CAP_", ",+").to_lowercase());
        format!("-all{}", names.collect::<String>())
    };
    let (ambient, bounding) = (list("AmbientCapabilities"), list("CapabilityBoundingSet"));
    format!("--inh-caps={ambient} --ambient-caps={ambient} --bounding-set={bounding} --nnp")
}

fn allowed_system_calls() -> Result<BTreeSet<String>> {
    type Groups<'a> = BTreeMap<&'a str, Vec<&'a str>>;
    fn expand(name: &str, groups: &Groups) -> Vec<String> {
        let members = |group: &Vec<&str>| group.iter().flat_map(|it| expand(it, groups)).collect();
        groups.get(name).map_or_else(|| vec![name.into()], members)
    }
    let list = output(command("systemd-analyze").arg("syscall-filter"), PATIENCE)?.success()?;
    let mut groups = Groups::new();
    for paragraph in list.split("\n\n") {
        let mut lines = paragraph.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        groups.extend(lines.next().filter(|it| it.starts_with('@')).zip(Some(lines.collect())));
    }
    let mut allowed = BTreeSet::new();
    for line in settings("SystemCallFilter") {
        for call in line.trim_start_matches('~').split(' ').flat_map(|it| expand(it, &groups)) {
            match line.starts_with('~') {
                true => allowed.remove(&call),
                false => allowed.insert(call),
            };
        }
    }
    Ok(allowed)
}

fn next_message(manager: &UnixDatagram) -> Result<String> {
    let mut message = [0; 4096];
    manager.set_read_timeout(Some(PATIENCE))?;
    let length = manager.recv(&mut message).context("the manager was told nothing")?;
    Ok(String::from_utf8(message[..length].into())?)
}

/// Uses every driver, and every feature that has a thread or a kind of socket of its own.
fn demanding_configuration() -> String {
    let core = sixhop_netns::cores()[0];
    format!(
        "role = 'router'\ncores = [{core}]\nsocks5 = {{}}\nservices.echo = 7\n\
         forward = [{{ listen = 80, to = '[::1]:8080' }}]\n\
         interface.tap0 = {{ driver = 'tap', role = 'uplink', dhcp = {{}} }}\n\
         interface.server = {{ driver = 'memif', socket = 'memif' }}\n\
         interface.client = {{ driver = 'memif', socket = 'memif', side = 'client' }}\n"
    )
}

#[test]
fn the_node_works_within_what_the_unit_allows() -> Result<()> {
    let tools = ["ping", "strace", "systemd-analyze"].map(Need::Program);
    skip_unless!(require(OrdinaryUser::NEEDS) && require(&tools));
    let (home, peer, mut user) = (Namespace::new()?, Namespace::new()?, OrdinaryUser::new()?);
    Veth::default().join((&home, "eth0"), (&peer, "eth0"))?;
    peer.run("ip address add fd00:1::2/64 dev eth0 nodad")?;
    home.run("ip address add fd00:1::9/64 dev eth0 nodad")?;
    let (config, notify) = (user.home().join("sixhop.toml"), user.home().join("notify"));
    fs::write(&config, demanding_configuration())?;
    let manager = UnixDatagram::bind(&notify)?;
    fs::set_permissions(&notify, Permissions::from_mode(0o666))?;

    user.launcher = format!("{} strace -D -ff -qq -s 0 -o trace", capabilities());
    let state = user.home().join(settings("StateDirectory").next().context("no StateDirectory")?);
    let environment = [("NOTIFY_SOCKET", &notify), ("STATE_DIRECTORY", &state)];
    let mut node = Node::start(user.command(&home, "run sixhop.toml").envs(environment))?;
    assert_has(&next_message(&manager)?, &["READY=1 STATUS=", "tap0"]);

    let eth0 = "interface.eth0 = { driver = 'xdp', mtu = 1400, addresses = ['fd00:1::1/64'] }";
    fs::write(&config, demanding_configuration() + eth0)?;
    let reload = settings("ExecReload").find_map(|it| it.strip_prefix("/usr/bin/sixhop "));
    let sixhop = |arguments| output(&mut user.command(&home, arguments), PATIENCE)?.success();
    sixhop(reload.context("the unit has no ExecReload")?)?;
    wait_for_ping(&peer, "fd00:1::1")?;
    sixhop("nc -z fd00:1::1 7")?;
    wait_until("the memif link", PATIENCE, || {
        Ok(sixhop("status --json")?.parse::<serde_json::Value>()?["interfaces_up"] == 4)
    })?;
    let id = node.process().id();
    wait_for_capabilities(id, &[("sixhop-manage", FOR_DEVICES)])?;

    let stopped = node.end(Signal::TERM)?;
    assert!(stopped.status.success() && !stopped.stderr.contains("WARN"), "{stopped}");
    assert_has(&next_message(&manager)?, &["STOPPING=1"]);
    assert!(state.join("sixhop-state.json").exists());
    assert_has(&home.run("ip address show eth0")?, &["mtu 1500", "fd00:1::9/64"]);

    wait_until("strace to finish", PATIENCE, || {
        Ok(fs::read_to_string(user.home().join(format!("trace.{id}")))?.contains("exit_group("))
    })?;
    let mut trace = String::new();
    for file in fs::read_dir(user.home())?.flatten() {
        if file.file_name().as_encoded_bytes().starts_with(b"trace.") {
            trace += &fs::read_to_string(file.path())?;
        }
    }
    assert_within_the_filters(&trace)
}

fn assert_within_the_filters(trace: &str) -> Result<()> {
    let is_name = |it: &&str| it.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let calls = trace.lines().filter_map(|line| Some(line.split_once('(')?.0)).filter(is_name);
    let calls: BTreeSet<String> = calls.map(String::from).collect();
    assert!(["bpf", "capset", "fsync"].iter().all(|it| calls.contains(*it)), "{calls:?}");
    let allowed = allowed_system_calls()?;
    assert!(!allowed.contains("mount") && !allowed.contains("setuid"));
    assert_eq!(Vec::from_iter(calls.difference(&allowed)), [""; 0], "forbidden system calls");

    let families = trace.lines().filter_map(|it| it.strip_prefix("socket(")?.split(',').next());
    let families: BTreeSet<_> = families.collect();
    assert!(families.contains("AF_XDP"), "{families:?}");
    assert!(families.is_subset(&words("RestrictAddressFamilies")), "{families:?}");
    // `MemoryDenyWriteExecute`.
    assert!(!trace.contains("PROT_WRITE|PROT_EXEC"));
    Ok(())
}

#[test]
fn readiness_is_not_reported_before_dad_has_finished() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let address = SocketAddr::from_abstract_name("manager")?;
    let manager = site.namespace.enter(|| UnixDatagram::bind_addr(&address))??;
    site.write("slow.toml", "[interface.tap0]\ndriver = 'tap'\nnd = { dad_transmits = 255 }\n")?;
    let mut run = site.command("run slow.toml");
    let starting = sixhop_netns::Process::spawn(run.env("NOTIFY_SOCKET", "@manager"))?;
    wait_until("the node to answer", PATIENCE, || Ok(site.try_sixhop("status")?.status.success()))?;
    starting.stop(Signal::TERM)?.success()?;
    assert!(next_message(&manager)?.starts_with("STOPPING=1\n"));
    Ok(())
}

#[test]
fn a_missing_service_manager_causes_only_a_warning() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let mut run = site.command("run --tap tap0");
    let mut node = Node::start(run.env("NOTIFY_SOCKET", site.path("absent")))?;
    node.process().wait_for_line("cannot notify the service manager", PATIENCE)?;
    node.stop()
}
