//! Noticing that a device has changed or loses traffic, and repairing it.

use anyhow::Result;
use sixhop_drivers::{Device, Driver, Options, ReceiveFilter};
use sixhop_netns::{Need, PATIENCE, require, wait_until};

use super::{Cable, eth0, on_cable};
use crate::rig::*;

/// Runs a test on a cable that can have four queues, of which it uses one.
fn with_spare_queues(test: impl FnOnce(Cable) -> Result<()>) -> Result<()> {
    if !require(&[Need::Program("ethtool")]) {
        return Ok(());
    }
    on_cable(4, |cable| {
        cable.away.run("ethtool -L eth0 rx 1 tx 1")?;
        cable.home.run("ethtool -L eth0 rx 1 tx 1")?;
        test(cable)
    })
}

/// Reads the link as the management thread does, until `holds` is true.
fn watch(device: &mut dyn Device, mut holds: impl FnMut(&mut dyn Device) -> bool) -> Result<()> {
    wait_until("the device to notice", PATIENCE, || {
        device.link();
        Ok(holds(device))
    })
}

#[test]
fn queues_that_are_added_while_running_are_served_after_a_repair() -> Result<()> {
    with_spare_queues(|cable| {
        let (mut device, worker) = cable.start(eth0())?;
        assert!(device.mode().queues == 1 && !device.needs_repair());
        cable.home.run("ethtool -L eth0 rx 4 tx 4")?;
        cable.away.run("ethtool -L eth0 rx 4 tx 4")?;
        watch(&mut *device, |device| device.needs_repair())?;
        worker.finish();
        cable.home.enter(|| device.repair())??;
        assert!(device.mode().queues == 4 && !device.needs_repair());
        cable.assert_spreads_flows(&mut device, 1)
    })
}

#[test]
fn a_repair_keeps_the_filter_and_leaves_the_kernels_ipv6_off() -> Result<()> {
    with_spare_queues(|cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        let multicast = vec![[0x33, 0x33, 0xff, 0, 0, 7]];
        device.set_filter(&ReceiveFilter { multicast, vlans: vec![7], ..Default::default() })?;
        worker.finish();
        cable.home.enter(|| device.repair())??;
        assert_eq!(cable.home.sysctl("net.ipv6.conf.eth0.disable_ipv6")?, "1");
        assert!(cable.home.run("ip maddress show dev eth0")?.contains("33:33:ff:00:00:07"));
        worker = Worker::new(&cable.home, 0, &mut [&mut device])?;
        assert_carries(&mut worker, &cable.peer, &[frame(1, 64), tagged(7, frame(2, 64))])
    })
}

#[test]
fn a_failed_repair_shows_the_link_as_down_until_a_later_one_succeeds() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, worker) = cable.start(eth0())?;
        worker.finish();
        cable.home.enter(|| device.repair())??;
        let mut pool = sixhop_drivers::Pool::for_worker(0, [&*device])?;
        let waker = sixhop_drivers::Poller::new()?.waker();
        // The device cannot be found from the namespace of this thread.
        let elsewhere = sixhop_netns::Namespace::new()?;
        assert!(elsewhere.enter(|| device.port(0, &mut pool, &waker).is_err())?);
        assert!(!device.link().up && !device.needs_repair());
        watch(&mut *device, |device| device.needs_repair())?;
        cable.home.enter(|| device.repair())??;
        let mut worker = Worker::new(&cable.home, 0, &mut [&mut device])?;
        wait_for_link(&mut *device, |link| link.up)?;
        assert_carries(&mut worker, &cable.peer, &frames(0..10, 64))
    })
}

#[test]
fn only_the_queues_in_use_are_bound_on_a_driver_without_channels() -> Result<()> {
    on_cable(1, |cable| {
        let _owner =
            open(&cable.home, Driver::Tap, &Options { workers: 2, ..Options::new("tap0") })?;
        for start in [Cable::start, Cable::start_unprivileged] {
            let (device, worker) = start(&cable, Options::new("tap0"))?;
            assert_eq!(device.mode().queues, 2);
            worker.finish();
        }
        Ok(())
    })
}

#[test]
fn vlan_stripping_that_is_turned_on_again_is_turned_off_with_a_warning() -> Result<()> {
    with_spare_queues(|cable| {
        let (mut device, _worker) = cable.start(eth0())?;
        cable.home.run("ethtool -K eth0 rxvlan on")?;
        watch(&mut *device, |device| warns_of(device, "rx-vlan-hw-parse had been turned on"))?;
        assert!(cable.home.run("ethtool -k eth0")?.contains("rx-vlan-offload: off"));
        Ok(())
    })
}

#[test]
fn frames_that_a_full_socket_drops_cause_a_warning() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, _worker) = cable.start(eth0())?;
        cable.peer.send(&frames(0..1500, 64))?;
        watch(&mut *device, |device| warns_of(device, "a socket had no room"))?;
        assert!(device.statistics().receive_dropped > 0 && !device.needs_repair());
        Ok(())
    })
}

#[test]
fn a_frame_that_ends_at_a_buffer_boundary_before_its_packet_causes_a_warning() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        let [mut whole, mut cut_short] = [frame(1, 1024), frame(2, 1024)];
        whole[18..20].copy_from_slice(&(1024u16 - 54).to_be_bytes());
        cut_short[18..20].copy_from_slice(&1460u16.to_be_bytes());
        cable.peer.send(&[whole, cut_short])?;
        worker.receive(2)?;
        watch(&mut *device, |device| warns_of(device, "1 frames arrived cut short"))
    })
}
