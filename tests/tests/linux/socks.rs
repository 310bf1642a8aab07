//! The SOCKS5 listener, with curl and with clients that are written by hand.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use anyhow::Result;
use sixhop::{Config, Node};
use sixhop_netns::{Need, PATIENCE, require, tcp, wait_for, wait_until};
use sixhop_tests::linux::{Branch, Link, Setup, Site, assert_fails};

use crate::{on_every_setup, skip_unless};

const NEEDS: &[Need] = &[Need::Tap, Need::Program("ping")];
const SERVER: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 2);
const CONNECT: u8 = 1;
const BIND: u8 = 2;
const UDP_ASSOCIATE: u8 = 3;

on_every_setup! { @module curl_fetches_by_address_and_by_name:
    tap = Setup(Tap, Tap, 1), xdp = Setup(Xdp(1), Xdp(1), 1)
}

fn curl_fetches_by_address_and_by_name(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping", "curl", "dnsmasq"]));
    let branch = Branch::start(setup.0, "[socks5]\n[dns]\nservers = 'fd00:1::1'")?;
    let _dnsmasq =
        branch.start_dns("--host-record=two.test,fd00:3::1 --host-record=two.test,fd00:2::2")?;
    let listener = branch.server.enter(|| TcpListener::bind("[::]:80"))??;
    listener.set_nonblocking(true)?;
    let (page, copy) = (tcp::noise(10_000_000), branch.site.path("copy"));
    for (scheme, host) in
        [("socks5", "[fd00:2::2]"), ("socks5h", "www.test"), ("socks5h", "two.test")]
    {
        let curl = branch.site.namespace.spawn(&format!(
            "curl -q -sS -g --noproxy none -x {scheme}://127.0.0.1 -o {} http://{host}/",
            copy.display()
        ))?;
        let (mut stream, client) = wait_for("curl", PATIENCE, || Ok(listener.accept().ok()))?;
        assert_eq!(client.ip().to_string(), "fd00:1::2");
        BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
        // curl learns the length only from the end of the stream.
        stream.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &page[..]].concat())?;
        drop(stream);
        curl.wait(PATIENCE)?.success()?;
        assert!(std::fs::read(&copy)? == page);
    }
    branch.node.stop()
}

fn dial(site: &Site) -> Result<TcpStream> {
    let stream = site.namespace.enter(|| TcpStream::connect("127.0.0.1:1080"))??;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn address(ip: &str, port: u16) -> Vec<u8> {
    let ip: Ipv6Addr = ip.parse().expect("an address");
    [&[4][..], &ip.octets(), &port.to_be_bytes()].concat()
}

fn name(name: &str, port: u16) -> Vec<u8> {
    [&[3, name.len() as u8], name.as_bytes(), &port.to_be_bytes()].concat()
}

/// Sends the greeting and the request together, and returns the reply's code and address.
fn request(site: &Site, command: u8, target: &[u8]) -> Result<(TcpStream, u8, SocketAddr)> {
    let mut stream = dial(site)?;
    stream.write_all(&[&[5, 2, 2, 0, 5, command, 0], target].concat())?;
    assert_eq!(read(&stream)?, [5, 0]);
    reply(&stream).map(|(code, address)| (stream, code, address))
}

fn reply(stream: &TcpStream) -> Result<(u8, SocketAddr)> {
    let [_, code, _, kind] = read(stream)?;
    let ip = if kind == 1 { read::<4>(stream)?.into() } else { read::<16>(stream)?.into() };
    Ok((code, SocketAddr::new(ip, u16::from_be_bytes(read(stream)?))))
}

fn read<const N: usize>(mut stream: &TcpStream) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    Ok(stream.read_exact(&mut bytes).map(|()| bytes)?)
}

#[test]
fn each_failure_has_its_reply_code() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "[socks5]\nconnections = 8")?;
    let site = &branch.site;
    let mut stalled = dial(site)?;
    stalled.write_all(&[5, 9, 0])?;
    for (command, target, code) in [
        (CONNECT, address("fd00:4::1", 80), 2),
        (CONNECT, address("fd00:3::1", 80), 3),
        (CONNECT, address("fd99::1", 80), 3),
        (CONNECT, address("fd00:1::99", 80), 4),
        (CONNECT, name("www.test", 80), 4),
        (CONNECT, name("\x1b[2J\0", 80), 4),
        (CONNECT, address("fd00:2::2", 81), 5),
        (CONNECT, name("fe80::1%lan", 81), 5),
        (CONNECT, address("ff02::1", 80), 1),
        (9, address("fd00:2::2", 80), 7),
        (CONNECT, vec![1, 192, 0, 2, 1, 0, 80], 8),
        (CONNECT, address("::ffff:192.0.2.1", 80), 8),
        (CONNECT, name("192.0.2.1", 80), 8),
        (CONNECT, vec![9; 99], 8),
    ] {
        let (mut stream, replied, _) = request(site, command, &target)?;
        assert_eq!((replied, stream.read(&mut [0])?), (code, 0), "{target:?}");
    }
    let mut with_password = dial(site)?;
    with_password.write_all(&[5, 1, 2])?;
    assert_eq!(read(&with_password)?, [5, 0xff]);
    let mut browser = dial(site)?;
    browser.write_all(b"GET / HTTP/1.1\r\n\r\n")?;
    for mut ended in [browser, stalled] {
        assert_eq!(ended.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    }

    let crowd = (0..8).map(|_| dial(site)).collect::<Result<Vec<_>>>()?;
    let closed_port = || request(site, CONNECT, &address("fd00:2::2", 81));
    assert!(closed_port().is_err());
    drop(crowd);
    wait_until("room for a client", PATIENCE, || Ok(closed_port().is_ok()))?;
    branch.node.stop()
}

#[test]
fn datagrams_are_relayed_for_the_client_alone() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "[socks5]")?;
    let local = || branch.site.namespace.enter(|| UdpSocket::bind("127.0.0.1:0"));
    let (client, stranger) = (local()??, local()??);
    let server = branch.server.enter(|| UdpSocket::bind("[::]:7"))??;
    [&client, &server].iter().try_for_each(|it| it.set_read_timeout(Some(PATIENCE)))?;
    let own_port = address("::", client.local_addr()?.port());
    let (control, code, relay) = request(&branch.site, UDP_ASSOCIATE, &own_port)?;
    assert_eq!(code, 0);

    let datagram =
        |fragment, data: &[u8]| [&[0, 0, fragment], &address("fd00:2::2", 7)[..], data].concat();
    let (data, mut buffer) = (tcp::noise(5000), [0; 8000]);
    stranger.send_to(&datagram(0, b"from a stranger"), relay)?;
    for sent in [vec![0, 0], datagram(1, b"a fragment"), datagram(0, &data)] {
        client.send_to(&sent, relay)?;
    }
    let (length, sender) = server.recv_from(&mut buffer)?;
    assert_eq!(buffer[..length], data);
    server.send_to(b"back", sender)?;
    let length = client.recv(&mut buffer)?;
    assert_eq!(buffer[..length], datagram(0, b"back"));

    drop(control);
    let is_free = || branch.site.namespace.enter(|| UdpSocket::bind(relay).is_ok());
    wait_until("the association to end", PATIENCE, is_free)?;
    branch.node.stop()
}

#[test]
fn bind_takes_a_connection_from_the_named_host() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "[socks5]")?;
    let (client, code, bound) = request(&branch.site, BIND, &address("fd00:2::2", 0))?;
    assert_eq!((code, bound.ip().to_string()), (0, "fd00:1::2".into()));
    let bound = ("fd00:1::2".parse()?, bound.port());
    assert!(tcp::connect(&branch.twin, bound).and_then(|stranger| read::<1>(&stranger)).is_err());
    let server = tcp::connect(&branch.server, bound)?;
    assert_eq!(reply(&client)?, (0, (SERVER, server.local_addr()?.port()).into()));
    assert_eq!(tcp::transfer(&server, &client, b"hello")?, b"hello");
    branch.node.stop()
}

#[test]
fn the_listener_starts_and_stops_with_its_node() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, text) = (Site::new()?, "[socks5]\n[interface.tap0]\ndriver = 'tap'");
    let node = site.namespace.enter(|| Node::start(Config::from_toml(text)?))??;
    site.write("second.toml", text.replace("tap0", "tap1"))?;
    assert_fails(
        &site.try_sixhop("run second.toml")?,
        1,
        &["127.0.0.1:1080", "in use", "[socks5]"],
    );
    assert!(!site.socket().exists() && !site.namespace.run("ip link")?.contains("tap1"));

    let (client, code, _) = request(&site, UDP_ASSOCIATE, &address("::", 0))?;
    assert_eq!(code, 0);
    drop(node);
    assert_eq!((&client).read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    site.start("second.toml")?.stop()
}
