//! `sixhop demo`, outside the checkout, as root and as an ordinary user.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, output, require, wait_until};
use sixhop_tests::linux::{OrdinaryUser, Site, assert_fails, assert_has};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Xdp, Need::Tap, Need::Program("ping")];
const EXPECTED_OUTPUT: &[&str] = &[
    "default router fe80::",
    "ttl=63",
    "Mbit/s, intact",
    "ADDRESS INTERFACE MAC STATE",
    "packets per second arrived",
    "nothing is left behind",
];

fn demo_directories(parent: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(parent)?.filter_map(|entry| Some(entry.ok()?.path()));
    Ok(paths.filter(|path| path.to_string_lossy().contains("sixhop-demo")).collect())
}

#[test]
fn the_demo_with_a_shell_works_for_root() -> Result<()> {
    skip_unless!(require(NEEDS));
    let site = Site::new()?;
    site.write("typed", "ping -c 1 -w 30 $RIGHT && sixhop interface\nfalse\n")?;
    let mut demo = site.command("demo --shell");
    demo.env("TMPDIR", site.path("")).stdin(File::open(site.path("typed"))?);
    let shown = output(&mut demo, 3 * PATIENCE)?.success()?;

    assert_has(&shown, EXPECTED_OUTPUT);
    assert_has(&shown, &["veth, AF_XDP", "left xdp", "right tap"]);
    assert_eq!(demo_directories(&site.path(""))?, [] as [PathBuf; 0]);
    assert_eq!(site.namespace.run("ip -brief link")?.lines().count(), 1);
    Ok(())
}

#[test]
fn the_demo_needs_only_the_tun_device_for_an_ordinary_user() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS) && require(NEEDS));
    let (namespace, mut user) = (Namespace::new()?, OrdinaryUser::new()?);
    let shown = output(&mut user.command(&namespace, "demo"), 3 * PATIENCE)?.success()?;
    assert_has(&shown, EXPECTED_OUTPUT);
    assert_has(&shown, &["both hosts are on TAP"]);
    assert_eq!(demo_directories(&user.home())?, [] as [PathBuf; 0]);

    user.tun_mode = "600";
    let refused = output(&mut user.command(&namespace, "demo"), PATIENCE)?;
    assert_fails(&refused, 1, &["/dev/net/tun", "chmod"]);
    Ok(())
}

#[test]
fn the_router_exits_with_the_demo_however_that_ends() -> Result<()> {
    skip_unless!(require(NEEDS));
    for signal in [Signal::INT, Signal::KILL] {
        let site = Site::new()?;
        let demo = Process::spawn(site.command("demo").env("TMPDIR", site.path("")))?;
        let router = sixhop_netns::wait_for("the demo's router", PATIENCE, || {
            let Some(directory) = demo_directories(&site.path(""))?.pop() else { return Ok(None) };
            let socket = std::os::unix::net::UnixStream::connect(directory.join("sixhop.sock"));
            Ok(socket.ok().map(rustix::net::sockopt::socket_peercred).transpose()?)
        })?;
        demo.stop(signal)?;

        // A process that has ended has no namespace, even before it is waited for.
        let namespace = format!("/proc/{}/ns/net", router.pid.as_raw_nonzero());
        wait_until("the router's end", PATIENCE, || Ok(fs::read_link(&namespace).is_err()))?;
        assert!(signal == Signal::KILL || demo_directories(&site.path(""))?.is_empty());
    }
    Ok(())
}

#[test]
fn a_missing_program_is_named_with_its_package() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces]));
    let site = Site::new()?;
    site.script("mkdir bin && ln -s \"$(PATH=$PATH:/usr/sbin command -v ip)\" bin")?.success()?;
    let refused = output(site.command("demo").env("PATH", site.path("bin")), PATIENCE)?;
    assert_fails(&refused, 1, &["apt-get install iputils-ping"]);
    Ok(())
}
