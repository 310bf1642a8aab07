//! The AF_XDP driver, on veth pairs.

mod jumbo;
mod modes;
mod repair;
mod takeover;
mod vlan;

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

    /// Like `start`, with only the capabilities that the manual names. The verifier is then
    /// stricter, and the namespace's sysfs cannot be mounted.
    pub fn start_unprivileged(&self, options: Options) -> Result<(Box<dyn Device>, Worker)> {
        use rustix::thread::CapabilitySet as Set;
        let kept = Set::NET_ADMIN | Set::NET_RAW | Set::BPF | Set::IPC_LOCK;
        let (mut device, worker) = with_capabilities(&self.home, kept, || {
            let mut device = Driver::Xdp.open(&options)?;
            Worker::here(0, &mut [&mut device]).map(|worker| (device, worker))
        })??;
        wait_for_link(&mut *device, |link| link.up)?;
        Ok((device, worker))
    }

    /// Lets the peer's kernel send to fd00::1, which stands for the device under test.
    pub fn give_the_peer_a_route(&self) -> Result<()> {
        self.away.run("ip address replace fd00::2/64 dev eth0 nodad")?;
        self.away.run("ip neighbor replace fd00::1 lladdr 02:00:00:00:00:01 dev eth0").map(drop)
    }

    /// Makes the ports of `count` workers, and checks that each gets some of 200 flows, and that
    /// together they get all of them.
    pub fn assert_spreads_flows(&self, device: &mut Box<dyn Device>, count: usize) -> Result<()> {
        let workers = (0..count).map(|number| Worker::new(&self.home, number, &mut [device]));
        let mut workers = workers.collect::<Result<Vec<_>>>()?;
        self.give_the_peer_a_route()?;
        let socket = self.away.enter(|| UdpSocket::bind("[::]:0"))??;
        for port in 1..=200 {
            socket.send_to(b"a flow", ("fd00::1", port))?;
        }
        let (mut counts, mut batch) = (vec![0; count], Vec::new());
        wait_until("every flow", PATIENCE, || {
            for (worker, count) in workers.iter_mut().zip(&mut counts) {
                worker.ports[0].receive(&mut worker.pool, &mut batch);
                *count += batch.iter().filter(|frame| frame.ends_with(b"a flow")).count();
                worker.pool.give_all(&mut batch);
            }
            Ok(counts.iter().sum::<usize>() == 200)
        })?;
        assert!(!counts.contains(&0), "{counts:?}");
        workers.into_iter().for_each(Worker::finish);
        Ok(())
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
fn a_nic_without_zero_copy_runs_in_copy_mode_and_loses_no_buffer() -> Result<()> {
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
        cable.assert_spreads_flows(&mut device, 3)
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
fn a_missing_device_or_privilege_is_named_with_its_fix() -> Result<()> {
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
