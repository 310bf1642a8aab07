//! memif with itself and with DPDK. These tests need no privileges.

mod mock;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop_drivers::memif::{Memif, Secret, Settings, Side, SocketAddress, Sockets};
use sixhop_drivers::{Device, Options, Poller, Pool};
use sixhop_netns::{Need, PATIENCE, Process, command, cores, require, wait_until};
use tempfile::tempdir;

use crate::rig::*;

/// An interface with an MTU of 9000, and its workers.
struct End {
    device: Memif,
    workers: Vec<Worker>,
}

impl End {
    fn on(sockets: &mut Sockets, settings: &Settings, workers: usize) -> Result<Self> {
        let options = Options { mtu: Some(9000), workers, ..Options::new("fast") };
        let mut device = sockets.open(&options, settings)?;
        let worker = |number| -> Result<Worker> {
            let (mut pool, poller) = (Pool::new()?, Poller::new()?);
            let ports = vec![device.port(number, &mut pool, &poller.waker())?];
            Ok(Worker { ports, pool, poller })
        };
        Ok(Self { workers: (0..workers).map(worker).collect::<Result<_>>()?, device })
    }

    fn new(socket: &Path, side: Side) -> Result<Self> {
        Self::on(&mut Sockets::default(), &Settings::new(socket, 0, side), 1)
    }

    fn is_up(&mut self) -> bool {
        self.device.link().up
    }
}

fn connect(ends: &mut [&mut End]) -> Result<()> {
    wait_until("the links", PATIENCE, || Ok(ends.iter_mut().fold(true, |all, it| it.is_up() & all)))
}

/// Every length of copy, and frames that take several buffers.
fn assorted() -> Vec<Vec<u8>> {
    let lengths = (54..140).chain([1514, 2047, 2048, 2049, 4096, 4097, 9014]);
    lengths.map(|length| frame(length, length.into())).collect()
}

fn assert_linked(near: &mut End, far: &mut End) -> Result<()> {
    let (near, far, frames) = (&mut near.workers[0], &mut far.workers[0], assorted());
    for (from, to) in [(0, 1), (1, 0)] {
        let ends = [&mut *near, &mut *far];
        assert_eq!(ends[from].transmit(&frames), 0);
        assert!(ends[to].receive(frames.len())? == frames, "other frames arrived than were sent");
    }
    Ok(())
}

#[test]
fn frames_cross_whole_until_the_indexes_have_wrapped() -> Result<()> {
    let directory = tempdir()?;
    let socket = directory.path().join("socket");
    let (mut server, mut client) =
        (End::new(&socket, Side::Server)?, End::new(&socket, Side::Client)?);
    assert_eq!(server.workers[0].transmit(&frames(0..3, 64)), 3, "it has no peer yet");
    connect(&mut [&mut server, &mut client])?;
    for _ in 0..700 {
        assert_linked(&mut server, &mut client)?;
    }
    // The last frame would need more slots than are left.
    let too_many = [frames(0..1022, 64), frames(0..1, 9014)].concat();
    for (from, to) in [(0, 1), (1, 0)] {
        let ends = [&mut server.workers[0], &mut client.workers[0]];
        assert_eq!(ends[from].transmit(&too_many), 1);
        assert!(ends[to].receive(1022)? == too_many[..1022]);
        assert_eq!(ends[from].transmit(&[frame(0, 9019)]), 1, "it is above the MTU");
    }
    assert_linked(&mut server, &mut client)?;
    server.workers.into_iter().chain(client.workers).for_each(Worker::finish);
    Ok(())
}

#[test]
fn a_sleeping_worker_is_woken_by_every_frame() -> Result<()> {
    let directory = tempdir()?;
    let socket = directory.path().join("socket");
    let (mut server, mut client) =
        (End::new(&socket, Side::Server)?, End::new(&socket, Side::Client)?);
    connect(&mut [&mut server, &mut client])?;
    let (server, client) = (&mut server.workers[0], &mut client.workers[0]);
    std::thread::scope(|scope| {
        let echo = scope.spawn(|| -> Result<()> {
            (0..300).try_for_each(|_| server.receive(1).map(|frames| _ = server.transmit(&frames)))
        });
        for number in 0..300 {
            std::thread::sleep(Duration::from_millis(2));
            client.transmit(&[frame(number, 64)]);
            assert_eq!(client.receive(1)?, [frame(number, 64)]);
        }
        echo.join().unwrap()
    })?;
    server.assert_sleeps();
    Ok(())
}

#[test]
fn every_worker_can_transmit_with_fewer_or_more_queues_than_workers() -> Result<()> {
    for (queues, server_workers) in [(1, 2), (2, 1), (3, 2)] {
        let directory = tempdir()?;
        let server = Settings::new(directory.path().join("socket"), 0, Side::Server);
        let client = Settings { side: Side::Client, queues, ..server.clone() };
        let mut server = End::on(&mut Sockets::default(), &server, server_workers)?;
        let mut client = End::on(&mut Sockets::default(), &client, 3)?;
        connect(&mut [&mut server, &mut client])?;
        assert_eq!(server.device.mode().queues, usize::from(queues));
        for (from, to) in [(0, 1), (1, 0)] {
            let ends = [&mut server.workers, &mut client.workers];
            for talker in 0..ends[from].len() {
                let ring = if talker < usize::from(queues) { talker } else { 0 };
                assert_eq!(ends[from][talker].transmit(&frames(0..50, 64)), 0);
                ends[from][0].housekeeping();
                let listener = ring % ends[to].len();
                assert_eq!(ends[to][listener].receive(50)?, frames(0..50, 64));
            }
        }
    }
    Ok(())
}

#[test]
fn either_side_may_come_late_leave_and_come_back() -> Result<()> {
    let directory = tempdir()?;
    let socket = directory.path().join("socket");
    for (stays, leaves) in [(Side::Client, Side::Server), (Side::Server, Side::Client)] {
        let mut patient = End::new(&socket, stays)?;
        for _ in 0..2 {
            wait_for_link(&mut patient.device, |link| !link.up)?;
            let mut visitor = End::new(&socket, leaves)?;
            connect(&mut [&mut patient, &mut visitor])?;
            assert_linked(&mut patient, &mut visitor)?;
        }
    }
    assert!(!socket.exists());
    Ok(())
}

#[test]
fn interfaces_share_a_socket_by_id_and_keep_their_secrets() -> Result<()> {
    let directory = tempdir()?;
    let mut sockets = Sockets::default();
    let mut end = |id, side, secret| {
        let settings = Settings::new(directory.path().join("socket"), id, side);
        End::on(&mut sockets, &Settings { secret: Secret::new(secret).unwrap(), ..settings }, 1)
    };
    let (mut open, mut locked) = (end(0, Side::Server, "")?, end(7, Side::Server, "sesame")?);
    assert!(end(7, Side::Server, "").is_err());
    let mut first = end(0, Side::Client, "")?;
    connect(&mut [&mut open, &mut first])?;
    for (id, secret) in [(7, ""), (7, "sesam"), (7, "sesame!"), (8, "sesame"), (0, "")] {
        let mut refused = end(id, Side::Client, secret)?;
        for _ in 0..20 {
            assert!(!refused.is_up() && !locked.is_up() && open.is_up(), "{id} {secret:?}");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    let mut second = end(7, Side::Client, "sesame")?;
    connect(&mut [&mut locked, &mut second])?;
    assert_linked(&mut open, &mut first)?;
    assert_linked(&mut locked, &mut second)
}

#[test]
fn only_a_dead_socket_is_replaced() -> Result<()> {
    let directory = tempdir()?;
    let path = directory.path().join("socket");
    let refusal = || End::new(&path, Side::Server).err().unwrap().to_string();
    std::fs::write(&path, "mine")?;
    assert!(refusal().contains("not a socket") && std::fs::read(&path)? == b"mine");
    std::fs::remove_file(&path)?;
    drop(std::os::unix::net::UnixListener::bind(&path)?);
    // A child of another test may hold that socket for a moment.
    let _live =
        sixhop_netns::wait_for("the path", PATIENCE, || Ok(End::new(&path, Side::Server).ok()))?;
    assert!(refusal().contains("in use"));
    Ok(())
}

/// Returns an abstract address that is as unique as the path of `directory`.
fn abstract_address(directory: &Path, name: &str) -> SocketAddress {
    SocketAddress::Abstract(directory.join(name).display().to_string())
}

#[test]
fn an_abstract_socket_connects_without_a_file() -> Result<()> {
    let directory = tempdir()?;
    let settings = |side| Settings::new(abstract_address(directory.path(), "socket"), 0, side);
    let end = |side| End::on(&mut Sockets::default(), &settings(side), 1);
    let (mut server, mut client) = (end(Side::Server)?, end(Side::Client)?);
    connect(&mut [&mut server, &mut client])?;
    assert_eq!(std::fs::read_dir(&directory)?.count(), 0);
    assert_linked(&mut server, &mut client)
}

#[test]
fn an_abstract_name_is_in_use_until_its_server_is_dropped() -> Result<()> {
    let directory = tempdir()?;
    let settings = Settings::new(abstract_address(directory.path(), "socket"), 0, Side::Server);
    let open = || End::on(&mut Sockets::default(), &settings, 1);
    let first = open()?;
    let message = open().err().unwrap().to_string();
    assert!(
        message.contains("in use") && message.contains(&settings.socket.to_string()),
        "{message}"
    );
    drop(first);
    // A child process of another test may hold the socket for a moment.
    wait_until("the name", PATIENCE, || Ok(open().is_ok()))
}

#[test]
fn frames_cross_dpdk_on_socket_files() -> Result<()> {
    assert_crosses_dpdk(|directory, name| directory.join(name).into())
}

#[test]
fn frames_cross_dpdk_on_abstract_sockets() -> Result<()> {
    assert_crosses_dpdk(abstract_address)
}

/// testpmd joins a server port and a client port, each with two queues.
fn assert_crosses_dpdk(address: fn(&Path, &str) -> SocketAddress) -> Result<()> {
    if !require(&[Need::Program("dpdk-testpmd")]) {
        return Ok(());
    }
    let directory = tempdir()?;
    let end = |name, side, queues| {
        let settings = Settings::new(address(directory.path(), name), 5, side);
        let settings = Settings { queues, secret: Secret::new("sesame").unwrap(), ..settings };
        End::on(&mut Sockets::default(), &settings, 2)
    };
    let mut ends = [end("0", Side::Client, 2)?, end("1", Side::Server, 1)?];
    let is_file = matches!(address(directory.path(), ""), SocketAddress::Path(_));
    // Abstract sockets are DPDK's default.
    let kind = if is_file { "socket-abstract=no," } else { "" };
    // The second time, both of our ends have just seen it killed.
    for _ in 0..2 {
        let mut testpmd = command("dpdk-testpmd");
        testpmd
            .env("RUNTIME_DIRECTORY", directory.path())
            .arg(format!("--lcores=(0,1)@{}", cores()[0]));
        testpmd.args("--no-huge -m256 --no-pci --no-shconf --no-telemetry".split(' '));
        for (port, role) in ["server", "client"].iter().enumerate() {
            let socket = directory.path().join(port.to_string());
            testpmd.arg(format!(
                "--vdev=net_memif{port},role={role},id=5,secret=sesame,{kind}socket={}",
                socket.display()
            ));
        }
        testpmd.args(
            "-- --rxq=2 --txq=2 --total-num-mbufs=4096 --no-flush-rx --stats-period=600".split(' '),
        );
        let testpmd = Process::spawn(&mut testpmd)?;
        let explain = |why| anyhow::anyhow!("{why}\n{}{}", testpmd.stdout(), testpmd.stderr());
        connect(&mut ends.each_mut()).map_err(explain)?;
        for (from, to, queue) in [(0, 1, 0), (1, 0, 0), (0, 1, 1), (1, 0, 1)] {
            let [from, to] = ends.get_disjoint_mut([from, to])?.map(|end| &mut end.workers[queue]);
            wait_until_forwarding(from, to).map_err(explain)?;
            let frames = assorted();
            assert_eq!(from.transmit(&frames), 0);
            assert!(to.receive_where(frames.len(), |frame| frame.len() != 1000)? == frames);
        }
        drop(testpmd);
        if is_file {
            std::fs::remove_file(directory.path().join("0"))?;
        }
        ends.iter_mut().try_for_each(|end| wait_for_link(&mut end.device, |link| !link.up))?;
    }
    Ok(())
}

/// Sends frames of 1000 bytes until one arrives.
fn wait_until_forwarding(from: &mut Worker, to: &mut Worker) -> Result<()> {
    let (mut arrived, deadline) = (Vec::new(), Instant::now() + PATIENCE);
    while to.ports[0].receive(&mut to.pool, &mut arrived) == 0 {
        ensure!(Instant::now() < deadline, "no frame came through");
        from.transmit(&[frame(0, 1000)]);
        std::thread::sleep(Duration::from_millis(100));
    }
    to.pool.give_all(&mut arrived);
    Ok(())
}
