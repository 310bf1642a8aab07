use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_drivers::{Device, Driver, Options, ReceiveFilter};
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, require, wait_until};

use crate::rig::*;

/// A veth pair that is eth0 at both ends.
pub struct Cable {
    pub home: Namespace,
    pub away: Namespace,
    pub peer: Peer,
}

impl Cable {
    pub fn new(queues: usize) -> Result<Self> {
        let (home, away) = (Namespace::new()?, Namespace::new()?);
        Veth { queues }.join((&home, "eth0"), (&away, "eth0"))?;
        Ok(Self { peer: Peer::on(&away, "eth0")?, home, away })
    }

    pub fn start(&self, options: Options) -> Result<(Box<dyn Device>, Worker)> {
        let mut device = open(&self.home, Driver::Xdp, &options)?;
        let worker = Worker::new(&self.home, 0, &mut [&mut device])?;
        Ok((device, worker))
    }
}

pub fn eth0() -> Options {
    Options::new("eth0")
}

/// Runs a test on a cable with this many queues, if the machine allows it.
pub fn on_cable(queues: usize, test: impl FnOnce(Cable) -> Result<()>) -> Result<()> {
    if require(&[Need::Xdp]) { test(Cable::new(queues)?) } else { Ok(()) }
}

#[test]
fn a_card_without_zero_copy_runs_in_copy_mode_and_loses_no_buffer() -> Result<()> {
    on_cable(1, |cable| {
        let (device, mut worker) = cable.start(eth0())?;
        assert_eq!(device.mode().to_string(), "native XDP, copy, 1 queue");
        // Several times round every ring, in bursts of more than one wake-up may send.
        for round in 0..30 {
            assert_carries(&mut worker, &cable.peer, &frames(0..200, 64 + 50 * round))?;
        }
        assert_eq!(worker.transmit(&[Vec::new(), frame(0, 3000)]), 2);
        worker.assert_sleeps();
        worker.finish();
        Ok(())
    })
}

#[test]
fn a_device_without_native_xdp_runs_it_generically() -> Result<()> {
    on_cable(1, |cable| {
        cable.home.run("ip link add br0 address 02:00:00:00:00:01 up type bridge")?;
        cable.home.run("ip link set eth0 master br0")?;
        let (device, mut worker) = cable.start(Options::new("br0"))?;
        assert_eq!(device.mode().native, Some(false));
        // The bridge drops what is not well-formed IPv6 if it is set up to filter.
        let mut sent = frame(0, 64);
        sent[18..21].copy_from_slice(&[0, 10, 59]);
        cable.peer.send(&[sent.clone()])?;
        assert_eq!(worker.receive(1)?, [sent]);
        Ok(())
    })
}

#[test]
fn busy_polling_carries_frames() -> Result<()> {
    on_cable(1, |cable| {
        let (_device, mut worker) = cable.start(Options { busy_poll: true, ..eth0() })?;
        assert_carries(&mut worker, &cable.peer, &frames(0..200, 64))
    })
}

#[test]
fn every_queue_is_served_by_fewer_workers() -> Result<()> {
    on_cable(4, |cable| {
        let mut device = open(&cable.home, Driver::Xdp, &Options { workers: 3, ..eth0() })?;
        assert!(device.mode().queues == 4 && device.unfinished_checksums());
        let workers = (0..3).map(|number| Worker::new(&cable.home, number, &mut [&mut device]));
        let mut workers = workers.collect::<Result<Vec<_>>>()?;
        cable.away.run("ip address add fd00::2/64 dev eth0 nodad")?;
        cable.away.run("ip neighbor add fd00::1 lladdr 02:00:00:00:00:01 dev eth0")?;
        let socket = cable.away.enter(|| UdpSocket::bind("[::]:0"))??;
        for port in 1..=200 {
            socket.send_to(b"a flow", ("fd00::1", port))?;
        }
        let (mut counts, mut batch) = ([0; 3], Vec::new());
        wait_until("every flow", PATIENCE, || {
            for (worker, count) in workers.iter_mut().zip(&mut counts) {
                worker.ports[0].receive(&mut worker.pool, &mut batch);
                *count += batch.iter().filter(|frame| frame.ends_with(b"a flow")).count();
                worker.pool.give_all(&mut batch);
            }
            Ok(counts.iter().sum::<usize>() == 200)
        })?;
        assert!(!counts.contains(&0), "{counts:?}");
        Ok(())
    })
}

#[test]
fn a_worker_without_a_queue_transmits_in_order_through_another() -> Result<()> {
    on_cable(1, |cable| {
        stay_on_this_core()?;
        let (mut device, mut owner) = cable.start(Options { workers: 2, ..eth0() })?;
        let mut other = Worker::new(&cable.home, 1, &mut [&mut device])?;
        let handing = std::thread::spawn(move || other.transmit(&frames(0..50, 1514)));
        let deadline = Instant::now() + PATIENCE;
        owner.sleep(deadline);
        assert!(Instant::now() < deadline, "the owner was not woken");
        assert_eq!(handing.join().unwrap(), 0);
        owner.housekeeping();
        assert!(cable.peer.receive(50)? == frames(0..50, 1514));
        owner.finish();
        Ok(())
    })
}

#[test]
fn tagged_frames_and_ipv4_are_left_to_the_kernel() -> Result<()> {
    on_cable(1, |cable| {
        stay_on_this_core()?;
        let (_device, mut worker) = cable.start(eth0())?;
        let kernel = Peer::on(&cable.home, "eth0")?;
        let (mut tagged, mut ipv4) = (frame(1, 64), frame(2, 64));
        tagged.splice(12..12, [0x81, 0, 0, 7]);
        ipv4[12..14].copy_from_slice(&[8, 0]);
        cable.peer.send(&[tagged, ipv4.clone(), frame(3, 64)])?;
        assert_eq!(worker.receive(1)?, [frame(3, 64)]);
        // The kernel shows a packet socket the frame without its tag.
        assert_eq!(kernel.receive(2)?, [frame(1, 64), ipv4]);
        Ok(())
    })
}

#[test]
fn groups_and_a_foreign_address_enter_the_filter_and_leave_it() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, worker) = cable.start(eth0())?;
        let groups = || cable.home.run("ip maddress show dev eth0");
        let details = || cable.home.run("ip -details link show eth0");
        let multicast = vec![[0x33, 0x33, 0xff, 0, 0, 7]];
        let unicast = vec![[2, 0, 0, 0, 0, 9]];
        device.set_filter(&ReceiveFilter { unicast, multicast, ..ReceiveFilter::default() })?;
        assert!(groups()?.contains("33:33:ff:00:00:07"));
        // A veth has no unicast filter, so the kernel makes it promiscuous instead.
        assert!(details()?.contains("promiscuity 1"));

        device.set_filter(&ReceiveFilter { all_multicast: true, ..ReceiveFilter::default() })?;
        assert!(!groups()?.contains("33:33:ff:00:00:07"));
        assert!(details()?.contains("promiscuity 0") && details()?.contains("allmulti 1"));
        drop((worker, device));
        wait_until("the filter's end", PATIENCE, || Ok(details()?.contains("allmulti 0")))
    })
}

#[test]
fn an_mtu_past_a_frame_is_refused_at_the_start_and_survived_later() -> Result<()> {
    on_cable(1, |cable| {
        let message = refusal(&cable.home, Driver::Xdp, &Options { mtu: Some(9000), ..eth0() })?;
        assert!(message.contains("the largest here is 3822"), "{message}");

        cable.away.run("ip link set eth0 mtu 3000")?;
        let (mut device, mut worker) = cable.start(Options { mtu: Some(3000), ..eth0() })?;
        assert_carries(&mut worker, &cable.peer, &frames(0..3, 3014))?;
        drop((worker, device));

        (device, worker) = cable.start(eth0())?;
        cable.home.run("ip link set eth0 mtu 3000")?;
        wait_for_link(&mut *device, |link| (link.mtu, link.device_mtu) == (1774, 3000))?;
        cable.peer.send(&[frame(0, 1793)])?;
        assert_carries(&mut worker, &cable.peer, &frames(0..3, 1792))?;
        assert_eq!(device.statistics().receive_dropped, 1);
        Ok(())
    })
}

#[test]
fn a_link_that_fails_costs_only_its_frames() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        for side in [&cable.away, &cable.home] {
            side.run("ip link set eth0 down")?;
            wait_for_link(&mut *device, |link| !link.up)?;
            let dropped: usize = (0..50).map(|_| worker.transmit(&frames(0..64, 100))).sum();
            // What was on the ring before the kernel said that the device is down stays there.
            assert!(dropped >= 49 * 64, "{dropped}");
            worker.assert_sleeps();
            side.run("ip link set eth0 up")?;
            wait_for_link(&mut *device, |link| link.up)?;
            worker.housekeeping();
            let peer = Peer::on(&cable.away, "eth0")?;
            wait_until("the peer's queue", PATIENCE, || {
                Ok(cable.away.run("ip link show eth0")?.contains("state UP"))
            })?;
            assert_carries(&mut worker, &peer, &frames(0..10, 64))?;
        }
        cable.home.run("ip link set eth0 address 02:00:00:00:00:42")?;
        wait_for_link(&mut *device, |link| link.mac == Some([2, 0, 0, 0, 0, 0x42]))?;
        cable.home.run("ip link del eth0")?;
        wait_for_link(&mut *device, |link| !link.present)?;
        worker.transmit(&frames(0..5, 64));
        worker.assert_sleeps();
        worker.finish();
        Ok(())
    })
}

#[test]
fn a_worker_that_held_every_frame_receives_again() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        let mut hoard: Vec<_> = std::iter::from_fn(|| worker.pool.take(0)).collect();
        let mut batch = Vec::new();
        wait_until("drops", PATIENCE, || {
            cable.peer.send(&frames(0..64, 64))?;
            worker.ports[0].receive(&mut worker.pool, &mut batch);
            hoard.append(&mut batch);
            Ok(worker.ports[0].held() == 0 && device.statistics().receive_dropped > 0)
        })?;
        let start = Instant::now();
        worker.sleep(start + PATIENCE);
        assert!(start.elapsed() < PATIENCE - Duration::from_secs(1), "it slept without buffers");
        worker.pool.give_all(&mut hoard);
        worker.housekeeping();
        cable.peer.send(&[frame(7, 100)])?;
        worker.receive_where(1, |received| received == frame(7, 100))?;
        worker.finish();
        Ok(())
    })
}

#[test]
fn a_missing_device_or_privilege_is_named_with_its_cure() -> Result<()> {
    on_cable(1, |cable| {
        let missing = refusal(&cable.home, Driver::Xdp, &Options::new("eth9"))?;
        assert!(missing.contains("sudo ip link add eth9"), "{missing}");
        assert!(
            refusal(&cable.home, Driver::Xdp, &Options::new("lo"))?.contains("not an Ethernet")
        );
        let denied = without_privileges(&cable.home, || Driver::Xdp.open(&eth0()).err())?;
        let denied = denied.expect("it opened").to_string();
        assert!(denied.contains("sudo setcap cap_net_admin,cap_net_raw,cap_bpf"), "{denied}");
        Ok(())
    })
}
