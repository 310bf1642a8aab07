//! Frames cross between drivers of every kind without an allocation.

#![allow(unsafe_code)]
#![cfg(feature = "xdp")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop_drivers::memif::{Settings, Side, Sockets};
use sixhop_drivers::{BATCH, Device, Driver, Options, memory};
use sixhop_netns::{Need, PATIENCE, Veth, require};

use crate::rig::*;
use crate::xdp::Cable;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes every call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is passed on.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn frames_cross_between_all_drivers_without_allocating() -> Result<()> {
    if !require(&[Need::Xdp, Need::Tap]) {
        return Ok(());
    }
    stay_on_this_core()?;
    let Cable { home, away, peer: first_peer } = Cable::new(1)?;
    Veth::default().join((&home, "eth1"), (&away, "eth1"))?;
    let (end, mut wire) = memory::wired("memory", 1)?;
    let mut devices: [Box<dyn Device>; 4] = [
        open(&home, Driver::Xdp, &Options::new("eth0"))?,
        open(&home, Driver::Xdp, &Options::new("eth1"))?,
        open(&home, Driver::Tap, &Options::new("tap0"))?,
        Box::new(end),
    ];
    let mut worker = Worker::new(&home, 0, &mut devices.each_mut())?;
    let peers = [first_peer, Peer::on(&away, "eth1")?, Peer::on(&home, "tap0")?];
    let (sent, mut batch) = (frames(0..100, 1514), Vec::with_capacity(BATCH));

    for (from, to) in (0..4).flat_map(|from| (0..4).map(move |to| (from, to))) {
        match peers.get(from) {
            Some(peer) => peer.send(&sent)?,
            None => assert_eq!(wire.send_all(0, sent.iter().map(|frame| &frame[..])), 100),
        }
        let (before, deadline, mut moved) = (ALLOCATIONS.get(), Instant::now() + PATIENCE, 0);
        while moved < sent.len() {
            ensure!(Instant::now() < deadline, "{moved} frames went from {from} to {to}");
            worker.sleep(Instant::now() + Duration::from_millis(1));
            worker.ports[from].receive(&mut worker.pool, &mut batch);
            moved += batch.iter().filter(|frame| frame.len() == 1514).count();
            assert_eq!(worker.ports[to].transmit(&mut worker.pool, &mut batch), 0);
            worker.housekeeping();
        }
        assert_eq!(ALLOCATIONS.get(), before, "from {from} to {to}");
        let mut arrived = peers.get(to).map_or(Ok(Vec::new()), |peer| peer.receive(100))?;
        wire.receive(|frame| arrived.extend((frame.len() == 1514).then(|| frame.to_vec())));
        assert!(arrived == sent, "from {from} to {to}");
    }
    worker.finish();
    Ok(())
}

#[test]
fn frames_cross_memif_without_allocating() -> Result<()> {
    let (directory, poller) = (tempfile::tempdir()?, sixhop_drivers::Poller::new()?);
    let (mut pool, mut batch) = (sixhop_drivers::Pool::new()?, Vec::with_capacity(BATCH));
    let (mut devices, mut ports) = (Vec::new(), Vec::new());
    for side in [Side::Server, Side::Client] {
        let settings = Settings::new(directory.path().join("socket"), 0, side);
        let mut device = Sockets::default().open(&Options::new("fast"), &settings)?;
        ports.push(device.port(0, &mut pool, &poller.waker())?);
        devices.push(device);
    }
    sixhop_netns::wait_until("the link", PATIENCE, || {
        Ok(devices[0].link().up & devices[1].link().up)
    })?;
    batch.extend((0..BATCH).filter_map(|_| pool.take(1514)));
    let before = ALLOCATIONS.get();
    for turn in 0..100 {
        assert_eq!(ports[turn % 2].transmit(&mut pool, &mut batch), 0);
        assert_eq!(ports[1 - turn % 2].receive(&mut pool, &mut batch), BATCH);
    }
    assert_eq!(ALLOCATIONS.get(), before);
    Ok(())
}
