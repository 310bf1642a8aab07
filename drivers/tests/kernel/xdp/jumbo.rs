//! Frames that span several buffers, and changes of the MTU.

use anyhow::Result;
use sixhop_drivers::{Driver, Options, ReceiveFilter, XdpMode};

use super::{Cable, eth0, on_cable};
use crate::rig::*;

/// Runs a test on a cable whose far end has an MTU of 9000, if the kernel has multi-buffer frames.
/// On any other kernel, it checks that such an MTU is refused.
fn on_jumbo_cable(test: impl FnOnce(Cable) -> Result<()>) -> Result<()> {
    on_cable(1, |cable| {
        cable.away.run("ip link set eth0 mtu 9000")?;
        if kernel_is_at_least(6, 6) {
            return test(cable);
        }
        let message = refusal(&cable.home, Driver::Xdp, &jumbo())?;
        assert!(message.contains("the largest here is 3826") && message.contains("Linux 6.6"));
        Ok(())
    })
}

fn jumbo() -> Options {
    Options { mtu: Some(9000), ..eth0() }
}

#[test]
fn frames_of_every_length_up_to_the_mtu_cross_whole() -> Result<()> {
    [XdpMode::Copy, XdpMode::Generic].into_iter().try_for_each(|xdp_mode| {
        on_jumbo_cable(|cable| {
            let (mut device, mut worker) = cable.start(Options { xdp_mode, ..jumbo() })?;
            device.set_filter(&ReceiveFilter { vlans: vec![7], ..ReceiveFilter::default() })?;
            let lengths = [64, 3839, 3840, 3841, 7679, 7680, 7681, 9014].into_iter().cycle();
            let mut sent: Vec<_> = (0..100).zip(lengths).map(|(i, len)| frame(i, len)).collect();
            sent.push(tagged(7, frame(100, 9014)));
            // Several times round every ring, with batches that end in the middle of a frame.
            (0..15).try_for_each(|_| assert_carries(&mut worker, &cable.peer, &sent))?;
            assert_eq!(device.statistics(), Default::default());
            worker.finish();
            Ok(())
        })
    })
}

#[test]
fn closing_in_the_middle_of_a_frame_loses_no_buffer() -> Result<()> {
    on_jumbo_cable(|cable| {
        stay_on_this_core()?;
        let (_device, mut worker) = cable.start(jumbo())?;
        // Each takes three descriptors, so a batch of 64 ends after the first piece of one.
        cable.peer.send(&frames(0..30, 9014))?;
        worker.receive(1)?;
        worker.finish();
        Ok(())
    })
}

#[test]
fn a_worker_without_a_queue_transmits_jumbo_frames() -> Result<()> {
    on_jumbo_cable(|cable| {
        stay_on_this_core()?;
        let (mut device, mut owner) = cable.start(Options { workers: 2, ..jumbo() })?;
        let mut other = Worker::new(&cable.home, 1, &mut [&mut device])?;
        assert_eq!(other.transmit(&frames(0..20, 9014)), 0);
        owner.housekeeping();
        assert!(cable.peer.receive(20)? == frames(0..20, 9014));
        Ok(())
    })
}

#[test]
fn an_mtu_that_is_raised_while_running_is_carried_at_once() -> Result<()> {
    on_jumbo_cable(|cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        cable.home.run("ip link set eth0 mtu 9000")?;
        wait_for_link(&mut *device, |link| link.mtu == 9000)?;
        assert!(!device.needs_repair());
        assert_carries(&mut worker, &cable.peer, &frames(0..20, 9014))
    })
}

#[test]
fn an_mtu_past_the_limit_is_refused_with_the_largest_one() -> Result<()> {
    on_jumbo_cable(|cable| {
        let message = refusal(&cable.home, Driver::Xdp, &Options { mtu: Some(20000), ..eth0() })?;
        assert!(message.contains("the largest here is 16384"), "{message}");
        Ok(())
    })
}

#[test]
fn an_mtu_that_is_raised_past_the_limit_causes_a_warning_until_it_is_lowered() -> Result<()> {
    on_jumbo_cable(|cable| {
        let (mut device, _worker) = cable.start(eth0())?;
        cable.home.run("ip link set eth0 mtu 20000")?;
        wait_for_link(&mut *device, |link| (link.mtu, link.device_mtu) == (16384, 20000))?;
        assert!(warns_of(&*device, "frames above 16384 are dropped"));
        cable.home.run("ip link set eth0 mtu 9000")?;
        wait_for_link(&mut *device, |link| link.mtu == 9000)?;
        assert!(!warns_of(&*device, "are dropped"));
        Ok(())
    })
}
