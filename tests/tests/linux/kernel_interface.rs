//! Kernel interfaces: the kernel's sockets on sixhop's interfaces.

use std::fs;
use std::io::ErrorKind;
use std::net::{Ipv6Addr, SocketAddrV6, TcpStream, UdpSocket};

use anyhow::{Context, Result};
use serde_json::json;
use sixhop_netns::{Namespace, Need, PATIENCE, require, tcp, wait_until};
use sixhop_tests::linux::{
    Lan, Network, Setup, Site, assert_fails, assert_has, ping, wait_for_no_output, wait_for_output,
    wait_for_ping,
};

use crate::{on_every_setup, skip_unless};

on_every_setup! { @module the_kernel_gets_what_no_socket_takes:
    tap = Setup(Tap, Tap, 1), two_workers_xdp = Setup(Xdp(2), Xdp(2), 2)
}

fn udp(namespace: &Namespace, port: u16) -> Result<UdpSocket> {
    let socket = namespace.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port)))??;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

fn the_kernel_gets_what_no_socket_takes(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    let (kernel, host) = (&router.namespace, &left.namespace);
    let text = fs::read_to_string(router.path("router.toml"))?;
    // `mirror` is the older name of the key `kernel_interface`, and must keep working.
    router
        .write("router.toml", text.replace("[interface.left]", "[interface.left]\nmirror = 'm'"))?;
    assert_eq!(router.json("reload")?["changes"], json!(["kernel interface m: added"]));
    for address in [left.router, left.gateway] {
        wait_for_output(kernel, "ip address show dev m", &format!("inet6 {address}/64"))?;
    }
    wait_for_ping(kernel, left.address)?;

    // The host leaves checksums and segmentation to its device.
    let data = tcp::noise(3_000_000);
    let [theirs, ours] = tcp::connect_pair(host, (kernel, left.router))?;
    assert!(tcp::transfer(&theirs, &ours, &data)? == data);
    assert!(tcp::transfer(&ours, &theirs, &data)? == data);
    let [ours, theirs] = tcp::connect_pair(kernel, (host, left.address))?;
    assert!(tcp::transfer(&theirs, &ours, &data)? == data);
    assert_has(&kernel.run("nstat -asz TcpInCsumErrors")?, &["TcpInCsumErrors 0 "]);
    let echo = tcp::connect(host, (left.router, 7))?;
    assert!(tcp::transfer(&echo, &echo, &data)? == data);

    let (ours, theirs, mut buffer) = (udp(kernel, 5000)?, udp(host, 5000)?, vec![0; 10_000]);
    for (from, to, address) in [(&theirs, &ours, left.router), (&ours, &theirs, left.address)] {
        for size in [10, 9000] {
            from.send_to(&data[..size], (address, 5000))?;
            let length = to.recv(&mut buffer)?;
            assert!(buffer[..length] == data[..size]);
        }
    }
    ping(kernel, format!("-s 4000 {}", left.address))?;
    assert_has(&router.sixhop(&format!("ping -c 1 {}", left.address))?, &["bytes from"]);

    // Errors reach the kernel's sockets, whether a peer or sixhop makes them.
    ours.connect((left.address, 5001))?;
    ours.send(b"anyone?")?;
    assert_eq!(ours.recv(&mut buffer).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    let refused = host.enter(|| TcpStream::connect((left.router, 5001)))?;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_has(
        &kernel.try_run("ping -n -c 1 -W 30 fd00:1::dead")?.stdout,
        &["Address unreachable"],
    );

    // The kernel's next hop is found again in sixhop's table, and its hop limit is kept.
    host.run("ip address add fd00:9::1 dev lo")?;
    kernel.run(&format!("ip route add fd00:9::/32 via {}", left.address))?;
    wait_for_ping(kernel, "-t 1 fd00:9::1")?;
    ping(&right.namespace, "fd00:9::1")?;
    network.finish()
}

#[test]
fn a_kernel_interface_stays_synchronized_with_its_interface() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Program("ping")]));
    let lan = Lan::new()?;
    let (site, switch) = (lan.site()?, &lan.switch);
    let peer = lan.static_host("peer", &["fe80::9/64"])?;
    let node = site.start_with(
        "role = 'router'\n[interface.eth0]\ndriver = 'xdp'\nlink_local = 'fe80::1'\n\
         addresses = ['fd00:1::1/64']\nkernel_interface = 'm'",
    )?;
    let kernel = &site.namespace;
    let has = |wanted: &[&str]| {
        wait_until(&format!("the kernel interface to have {wanted:?}"), PATIENCE, || {
            let listing = kernel.try_run("ip -brief address show dev m")?.stdout;
            let mut found: Vec<_> = listing.split_whitespace().skip(1).collect();
            found.sort_unstable();
            Ok(found == wanted)
        })
    };
    has(&["UP", "fd00:1::1/64", "fe80::1/64"])?;
    site.sixhop("address add fd00:2::1/48 dev eth0")?;
    site.sixhop("address del fd00:1::1 dev eth0")?;
    let usual = ["UP", "fd00:2::1/48", "fe80::1/64"];
    has(&usual)?;
    kernel.run("ip link set eth0 mtu 1400")?;
    wait_for_output(kernel, "ip link show dev m", "mtu 1400")?;
    switch.run("ip link set sixhop down")?;
    // The global address stays, because it still answers on the other interfaces.
    has(&["DOWN", "fd00:2::1/48"])?;
    switch.run("ip link set sixhop up")?;
    has(&usual)?;
    for change in ["address flush dev m", "link set dev m mtu 1200", "link del dev m"] {
        kernel.run(&format!("ip {change}"))?;
        has(&usual).context(change)?;
    }

    let index =
        kernel.run("ip -o link show dev m")?.split(':').next().context("no index")?.parse()?;
    let (group, socket) = ("ff02::1:6".parse()?, udp(kernel, 6696)?);
    socket.join_multicast_v6(&group, index)?;
    wait_for_output(switch, "bridge mdb show", "port sixhop grp ff02::1:6 ")?;
    wait_for_output(kernel, "ip maddress show eth0", "33:33:00:01:00:06")?;
    wait_for_ping(&peer, "fe80::1%eth0")?;
    let (theirs, mut buffer) = (udp(&peer, 6696)?, [0; 5]);
    theirs.send_to(b"hello", (group, 6696))?;
    assert_eq!((socket.recv(&mut buffer)?, &buffer), (5, b"hello"));
    socket.send_to(b"again", SocketAddrV6::new("ff02::1".parse()?, 6696, 0, index))?;
    assert_eq!((theirs.recv(&mut buffer)?, &buffer), (5, b"again"));
    drop(socket);
    wait_for_no_output(kernel, "ip maddress show eth0", "33:33:00:01:00:06")?;

    node.stop()?;
    assert!(!kernel.try_run("ip link show dev m")?.status.success());
    Ok(())
}

#[test]
fn a_kernel_interface_needs_a_valid_unused_name() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    site.namespace.run("ip tuntap add taken mode tun")?;
    let with = |name| format!("[interface.tap0]\ndriver = 'tap'\nkernel_interface = '{name}'");
    for name in ["taken", "lo"] {
        site.write("node.toml", with(name))?;
        assert_fails(&site.try_sixhop("run node.toml")?, 1, &[name, "choose another name"]);
    }
    let node = site.start_with(&with("first"))?;
    site.write("node.toml", with("taken"))?;
    assert_fails(&site.try_sixhop("reload")?, 1, &["taken", "choose another name"]);
    site.namespace.run("ip link show first")?;
    site.write("node.toml", with("second"))?;
    let changes = json!(["kernel interface first: removed", "kernel interface second: added"]);
    assert_eq!(site.json("reload")?["changes"], changes);
    assert!(!site.namespace.run("ip link show")?.contains("first"));

    for (text, advice) in [
        (with("tap0"), "also given on line"),
        (with("no/slash"), "set kernel_interface to a name"),
        (format!("kernel_table = 'local'\n{}", with("m")), "a table's number"),
        (
            "kernel_table = 7\n[interface.tap0]\ndriver = 'tap'".into(),
            "no interface has a kernel interface",
        ),
    ] {
        site.write("wrong.toml", text)?;
        assert_fails(&site.try_sixhop("check wrong.toml")?, 2, &[advice]);
    }
    node.stop()
}
