//! `[[forward]]`, between Linux programs on the network and on the node's own system.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;
use sixhop_netns::{Need, PATIENCE, Signal, require, tcp, wait_until};
use sixhop_tests::linux::{Branch, Link, Setup, assert_has};

use crate::{on_every_setup, skip_unless};

on_every_setup! { @module iperf3_runs_both_ways:
    tap = Setup(Tap, Tap, 1), xdp = Setup(Xdp(1), Xdp(1), 1)
}

fn iperf3_runs_both_ways(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping", "iperf3"]));
    let branch = Branch::start(setup.0, "[[forward]]\nlisten = 5201\nto = '[::1]:5000'")?;
    for direction in ["", "--reverse"] {
        let mut server = branch.site.namespace.spawn("iperf3 -s -1 -B ::1 -p 5000 --forceflush")?;
        server.wait_for_line("listening", PATIENCE)?;
        let report = branch.server.run(&format!("iperf3 -c fd00:1::2 -n 50M -J {direction}"))?;
        let received = &report.parse::<Value>()?["end"]["sum_received"];
        // iperf3 does not count what is still on its way when the sender has finished.
        assert!(received["bytes"].as_u64() > Some(10 << 20), "{report}");
        server.wait(PATIENCE)?;
    }
    branch.node.stop()
}

struct Forward {
    branch: Branch,
    listener: TcpListener,
    /// The node's file descriptors while it relays nothing.
    idle_descriptors: usize,
}

impl Forward {
    fn start() -> Result<Self> {
        let forward = "[[forward]]\nlisten = 80\nto = '127.0.0.1:8080'\nconnections = 3";
        let branch = Branch::start(Link::Tap, forward)?;
        let listener = branch.site.namespace.enter(|| TcpListener::bind("127.0.0.1:8080"))??;
        listener.set_nonblocking(true)?;
        Ok(Self { idle_descriptors: branch.descriptors()?, branch, listener })
    }

    fn dial(&self) -> Result<TcpStream> {
        tcp::connect(&self.branch.server, ("fd00:1::2".parse()?, 80))
    }

    fn wait_until_idle(&self) -> Result<()> {
        wait_until("the relays to end", PATIENCE, || {
            Ok(self.branch.descriptors()? <= self.idle_descriptors)
        })
    }

    /// Returns the remote end and the local end of a relayed connection.
    fn pair(&self) -> Result<(TcpStream, TcpStream)> {
        let far = self.dial()?;
        let accept = || Ok(self.listener.accept().ok());
        let (near, _) = sixhop_netns::wait_for("the forwarded connection", PATIENCE, accept)?;
        near.set_read_timeout(Some(PATIENCE))?;
        Ok((far, near))
    }
}

#[track_caller]
fn assert_reset(mut stream: &TcpStream) {
    let end = io::copy(&mut stream, &mut io::sink());
    assert_eq!(end.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

/// A reset can arrive so early that `connect` reports it.
#[track_caller]
fn assert_turned_away(dialed: Result<TcpStream>) {
    match dialed {
        Ok(stream) => assert_reset(&stream),
        Err(error) => assert_has(&format!("{error:#}"), &["reset"]),
    }
}

fn reset(stream: TcpStream) -> Result<()> {
    Ok(rustix::net::sockopt::set_socket_linger(stream, Some(Duration::ZERO))?)
}

#[test]
fn half_closes_and_resets_are_carried_across() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let (forward, data) = (Forward::start()?, tcp::noise(10_000_000));
    let (far, near) = forward.pair()?;
    assert!(
        tcp::transfer(&far, &near, &data)? == data && tcp::transfer(&near, &far, &data)? == data
    );
    let (far, near) = forward.pair()?;
    assert!(
        tcp::transfer(&near, &far, &data)? == data && tcp::transfer(&far, &near, &data)? == data
    );

    let (far, near) = forward.pair()?;
    reset(far)?;
    assert_reset(&near);
    forward.wait_until_idle()?;
    let (far, near) = forward.pair()?;
    reset(near)?;
    assert_reset(&far);

    // One end closes after its half-close, and the other never sends.
    for far_end_goes in [true, false] {
        let (far, near) = forward.pair()?;
        let (going, staying) = if far_end_goes { (far, near) } else { (near, far) };
        tcp::transfer(&going, &staying, b"last words")?;
        reset(going)?;
        forward.wait_until_idle()?;
    }

    let (_far, near) = forward.pair()?;
    forward.branch.node.end(Signal::KILL)?;
    assert_reset(&near);
    Ok(())
}

#[test]
fn a_client_that_stalls_affects_only_its_own_connection() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let forward = Forward::start()?;
    let (stalled, silent, (mut far, mut near)) =
        (forward.pair()?, forward.pair()?, forward.pair()?);
    for mut end in [&stalled.0, &stalled.1] {
        end.set_write_timeout(Some(Duration::from_millis(300)))?;
        while end.write(&[0; 1 << 16]).is_ok() {}
    }
    assert_turned_away(forward.dial());
    far.write_all(b"x")?;
    near.read_exact(&mut [0])?;
    reset(far)?;
    assert_reset(&near);

    let Forward { mut branch, listener, .. } = forward;
    drop(listener);
    wait_until("the closed port to be tried", PATIENCE, || {
        assert_turned_away(tcp::connect(&branch.server, ("fd00:1::2".parse()?, 80)));
        Ok(branch.node.process().stderr().contains("cannot connect to 127.0.0.1:8080"))
    })?;
    let log = branch.node.end(Signal::TERM)?;
    assert!(log.status.success() && log.stderr.contains("3 connections are open"), "{log}");
    [&stalled.0, &stalled.1, &silent.0, &silent.1].into_iter().for_each(assert_reset);
    Ok(())
}

#[test]
fn thousands_of_connections_need_no_more_threads() -> Result<()> {
    const COUNT: usize = 2000;
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    // Each connection enters through SOCKS5, and returns to the kernel through the port forward.
    let branch =
        Branch::start(Link::Tap, "[[forward]]\nlisten = 80\nto = '127.0.0.1:8080'\n[socks5]")?;
    let request = [&[5, 1, 0, 5, 1, 0, 3, 9][..], b"fd00:1::2", &[0, 80]].concat();
    let threads = branch.threads("sixhop")?;
    let pairs = branch.site.namespace.enter(|| {
        let listener = TcpListener::bind("127.0.0.1:8080")?;
        let open = |_| {
            let mut client = TcpStream::connect("127.0.0.1:1080")?;
            client.set_read_timeout(Some(PATIENCE))?;
            client.write_all(&request)?;
            let mut replies = [0; 2 + 22];
            client.read_exact(&mut replies)?;
            assert_eq!(replies[..4], [5, 0, 5, 0]);
            io::Result::Ok((client, listener.accept()?.0))
        };
        (0..COUNT).map(open).collect::<io::Result<Vec<_>>>()
    })??;
    assert!(branch.threads("sixhop")? <= threads);
    for (number, (client, _)) in pairs.iter().enumerate() {
        (&*client).write_all(&number.to_be_bytes())?;
    }
    for (number, (_, mut server)) in pairs.into_iter().enumerate() {
        let mut received = [0; size_of::<usize>()];
        server.set_read_timeout(Some(PATIENCE))?;
        server.read_exact(&mut received)?;
        assert_eq!(received, number.to_be_bytes());
    }
    branch.node.stop()
}
