use anyhow::Result;
use sixhop_drivers::{Device, Poller, Pool, memory};

use crate::rig::*;

fn worker_on(end: &mut memory::End, number: usize) -> Result<Worker> {
    let (mut pool, poller) = (Pool::new()?, Poller::new()?);
    Ok(Worker { ports: vec![end.port(number, &mut pool, &poller.waker())?], pool, poller })
}

#[test]
fn one_sleeping_worker_receives_from_both_of_its_peers_workers() -> Result<()> {
    let (mut near, mut far) = memory::link("lan", [1, 2])?;
    let mut receiver = worker_on(&mut near, 0)?;
    for number in 0..2 {
        let mut sender = worker_on(&mut far, number)?;
        receiver.assert_sleeps();
        let sending = std::thread::spawn(move || sender.transmit(&frames(0..100, 64)));
        assert_eq!(receiver.receive(100)?, frames(0..100, 64));
        assert_eq!(sending.join().unwrap(), 0);
    }
    receiver.finish();
    Ok(())
}

#[test]
fn a_full_queue_drops_the_tail_and_a_dead_link_everything() -> Result<()> {
    let (mut end, mut wire) = memory::wired("lan", 1)?;
    let mut worker = worker_on(&mut end, 0)?;
    let dropped = worker.transmit(&frames(0..1000, 1514)) as u16;
    let mut arrived = Vec::new();
    wire.receive(|frame| arrived.push(frame.to_vec()));
    assert!(dropped > 0 && arrived == frames(0..1000 - dropped, 1514));

    wire.control().set_mtu(1280);
    assert_eq!(worker.transmit(&[frame(0, 1299), frame(1, 1298)]), 1);
    let control = wire.control();
    std::thread::spawn(move || control.set_up(false));
    wait_for_link(&mut end, |link| !link.up && link.mtu == 1280)?;
    assert_eq!(worker.transmit(&frames(0..3, 64)), 3);
    worker.finish();
    Ok(())
}
