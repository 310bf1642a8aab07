use std::net::UdpSocket;

use anyhow::Result;
use sixhop_drivers::{Driver, Options};
use sixhop_netns::{Namespace, Need, require};

use crate::rig::*;

fn tap0() -> Options {
    Options::new("tap0")
}

#[test]
fn frames_up_to_the_largest_mtu_cross_both_ways() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let home = Namespace::new()?;
    let mut device = open(&home, Driver::Tap, &Options { mtu: Some(65521), ..tap0() })?;
    assert_eq!((device.link().mtu, device.link().mac), (65521, None));
    let (mut worker, peer) = (Worker::new(&home, 0, &mut [&mut device])?, Peer::on(&home, "tap0")?);
    assert_carries(&mut worker, &peer, &frames(0..100, 64))?;
    for len in [1514, 2112, 2113, 9014, 65535] {
        assert_carries(&mut worker, &peer, &frames(0..1, len))?;
    }
    worker.finish();
    Ok(())
}

#[test]
fn every_worker_transmits_whatever_queues_the_tap_was_made_with() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    for (made, workers, queues) in
        [(None, 2, 2), (Some(""), 2, 1), (Some("multi_queue"), 2, 2), (Some("multi_queue"), 1, 1)]
    {
        let home = Namespace::new()?;
        made.map(|how| home.run(&format!("ip tuntap add tap0 mode tap {how}"))).transpose()?;
        let mut device = open(&home, Driver::Tap, &Options { workers, ..tap0() })?;
        assert_eq!(device.mode().queues, queues);
        let peer = Peer::on(&home, "tap0")?;
        for number in 0..workers {
            let mut worker = Worker::new(&home, number, &mut [&mut device])?;
            assert_eq!(worker.transmit(&frames(0..5, 64)), 0);
            assert_eq!(peer.receive(5)?, frames(0..5, 64));
        }
        assert!(refusal(&home, Driver::Tap, &tap0())?.contains("in use"));
    }
    Ok(())
}

#[test]
fn a_tap_is_followed_into_another_namespace_and_to_its_end() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let (home, away) = (Namespace::new()?, Namespace::new()?);
    let mut device = open(&home, Driver::Tap, &tap0())?;
    let mut worker = Worker::new(&home, 0, &mut [&mut device])?;
    home.move_device("tap0", (&away, "eth0"))?;
    wait_for_link(&mut *device, |link| link.up)?;
    assert_carries(&mut worker, &Peer::on(&away, "eth0")?, &frames(0..10, 64))?;

    let change = away.spawn("ip link set eth0 mtu 1400 down")?;
    wait_for_link(&mut *device, |link| !link.up && link.mtu == 1400)?;
    drop(change);
    assert_eq!(worker.transmit(&frames(0..3, 64)), 3);

    away.run("ip link del eth0")?;
    wait_for_link(&mut *device, |link| !link.present)?;
    worker.assert_sleeps();
    worker.finish();
    Ok(())
}

#[test]
#[allow(unsafe_code)]
fn offloads_and_filters_that_the_last_user_left_on_are_turned_off() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let home = Namespace::new()?;
    home.run("ip tuntap add tap0 mode tap")?;
    let last = home.enter(|| tun_tap::Iface::without_packet_info("tap0", tun_tap::Mode::Tap))??;
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(&last);
    let offloads = (libc::TUN_F_CSUM | libc::TUN_F_TSO6) as usize;
    // SAFETY: TUNSETOFFLOAD takes its flags by value.
    assert_eq!(unsafe { libc::ioctl(descriptor, libc::TUNSETOFFLOAD, offloads) }, 0);
    // No flags, one address, and that address.
    let only_another = [0, 1, 2, 0, 0x0900_u16];
    // SAFETY: TUNSETTXFILTER reads that much.
    assert_eq!(unsafe { libc::ioctl(descriptor, libc::TUNSETTXFILTER, &only_another) }, 1);
    drop(last);

    // A child of another test may hold a copy of the descriptor until it has started.
    let mut device = sixhop_netns::wait_for("the TAP", sixhop_netns::PATIENCE, || {
        Ok(open(&home, Driver::Tap, &tap0()).ok())
    })?;
    let mut worker = Worker::new(&home, 0, &mut [&mut device])?;
    home.run("ip address add fd00::1/64 dev tap0 nodad")?;
    home.run("ip neighbor add fd00::2 lladdr 02:00:00:00:00:01 dev tap0")?;
    home.enter(|| UdpSocket::bind("[::]:0")?.send_to(b"even", "[fd00::2]:9"))??;
    let frame = worker.receive(1)?.remove(0);
    let words = frame[22..].as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let (udp, udp_length) = (17, 12);
    assert_eq!((words.sum::<u32>() + udp + udp_length) % 0xffff, 0, "an unfinished checksum");
    Ok(())
}

#[test]
fn a_user_gets_the_command_that_makes_a_tap_and_can_then_use_it() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let home = Namespace::new()?;
    let as_user = || without_privileges(&home, || Driver::Tap.open(&tap0()));
    let message = as_user()?.err().expect("it opened").to_string();
    assert!(message.contains("sudo ip tuntap add tap0 mode tap user"), "{message}");

    home.run(&format!("ip tuntap add tap0 mode tap user {}", rustix::process::geteuid().as_raw()))?;
    home.run("ip link set tap0 up")?;
    let mut device = as_user()??;
    wait_for_link(&mut *device, |link| link.up)?;
    let mut worker = Worker::new(&home, 0, &mut [&mut device])?;
    assert_carries(&mut worker, &Peer::on(&home, "tap0")?, &frames(0..3, 64))
}

#[test]
fn wrong_names_and_mtus_are_explained() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let home = Namespace::new()?;
    for (options, expected) in [
        (Options::new("lo"), "is not a TAP"),
        (Options::new("tap%d"), "not a valid device name"),
        (Options::new("a-name-that-is-too-long"), "not a valid device name"),
        (Options { mtu: Some(70000), ..tap0() }, "the largest here is 65521"),
    ] {
        let message = refusal(&home, Driver::Tap, &options)?;
        assert!(message.contains(expected), "{message}");
    }
    Ok(())
}

#[test]
fn the_link_is_followed_through_more_notifications_than_the_socket_holds() -> Result<()> {
    if !require(&[Need::Tap]) {
        return Ok(());
    }
    let home = Namespace::new()?;
    let mut device = open(&home, Driver::Tap, &tap0())?;
    let script = tempfile::NamedTempFile::new()?;
    let changes: String = (1300..=2300).map(|mtu| format!("link set tap0 mtu {mtu}\n")).collect();
    std::fs::write(&script, changes)?;
    home.run(&format!("ip -batch {}", script.path().display()))?;
    assert_eq!(device.link().mtu, 2300);
    let _change = home.spawn("ip link set tap0 down")?;
    wait_for_link(&mut *device, |link| !link.up)
}
