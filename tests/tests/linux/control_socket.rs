//! Access to the control socket, and the effect of faulty clients.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, output, require, wait_until};
use sixhop_tests::linux::{Node, OrdinaryUser, Site, assert_fails, assert_has, program};

use crate::skip_unless;

fn mode(path: impl AsRef<Path>) -> Result<u32> {
    Ok(fs::metadata(path)?.permissions().mode() & 0o777)
}

#[test]
fn only_the_owner_can_use_it() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS));
    let (site, user) = (Site::new()?, OrdinaryUser::new()?);
    let node = site.start("--tap tap0")?;
    assert_eq!([mode(site.path("control"))?, mode(site.socket())?], [0o700, 0o600]);
    let status = format!("status --socket {}", site.socket().display());
    let ask = || output(&mut user.command(&site.namespace, &status), PATIENCE);
    assert_fails(&ask()?, 1, &["belongs to another user", "sudo"]);

    for path in [site.path(""), site.path("control"), site.socket()] {
        fs::set_permissions(path, Permissions::from_mode(0o777))?;
    }
    assert_fails(&ask()?, 1, &["the node belongs to user 0"]);
    node.stop()
}

#[test]
fn a_user_runs_on_a_tap_of_their_own_with_the_default_socket() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS));
    let (namespace, user) = (Namespace::new()?, OrdinaryUser::new()?);
    namespace.run(&format!("ip tuntap add tap0 mode tap user {}", OrdinaryUser::ID))?;
    namespace.run("ip link set tap0 up")?;
    let node = Node::start(&mut user.command(&namespace, "run --tap tap0"))?;
    assert_eq!(mode(user.home().join("sixhop.sock"))?, 0o600);
    let status = output(&mut user.command(&namespace, "status"), PATIENCE)?.success()?;
    assert_has(&status, &["role host", "1 of 1 up"]);
    node.stop()
}

#[test]
fn the_default_socket_of_root_is_in_run() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS));
    let mut with_own_run = Namespace::new()?.command("unshare");
    let script = r#"mount -t tmpfs none /run && exec "$0" run --tap tap0"#;
    with_own_run.args(["--mount", "sh", "-c", script]).arg(program()).env_remove("SIXHOP_SOCKET");
    let mut node = Node::start(&mut with_own_run)?;
    let directory = format!("/proc/{}/root/run/sixhop", node.process().id());
    assert_eq!([mode(&directory)?, mode(format!("{directory}/sixhop.sock"))?], [0o700, 0o600]);
    node.stop()
}

#[test]
fn only_a_stale_socket_is_replaced() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let first = site.start("--tap tap0")?;
    // The message would be about the device, had that been tried first.
    assert_fails(&site.try_sixhop("run --tap lo")?, 1, &["a node is running", "--socket"]);
    site.sixhop("status")?;

    first.end(Signal::KILL)?;
    assert!(site.socket().exists());
    assert_fails(&site.try_sixhop("status")?, 1, &["no node is running", "sixhop run"]);
    site.start("--tap tap0")?.stop()?;
    assert!(!site.socket().exists());

    site.write("notes", "keep me")?;
    assert_fails(&site.try_sixhop("run --tap tap0 --socket notes")?, 1, &["not a socket"]);
    assert_eq!(fs::read_to_string(site.path("notes"))?, "keep me");
    Ok(())
}

#[test]
fn a_faulty_client_affects_only_its_own_connection() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let node = site.start("--tap tap0")?;
    let connect = || {
        let stream = UnixStream::connect(site.socket())?;
        stream.set_read_timeout(Some(PATIENCE)).map(|()| stream)
    };
    let reply_to = |request: &[u8]| {
        let mut stream = connect()?;
        // The node may hang up before it has all of a request that is too long.
        let _ = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
        let mut reply = String::new();
        io::BufRead::read_line(&mut io::BufReader::new(stream), &mut reply).map(|_| reply)
    };

    let stalled = connect()?;
    assert_has(&reply_to(b"\xff\x00 nonsense\n")?, &["does not understand"]);
    assert_has(&reply_to(&[b'['; 1 << 20])?, &["at most 65536 bytes"]);
    let cut_short = b"{\"load-routes\":{\"name\":\"cut\",\"bytes\":99}}\nfd01::/16 dev tap0\n";
    assert_has(&reply_to(cut_short)?, &["only a part"]);
    assert_fails(&site.try_sixhop("route get fd01::1")?, 1, &["no route"]);
    assert_has(&io::read_to_string(stalled)?, &["timed out"]);

    let crowd = (0..70).map(|_| connect()).collect::<io::Result<Vec<_>>>()?;
    assert_has(&reply_to(b"\"status\"\n")?, &["64 other clients"]);
    drop(crowd);
    wait_until("room for a client", PATIENCE, || Ok(site.try_sixhop("status")?.status.success()))?;
    node.stop()
}
