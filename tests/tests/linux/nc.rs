//! `sixhop nc`, with OpenBSD's netcat and Linux's sockets at the other end.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use sixhop_netns::{Need, PATIENCE, Process, Signal, output, require, tcp, wait_until};
use sixhop_tests::linux::{Branch, Link, Site, assert_fails, assert_has};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Tap, Need::Program("ping"), Need::Program("nc")];

fn listening(site: &Site, arguments: &str) -> Result<Process> {
    let mut nc = Process::spawn(&mut site.command(&format!("nc -l -v {arguments}")))?;
    nc.wait_for_line(" on ", PATIENCE)?;
    Ok(nc)
}

#[test]
fn files_cross_whole_in_both_directions() -> Result<()> {
    skip_unless!(require(NEEDS));
    let Branch { site, server, node, router: _router, .. } = Branch::start(Link::Tap, "")?;
    let data = tcp::noise(20_000_000);
    site.write("data", &data)?;

    // The answer comes only after the half-close, from the port that was asked for.
    let listener = server.enter(|| TcpListener::bind("[::]:80"))??;
    let mut call = site.command("nc -N -s fd00:1::2 -p 4000 fd00:2::2 80");
    call.stdin(File::open(site.path("data"))?).stdout(File::create(site.path("back"))?);
    let nc = Process::spawn(&mut call)?;
    let (mut stream, peer) = listener.accept()?;
    assert_eq!(peer.to_string(), "[fd00:1::2]:4000");
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut received = Vec::new();
    stream.read_to_end(&mut received)?;
    stream.write_all(&received)?;
    drop(stream);
    nc.wait(PATIENCE)?.success()?;
    assert!(fs::read(site.path("back"))? == data);

    // A listener sends its whole file to a peer that sends nothing.
    let mut nc = Process::spawn(site.command("nc -lv 81").stdin(File::open(site.path("data"))?))?;
    nc.wait_for_line("Listening on :: 81", PATIENCE)?;
    let mut original = server.command("nc");
    original.args(["-nN", "fd00:1::2", "81"]).stdout(File::create(site.path("copy"))?);
    output(&mut original, PATIENCE)?.success()?;
    assert_has(&nc.wait(PATIENCE)?.stderr, &["Connection received on fd00:2::2 "]);
    assert!(fs::read(site.path("copy"))? == data);
    node.stop()
}

#[test]
fn port_scans_match_openbsd_netcat() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "")?;
    let _listener = branch.server.enter(|| TcpListener::bind("[::]:80"))??;
    for call in ["-v fd00:2::2 79-81", "fd00:2::2 80", "fd00:2::2 81"] {
        let call = format!("nc -n -z -w 50 {call}");
        let (ours, original) = (branch.site.try_sixhop(&call)?, branch.twin.try_run(&call)?);
        let text = |stderr: &str| stderr.replace("sixhop:", "nc:").to_lowercase();
        assert_eq!((ours.status, text(&ours.stderr)), (original.status, text(&original.stderr)));
    }
    for (call, status, words) in [
        ("fd00:2::2 81", 1, "refused"),
        ("-zuv -w 50 fd00:2::2 81", 1, "(udp) failed: connection refused"),
        ("fd00:3::1 80", 1, "unreachable"),
        ("-w 0.2 fd00:5::1 80", 1, "timed out"),
        ("-l fd00:1::9 80", 1, "not one of the node's addresses"),
        ("fd00:2::2", 2, "a host and a port"),
        ("fd00:2::2 65536", 2, "not a port"),
    ] {
        assert_fails(&branch.site.try_sixhop(&format!("nc {call}"))?, status, &[words]);
    }
    branch.node.stop()
}

#[test]
fn what_was_not_delivered_is_a_failure() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "")?;
    let listener = branch.server.enter(|| TcpListener::bind("[::]:80"))??;
    let endless = |flags| {
        let call = format!("nc {flags} fd00:2::2 80");
        Process::spawn(branch.site.command(&call).stdin(File::open("/dev/zero")?))
    };
    let nc = endless("")?;
    listener.accept()?.0.read_exact(&mut [0])?;
    assert_fails(&nc.wait(PATIENCE)?, 1, &["reset"]);

    // Nobody accepts these, so the peer's window closes.
    assert_fails(&endless("-w 1")?.wait(PATIENCE)?, 1, &["timed out"]);
    for flags in ["-q 0", "-q 0.1 -N"] {
        branch.site.script(&format!("echo hello | \"$0\" nc {flags} fd00:2::2 80"))?.success()?;
    }
    branch.node.stop()
}

#[test]
fn listening_works_over_tcp_and_udp() -> Result<()> {
    skip_unless!(require(NEEDS));
    let Branch { site, server, node, router: _router, .. } = Branch::start(Link::Tap, "")?;
    let mut nc = listening(&site, "-k 80")?;
    assert_fails(&site.try_sixhop("nc -l -p 80")?, 1, &["port 80 is in use"]);
    for line in ["one\n", "two\n"] {
        let stream = tcp::connect(&server, ("fd00:1::2".parse()?, 80))?;
        tcp::transfer(&stream, &stream, line.as_bytes())?;
    }
    nc.wait_for_line("two", PATIENCE)?;
    assert_eq!(nc.stdout(), "one\ntwo\n");

    let peer = server.enter(|| UdpSocket::bind("[::]:53"))??;
    peer.set_read_timeout(Some(PATIENCE))?;
    site.write("answer", "pong\n")?;
    let answer = || File::open(site.path("answer"));
    let mut nc = Process::spawn(site.command("nc -luv 53").stdin(answer()?))?;
    nc.wait_for_line("Bound on :: 53", PATIENCE)?;
    peer.send_to(b"ping\n", "[fd00:1::2]:53")?;
    nc.wait_for_line("ping", PATIENCE)?;
    let mut buffer = [0; 5];
    peer.recv(&mut buffer)?;
    assert_eq!(&buffer, b"pong\n");

    let mut nc = Process::spawn(site.command("nc -u fd00:2::2 53").stdin(answer()?))?;
    let (_, sender) = peer.recv_from(&mut buffer)?;
    peer.send_to(b"back\n", sender)?;
    nc.wait_for_line("back", PATIENCE)?;
    let refused = output(site.command("nc -u fd00:2::2 54").stdin(answer()?), PATIENCE)?;
    assert_fails(&refused, 1, &["refused"]);
    node.stop()
}

#[test]
fn misbehaving_tools_do_not_exhaust_the_node() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "")?;
    let wait_for_no_clients =
        || wait_until("all clients to exit", PATIENCE, || Ok(branch.threads("client")? == 0));
    let site = &branch.site;

    let listener = branch.server.enter(|| TcpListener::bind("[::]:80"))??;
    let stalled = Process::spawn(site.command("nc fd00:2::2 80").stdin(File::open("/dev/zero")?))?;
    let (mut stream, _) = listener.accept()?;
    let mut tools = vec![stalled, listening(site, "80")?, listening(site, "-u 80")?];
    for call in ["nc fd00:5::1 80", "ping fd00:5::1", "traceroute -w 99 fd00:5::1"] {
        tools.push(Process::spawn(&mut site.command(call))?);
    }
    branch.wait_for_connections(2)?;
    assert!(branch.threads("client")? >= 4);
    tools.into_iter().try_for_each(|tool| tool.stop(Signal::KILL).map(drop))?;
    wait_for_no_clients()?;
    branch.wait_for_connections(0)?;
    let end = io::copy(&mut stream, &mut io::sink());
    assert_eq!(end.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));

    let open = || {
        let mut tool = UnixStream::connect(site.socket())?;
        let to = r#"{"address":"::1","zone":null}"#;
        writeln!(tool, r#"{{"tool":{{"echo":{{"to":{to},"from":null,"size":0}}}}}}"#)?;
        BufReader::new(&tool).read_line(&mut String::new())?;
        tool.write_all(b"\n").map(|()| tool)
    };
    let crowd = (0..128).map(|_| open()).collect::<io::Result<Vec<_>>>()?;
    assert_fails(&site.try_sixhop("nc -l 80")?, 1, &["128 other tools"]);
    site.sixhop("status")?;
    crowd.iter().try_for_each(|mut tool| tool.write_all(b"\x01\xff\xff\xff\xff"))?;
    wait_for_no_clients()?;
    drop(listening(site, "80")?);
    branch.node.stop()
}
