//! The library's blocking sockets, with Linux's at the other end.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{self, Ipv6Addr, Shutdown, SocketAddrV6};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};
use sixhop::{IcmpEvent, IcmpSocket, TcpListener, TcpStream, UdpSocket};
use sixhop_netns::{Namespace, PATIENCE, cores, tcp, wait_until};
use sixhop_tests::linux::{Embedded, Link, Setup, assert_has};

use crate::{on_every_setup, skip_unless};

const NODE: Ipv6Addr = Embedded::NODE;
const NEAR: Ipv6Addr = Embedded::NEAR;
const FAR: Ipv6Addr = Embedded::FAR;

on_every_setup! { @module streams_arrive_whole:
    tap = Setup(Tap, Tap, 1),
    xdp = Setup(Xdp(1), Tap, 1),
    two_workers_tap = Setup(Tap, Tap, 2),
    two_workers_xdp = Setup(Xdp(2), Tap, 2)
}
on_every_setup! { @module streams_survive_loss_and_a_narrow_hop:
    tap = Setup(Tap, Tap, 1), xdp = Setup(Xdp(1), Tap, 1)
}
on_every_setup! { @module datagrams_arrive_whole:
    tap = Setup(Tap, Tap, 1), xdp = Setup(Xdp(1), Tap, 1)
}

const TAP: Setup = Setup(Link::Tap, Link::Tap, 1);

fn start(Setup(link, _, workers): Setup) -> Result<Embedded> {
    Embedded::start(link, &cores()[..if workers > 1 { workers } else { 0 }])
}

#[track_caller]
fn kind_of<T: std::fmt::Debug>(result: io::Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// A connection that the node opens to the far host, with both of its ends.
fn outgoing(network: &Embedded) -> Result<(TcpStream, net::TcpStream)> {
    let listener = network.far.enter(|| net::TcpListener::bind((FAR, 0)))??;
    let ours = TcpStream::connect_timeout(&network.node, listener.local_addr()?, PATIENCE)?;
    ours.set_read_timeout(Some(PATIENCE))?;
    ours.set_write_timeout(Some(PATIENCE))?;
    let (theirs, seen) = listener.accept()?;
    assert_eq!(seen, ours.local_addr()?.into());
    theirs.set_read_timeout(Some(PATIENCE))?;
    Ok((ours, theirs))
}

/// Writes `megabytes` of data that never repeats, and returns its hash.
fn write_noise(mut stream: impl Write, megabytes: usize) -> io::Result<Vec<u8>> {
    let (mut block, mut hash) = (tcp::noise(1_000_000), Sha256::new());
    for number in 0..megabytes {
        block.chunks_mut(1000).for_each(|it| it[..8].copy_from_slice(&number.to_le_bytes()));
        hash.update(&block);
        stream.write_all(&block)?;
    }
    Ok(hash.finalize().to_vec())
}

fn hash_of(mut stream: impl Read) -> io::Result<Vec<u8>> {
    let mut hash = Sha256::new();
    io::copy(&mut stream, &mut hash)?;
    Ok(hash.finalize().to_vec())
}

/// Sends `megabytes` each way at once, and closes.
fn exchange((ours, theirs): (TcpStream, net::TcpStream), megabytes: usize) -> Result<()> {
    let [we_sent, they_sent, we_got, they_got] = thread::scope(|scope| {
        let threads = [
            scope.spawn(|| (write_noise(&ours, megabytes), ours.shutdown(Shutdown::Write)).0),
            scope.spawn(|| (write_noise(&theirs, megabytes), theirs.shutdown(Shutdown::Write)).0),
            scope.spawn(|| hash_of(&ours)),
            scope.spawn(|| hash_of(&theirs)),
        ];
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!(we_sent?, they_got?, "from the node");
    assert_eq!(they_sent?, we_got?, "to the node");
    Ok(ours.close()?)
}

/// `SIXHOP_TEST_MEGABYTES=1000` makes it a gigabyte each way.
fn streams_arrive_whole(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&[]));
    let network = start(setup)?;
    let megabytes = env::var("SIXHOP_TEST_MEGABYTES").map_or(Ok(30), |it| it.parse())?;
    exchange(outgoing(&network)?, megabytes)?;

    // All are open before the first is accepted.
    let listener = TcpListener::bind(&network.node, "[::]:80")?;
    let clients: Result<Vec<_>> =
        (0..200).map(|_| tcp::connect(&network.far, (NODE, 80))).collect();
    let mut clients = clients?;
    for _ in 0..clients.len() {
        let (mut stream, peer) = listener.accept()?;
        write!(stream, "{peer}")?;
    }
    for client in &mut clients {
        assert_eq!(io::read_to_string(&*client)?, client.local_addr()?.to_string());
    }
    Ok(())
}

fn streams_survive_loss_and_a_narrow_hop(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["nft"]));
    let network = start(setup)?;
    network.narrow_the_path()?;
    exchange(outgoing(&network)?, 5)?;
    let destinations = network.node.destinations();
    assert!(destinations.iter().any(|it| it.destination == FAR && it.mtu == 1280));

    network.lose(2)?;
    exchange(outgoing(&network)?, 10)?;
    assert!(!network.near.run("nft list table ip6 loss")?.contains("packets 0 "));
    Ok(())
}

fn linux_udp(namespace: &Namespace) -> Result<net::UdpSocket> {
    let socket = namespace.enter(|| net::UdpSocket::bind("[::]:0"))??;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

fn datagrams_arrive_whole(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&[]));
    let network = start(setup)?;
    let (ours, far) = (UdpSocket::bind(&network.node, "[::]:5000")?, linux_udp(&network.far)?);
    ours.set_read_timeout(Some(PATIENCE))?;
    let mut buffer = vec![0; 1 << 16];
    for data in [0, 1, 1452, 1453, 9000, 65_527].map(tcp::noise) {
        far.send_to(&data, (NODE, 5000))?;
        let (length, sender) = ours.recv_from(&mut buffer)?;
        ours.send_to(&buffer[..length], sender)?;
        let length = far.recv(&mut buffer).with_context(|| format!("{} bytes", data.len()))?;
        assert!(buffer[..length] == data);
    }
    assert_eq!(kind_of(ours.send_to(&buffer[..65_528], (FAR, 9))), ErrorKind::InvalidInput);

    let (group, near): (Ipv6Addr, _) = ("ff02::1234".parse()?, linux_udp(&network.near)?);
    let index = network.near.run("ip -o link show lan")?;
    let index = index.split(':').next().context("no index")?.parse()?;
    ours.join_multicast_v6(&group, 0)?;
    near.send_to(b"joined", SocketAddrV6::new(group, 5000, 0, index))?;
    let (length, sender) = ours.recv_from(&mut buffer)?;
    assert_eq!(&buffer[..length], b"joined");
    assert_eq!(Some(sender.scope_id()), network.node.zone("lan"));
    ours.leave_multicast_v6(&group, 0)?;
    near.send_to(b"left", SocketAddrV6::new(group, 5000, 0, index))?;
    wait_until("the group's datagram to be refused", PATIENCE, || {
        Ok(network.node.counters().dropped.contains_key("not_listening"))
    })?;

    ours.connect((FAR, 9))?;
    ours.send(b"anyone?")?;
    assert_eq!(kind_of(ours.recv(&mut buffer)), ErrorKind::ConnectionRefused);
    Ok(())
}

#[test]
fn failures_have_the_kinds_that_people_expect() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let network = start(TAP)?;
    let node = &network.node;
    network.near.run("ip route add prohibit fd00:3::/64")?;
    network.near.run("ip route add blackhole fd00:4::/64")?;
    for (address, kind) in [
        ("[fd00:2::2]:81", ErrorKind::ConnectionRefused),
        ("[fe80::1%lan]:81", ErrorKind::ConnectionRefused),
        ("[::1]:81", ErrorKind::ConnectionRefused),
        ("[fd00:1::99]:81", ErrorKind::HostUnreachable),
        ("[fd00:9::1]:81", ErrorKind::NetworkUnreachable),
        ("[fd00:3::1]:81", ErrorKind::PermissionDenied),
        ("[fe80::1%wan]:81", ErrorKind::InvalidInput),
        ("[ff02::1]:81", ErrorKind::InvalidInput),
        ("192.0.2.1:81", ErrorKind::InvalidInput),
        ("[fd00:2::2]:65536", ErrorKind::InvalidInput),
    ] {
        assert_eq!(kind_of(TcpStream::connect(node, address)), kind, "{address}");
    }
    let moment = Duration::from_millis(20);
    assert_eq!(
        kind_of(TcpStream::connect_timeout(node, "[fd00:4::1]:81", moment)),
        ErrorKind::TimedOut
    );
    let _listener = TcpListener::bind(node, "[::]:80")?;
    assert_eq!(kind_of(TcpListener::bind(node, (NODE, 80))), ErrorKind::AddrInUse);
    assert_eq!(kind_of(TcpListener::bind(node, (NEAR, 81))), ErrorKind::AddrNotAvailable);

    let (mut ours, theirs) = outgoing(&network)?;
    ours.set_read_timeout(Some(moment))?;
    assert_eq!(kind_of(ours.read(&mut [0])), ErrorKind::TimedOut);
    ours.set_nonblocking(true)?;
    assert_eq!(kind_of(ours.read(&mut [0])), ErrorKind::WouldBlock);
    ours.abort();
    assert_eq!(kind_of((&theirs).read(&mut [0])), ErrorKind::ConnectionReset);

    // Linux resets a connection that is closed with data unread.
    let (mut ours, theirs) = outgoing(&network)?;
    ours.set_write_timeout(Some(Duration::from_millis(300)))?;
    assert_eq!(kind_of(io::copy(&mut io::repeat(0), &mut ours)), ErrorKind::TimedOut);
    theirs.peek(&mut [0])?;
    drop(theirs);
    assert_eq!(kind_of(ours.read(&mut [0])), ErrorKind::ConnectionReset);
    assert_has(&ours.close().unwrap_err().to_string(), &["not acknowledged", "reset"]);
    Ok(())
}

#[test]
fn echoes_get_replies_and_errors() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let network = start(TAP)?;
    network.narrow_the_path()?;
    let socket = IcmpSocket::open(&network.node)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let ask = |to: &str, hop_limit, length| {
        socket.set_hop_limit(hop_limit)?;
        socket.send_echo(to, 77, &tcp::noise(length))?;
        Ok(match socket.recv()? {
            IcmpEvent::Reply { sender, sequence: 77, hop_limit, payload, .. } => {
                assert_eq!(payload, tcp::noise(length));
                format!("{} answers with hop limit {hop_limit}", sender.ip())
            }
            IcmpEvent::Error { sender, sequence: 77, kind, code, mtu, .. } => {
                format!("{} reports {kind}.{code} {mtu:?}", sender.ip())
            }
            other => bail!("{other:?}"),
        })
    };
    assert_eq!(ask("fd00:2::2", 2, 56)?, "fd00:2::2 answers with hop limit 63");
    assert_eq!(ask("fd00:2::2", 1, 56)?, "fd00:1::1 reports 3.0 None");
    assert_eq!(ask("fd00:2::2", 2, 1400)?, "fd00:1::1 reports 2.0 Some(1280)");
    assert_eq!(ask("fe80::1%lan", 1, 56)?, "fe80::1 answers with hop limit 64");
    assert_eq!(ask("::1", 1, 60_000)?, "::1 answers with hop limit 64");
    assert_eq!(ask("fd00:1::99", 1, 56)?, "fd00:1::2 reports 1.3 None");
    assert_eq!(network.node.source_for(FAR)?, NODE);
    Ok(())
}

#[test]
fn a_node_talks_to_itself() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let Embedded { node, .. } = &start(TAP)?;
    let (listener, udp) = (TcpListener::bind(node, "[::]:0")?, UdpSocket::bind(node, "[::]:53")?);
    udp.set_read_timeout(Some(PATIENCE))?;
    for address in [Ipv6Addr::LOCALHOST, NODE] {
        let client = TcpStream::connect(node, (address, listener.local_addr()?.port()))?;
        let (server, peer) = listener.accept()?;
        server.set_read_timeout(Some(PATIENCE))?;
        assert_eq!(peer, client.local_addr()?);
        let sending = thread::spawn(|| write_noise(client, 20));
        assert_eq!(hash_of(server)?, sending.join().unwrap()?);

        udp.send_to(b"hello", (address, 53))?;
        assert_eq!(udp.recv_from(&mut [0; 9])?, (5, SocketAddrV6::new(address, 53, 0, 0)));
    }
    udp.connect("[::1]:54")?;
    udp.send(b"anyone?")?;
    assert_eq!(kind_of(udp.recv(&mut [0])), ErrorKind::ConnectionRefused);
    Ok(())
}

#[test]
fn stopping_a_node_ends_its_sockets_cleanly() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let network = start(TAP)?;
    let node = &network.node;
    network.near.run("ip route add blackhole fd00:4::/64")?;
    let (listener, udp) = (TcpListener::bind(node, "[::]:80")?, UdpSocket::bind(node, "[::]:80")?);
    let (icmp, (stream, _peer)) = (IcmpSocket::open(node)?, outgoing(&network)?);
    let (mut dropped, reader) = outgoing(&network)?;
    stream.set_write_timeout(Some(Duration::from_millis(300)))?;
    assert_eq!(kind_of(io::copy(&mut io::repeat(0), &mut &stream)), ErrorKind::TimedOut);
    stream.set_write_timeout(None)?;
    thread::scope(|scope| {
        let callers = [
            scope.spawn(|| kind_of(listener.accept())),
            scope.spawn(|| kind_of(udp.recv(&mut [0]))),
            scope.spawn(|| kind_of(icmp.recv())),
            scope.spawn(|| kind_of((&stream).read(&mut [0]))),
            scope.spawn(|| kind_of(io::copy(&mut io::repeat(0), &mut &stream))),
            scope.spawn(|| kind_of(TcpStream::connect(node, "[fd00:4::1]:80"))),
        ];
        let written = dropped.write_all(b"last words");
        drop(dropped);
        node.stop();
        for caller in callers {
            assert_eq!(caller.join().unwrap(), ErrorKind::ConnectionAborted);
        }
        written
    })?;
    assert_eq!(io::read_to_string(reader)?, "last words");
    assert_has(&stream.close().unwrap_err().to_string(), &["the node has stopped"]);
    assert_eq!(kind_of(UdpSocket::bind(node, "[::]:0")), ErrorKind::ConnectionAborted);
    Ok(())
}

#[test]
fn peek_leaves_the_data_in_a_stream() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let network = start(TAP)?;
    let (mut ours, mut theirs) = outgoing(&network)?;
    let mut buffer = [0; 8];
    ours.set_nonblocking(true)?;
    assert_eq!(kind_of(ours.peek(&mut buffer)), ErrorKind::WouldBlock);
    ours.set_nonblocking(false)?;

    theirs.write_all(b"hello")?;
    theirs.shutdown(Shutdown::Write)?;
    assert_eq!(ours.peek(&mut buffer[..2])?, 2);
    assert_eq!((ours.peek(&mut buffer)?, &buffer[..5]), (5, &b"hello"[..]));
    assert_eq!(io::read_to_string(&mut ours)?, "hello");
    assert_eq!(ours.peek(&mut buffer)?, 0);
    Ok(())
}

#[test]
fn peek_leaves_a_datagram_in_the_queue() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let network = start(TAP)?;
    let (ours, theirs) = (UdpSocket::bind(&network.node, (NODE, 0))?, linux_udp(&network.far)?);
    ours.set_read_timeout(Some(PATIENCE))?;
    theirs.send_to(b"first", ours.local_addr()?)?;
    theirs.send_to(b"second", ours.local_addr()?)?;
    let mut buffer = [0; 8];
    let (length, sender) = ours.peek_from(&mut buffer[..2])?;
    assert_eq!((length, sender.port()), (2, theirs.local_addr()?.port()));
    assert_eq!((ours.recv(&mut buffer)?, &buffer[..5]), (5, &b"first"[..]));
    assert_eq!((ours.peek(&mut buffer)?, &buffer[..6]), (6, &b"second"[..]));
    Ok(())
}

#[test]
fn an_asynchronous_peek_is_woken_by_data() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let Embedded { node, .. } = &start(TAP)?;
    tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
        use tokio::io::{AsyncReadExt, AsyncWriteExt};

        let listener = sixhop::tokio::TcpListener::bind(node, (NODE, 0))?;
        let mut client = sixhop::tokio::TcpStream::connect(node, listener.local_addr()?).await?;
        let (mut server, _) = listener.accept().await?;
        let mut buffer = [0; 4];
        let (peeked, ()) = tokio::try_join!(server.peek(&mut buffer), client.write_u8(7))?;
        assert_eq!((peeked, buffer[0], server.read_u8().await?), (1, 7, 7));
        Ok(())
    })
}

#[test]
fn a_builder_with_two_devices_makes_a_router_between_them() -> Result<()> {
    skip_unless!(TAP.is_possible_with(&[]));
    let (left, right) = (Namespace::new()?, Namespace::new()?);
    let builder = sixhop::Node::builder().role(sixhop::Role::Router);
    let builder = builder.tap("a").address("fd00:1::1/64").tap("b").address("fd00:2::1/64");
    let _router = left.enter(|| builder.start())??;
    left.move_device("b", (&right, "b"))?;
    for (host, device, prefix) in [(&left, "a", "fd00:1"), (&right, "b", "fd00:2")] {
        host.run(&format!("ip address add {prefix}::2/64 dev {device} nodad"))?;
        host.run(&format!("ip route add default via {prefix}::1"))?;
    }
    wait_until("a reply through the router", PATIENCE, || {
        Ok(left.try_run("ping -c 1 -W 1 fd00:2::2")?.status.success())
    })
}
