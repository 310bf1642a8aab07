//! Choosing a mode, explaining the choice, and devices that need packet sockets.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use anyhow::Result;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use sixhop_drivers::{Driver, Options, XdpMode};
use sixhop_netns::{Namespace, Need, PATIENCE, require};

use super::{Cable, eth0, on_cable};
use crate::rig::*;

fn bridged(cable: &Cable) -> Result<Options> {
    add_bridge(&cable.home, &["eth0"])?;
    cable.home.run("ip link set br0 address 02:00:00:00:00:01")?;
    Ok(Options::new("br0"))
}

#[test]
fn a_named_mode_is_the_one_that_runs() -> Result<()> {
    on_cable(1, |cable| {
        for (xdp_mode, mode) in [
            (XdpMode::Copy, "native XDP, copy, 1 queue"),
            (XdpMode::Generic, "generic XDP, copy, 1 queue, packet sockets"),
        ] {
            let (device, mut worker) = cable.start(Options { xdp_mode, ..eth0() })?;
            assert_eq!((device.mode().to_string(), device.warnings()), (mode.into(), vec![]));
            assert_carries(&mut worker, &cable.peer, &frames(0..200, 1514))?;
            worker.assert_sleeps();
            worker.finish();
        }
        Ok(())
    })
}

#[test]
fn a_named_mode_that_is_not_available_is_an_error_with_the_kernels_reason() -> Result<()> {
    on_cable(1, |cable| {
        let zero_copy = Options { xdp_mode: XdpMode::ZeroCopy, ..eth0() };
        let message = refusal(&cable.home, Driver::Xdp, &zero_copy)?;
        assert!(message.contains("zero-copy is not available (the veth driver"), "{message}");
        assert!(!cable.home.run("ip link show eth0")?.contains("xdp"));

        let native = Options { xdp_mode: XdpMode::Copy, ..bridged(&cable)? };
        let message = refusal(&cable.home, Driver::Xdp, &native)?;
        assert!(message.to_lowercase().contains("driver does not support xdp"), "{message}");
        Ok(())
    })
}

#[test]
fn a_refusal_of_native_xdp_is_reported_with_its_reason_and_fix() -> Result<()> {
    if !require(&[Need::Program("ethtool")]) {
        return Ok(());
    }
    on_cable(2, |cable| {
        cable.home.run("ethtool -L eth0 rx 1")?;
        let (device, mut worker) = cable.start(eth0())?;
        assert_eq!(device.mode().native, Some(false));
        assert!(warns_of(&*device, "rx queues not less than peer tx queues"));
        assert!(warns_of(&*device, "the same number of queues with `ethtool -L`"));
        assert_carries(&mut worker, &cable.peer, &frames(0..10, 64))
    })
}

#[test]
fn a_bridge_delivers_each_flow_to_one_of_the_workers() -> Result<()> {
    on_cable(1, |cable| {
        let options = Options { workers: 2, ..bridged(&cable)? };
        let mut device = open(&cable.home, Driver::Xdp, &options)?;
        cable.assert_spreads_flows(&mut device, 2)
    })
}

#[test]
fn merged_udp_is_split_into_the_datagrams_that_were_sent() -> Result<()> {
    if !kernel_is_at_least(6, 2) {
        return Ok(());
    }
    on_cable(1, |cable| {
        let (_device, mut worker) = cable.start(bridged(&cable)?)?;
        cable.give_the_peer_a_route()?;
        let socket = cable.away.enter(|| UdpSocket::bind("[::]:0"))??;
        set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, 1000)?;
        let data = Vec::from_iter((0..60_500).map(|i| (i % 251) as u8));
        (0..2).try_for_each(|_| socket.send_to(&data, "[fd00::1]:7").map(drop))?;
        let received = worker.receive_where(2 * 61, |frame| frame[20] == 17)?;
        assert!(received.iter().map(|it| &it[62..]).eq(data.chunks(1000).chain(data.chunks(1000))));
        worker.finish();
        Ok(())
    })
}

/// The worker forwards the frames of a sender that has TSO on to a TAP, behind which Linux receives.
#[test]
fn merged_tcp_arrives_as_segments_that_linux_accepts() -> Result<()> {
    on_cable(1, |cable| {
        let receiver = Namespace::new()?;
        let mut tap = open(&receiver, Driver::Tap, &Options::new("tap0"))?;
        receiver.run("ip link set tap0 address 02:00:00:00:00:01")?;
        receiver.run("ip address add fd00::1/64 dev tap0 nodad")?;
        cable.give_the_peer_a_route()?;
        let mut device =
            open(&cable.home, Driver::Xdp, &Options { xdp_mode: XdpMode::Generic, ..eth0() })?;
        let mut worker = Worker::new(&cable.home, 0, &mut [&mut device, &mut tap])?;

        let listener = receiver.enter(|| TcpListener::bind("[::]:7"))??;
        set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
        let data = Vec::from_iter((0..1_000_000).map(|i| (i % 251) as u8));
        let mut batch = Vec::new();
        let received = std::thread::scope(|scope| {
            scope.spawn(|| {
                cable.away.enter(|| {
                    let mut stream = TcpStream::connect_timeout(&"[fd00::1]:7".parse()?, PATIENCE)?;
                    stream.set_write_timeout(Some(PATIENCE))?;
                    anyhow::Ok(stream.write_all(&data)?)
                })
            });
            let reading = scope.spawn(|| {
                let mut received = Vec::new();
                listener.accept()?.0.read_to_end(&mut received).map(|_| received)
            });
            while !reading.is_finished() {
                for (from, to) in [(0, 1), (1, 0)] {
                    worker.ports[from].receive(&mut worker.pool, &mut batch);
                    assert!(batch.iter().all(|frame| frame.len() <= 1514));
                    batch.iter_mut().filter(|_| from == 0).for_each(|it| finish_tcp_checksum(it));
                    worker.ports[to].transmit(&mut worker.pool, &mut batch);
                }
                worker.housekeeping();
                worker.sleep(std::time::Instant::now() + PATIENCE / 1000);
            }
            reading.join().unwrap()
        })?;
        assert!(received == data);
        let sent: usize = cable
            .away
            .run("cat /proc/net/dev")?
            .lines()
            .find_map(|line| {
                line.trim().strip_prefix("eth0:")?.split_whitespace().nth(9)?.parse().ok()
            })
            .unwrap();
        assert!(sent < data.len() / 1500, "the sender did not merge: {sent} frames");
        Ok(())
    })
}

/// Completes the checksum of a TCP segment, which holds the sum of the pseudo-header.
fn finish_tcp_checksum(frame: &mut [u8]) {
    if frame[20] == 6 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum = frame[54..].chunks(2).map(word).sum::<u32>() % 0xffff;
        frame[70..72].copy_from_slice(&(!(sum as u16)).to_be_bytes());
    }
}
