//! A mock peer that violates the protocol. It shares no code with the driver.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{self, MemfdFlags, OFlags};
use rustix::net::{self, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SocketAddrUnix};

use super::*;

const REGION: u32 = 1 << 16;
/// Where the rings are, each with 8 slots.
const TO_SERVER: u32 = 0;
const TO_CLIENT: u32 = 256;
const HEAD: u32 = 6;
const TAIL: u32 = 64;

struct Mock {
    socket: OwnedFd,
    region: File,
    interrupt: OwnedFd,
}

fn new_socket() -> Result<OwnedFd> {
    let (family, kind) = (net::AddressFamily::UNIX, net::SocketType::SEQPACKET);
    Ok(net::socket_with(family, kind, net::SocketFlags::CLOEXEC, None)?)
}

impl Mock {
    fn new(socket: OwnedFd) -> Result<Self> {
        let region = fs::memfd_create("mock", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        let mock =
            Self { socket, region: region.into(), interrupt: eventfd(0, EventfdFlags::CLOEXEC)? };
        mock.region.set_len(REGION.into())?;
        [TO_SERVER, TO_CLIENT]
            .iter()
            .for_each(|&ring| mock.write(ring, &0x03e3_1f20_u32.to_ne_bytes()));
        Ok(mock)
    }

    fn connect_to(path: &Path) -> Result<Self> {
        let mock = Self::new(new_socket()?)?;
        net::connect(&mock.socket, &SocketAddrUnix::new(path)?)?;
        Ok(mock)
    }

    fn send(&self, kind: u16, fields: &[&[u8]], file: Option<BorrowedFd>) {
        self.send_files(kind, fields, file.as_slice());
    }

    fn send_files(&self, kind: u16, fields: &[&[u8]], files: &[BorrowedFd]) {
        let mut bytes = [&kind.to_ne_bytes()[..], &fields.concat()].concat();
        bytes.resize(128, 0);
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(16))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(files));
        net::sendmsg(&self.socket, &[IoSlice::new(&bytes)], &mut control, net::SendFlags::NOSIGNAL)
            .unwrap();
    }

    fn init(&self) -> &Self {
        self.send(3, &[&0x0200_u16.to_ne_bytes()], None);
        self
    }

    fn add_region(&self, bytes: u64, file: impl AsFd) -> &Self {
        self.send(4, &[&[0; 2], &bytes.to_ne_bytes()], Some(file.as_fd()));
        self
    }

    fn begin(&self) -> &Self {
        self.init().add_region(REGION.into(), &self.region)
    }

    fn add_ring(&self, to_server: u16, offset: u32, log2_slots: u8) -> &Self {
        let fields = [&to_server.to_ne_bytes()[..], &[0; 4], &offset.to_ne_bytes(), &[log2_slots]];
        self.send(5, &fields, Some(self.interrupt.as_fd()));
        self
    }

    fn finish(&self) {
        self.add_ring(0, TO_CLIENT, 3).send(6, &[], None);
    }

    fn connected(path: &Path, server: &mut End) -> Result<Self> {
        let mock = Self::connect_to(path)?;
        mock.begin().add_ring(1, TO_SERVER, 3).finish();
        wait_for_link(&mut server.device, |link| link.up)?;
        Ok(mock)
    }

    fn write(&self, offset: u32, bytes: &[u8]) {
        self.region.write_all_at(bytes, offset.into()).unwrap();
    }

    /// Fills in a descriptor, and moves the ring's head past it.
    fn post(&self, ring: u32, slot: u16, [flags, region]: [u16; 2], length: u32, offset: u32) {
        let fields = [
            &flags.to_ne_bytes()[..],
            &region.to_ne_bytes(),
            &length.to_ne_bytes(),
            &offset.to_ne_bytes(),
        ];
        self.write(ring + 128 + 16 * u32::from(slot % 8), &fields.concat());
        self.write(ring + HEAD, &(slot + 1).to_ne_bytes());
    }

    /// Runs the other end until a message of this type arrives. Returns its fields and its file.
    fn wait_for(&self, kind: u16, end: &mut End) -> Result<([u8; 126], Option<OwnedFd>)> {
        sixhop_netns::wait_for("a message", PATIENCE, || {
            work(end);
            end.is_up();
            let (mut head, mut fields) = ([0; 2], [0; 126]);
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = net::RecvAncillaryBuffer::new(&mut space);
            let mut parts = [IoSliceMut::new(&mut head), IoSliceMut::new(&mut fields)];
            let _ = net::recvmsg(&self.socket, &mut parts, &mut control, RecvFlags::DONTWAIT);
            let file = control.drain().find_map(|item| match item {
                net::RecvAncillaryMessage::ScmRights(mut files) => files.next(),
                _ => None,
            });
            Ok((head == kind.to_ne_bytes()).then_some((fields, file)))
        })
    }

    fn assert_disconnected(&self, end: &mut End, reason: &str) -> Result<()> {
        let said = String::from_utf8_lossy(&self.wait_for(8, end)?.0).into_owned();
        assert!(said.contains(reason) && !end.is_up(), "{said:?} is not {reason:?}");
        Ok(())
    }
}

/// Uses both rings once.
fn work(end: &mut End) {
    let (worker, mut batch) = (&mut end.workers[0], Vec::new());
    worker.ports[0].receive(&mut worker.pool, &mut batch);
    worker.pool.give_all(&mut batch);
    worker.transmit(&[frame(0, 64)]);
}

fn assert_still_serves(path: &Path, server: &mut End) -> Result<()> {
    let mut client = End::new(path, Side::Client)?;
    connect(&mut [server, &mut client])?;
    assert_linked(server, &mut client)
}

/// Returns a memfd of 2 MiB in huge pages. None has to be reserved until the file is mapped.
fn huge_pages(can_be_sealed: bool) -> OwnedFd {
    let mut flags = MemfdFlags::CLOEXEC | MemfdFlags::HUGETLB;
    flags.set(MemfdFlags::ALLOW_SEALING, can_be_sealed);
    let file = fs::memfd_create("mock", flags).unwrap();
    fs::ftruncate(&file, 2 << 20).unwrap();
    file
}

type Violation = (&'static str, fn(&Mock));

#[test]
fn a_client_with_an_invalid_handshake_is_told_the_reason() -> Result<()> {
    let directory = tempdir()?;
    let path = directory.path().join("socket");
    let mut server = End::new(&path, Side::Server)?;
    let violations: [Violation; 15] = [
        ("not memif", |mock| mock.send(99, &[], None)),
        ("version 2.0", |mock| mock.send(3, &[&[1, 1]], None)),
        ("unexpected message", |mock| mock.send(6, &[], None)),
        ("unexpected message", |mock| mock.init().send(4, &[], None)),
        ("larger than its file", |mock| _ = mock.init().add_region(1 << 20, &mock.region)),
        ("4 GiB", |mock| _ = mock.init().add_region(u64::MAX, &mock.region)),
        ("sealed", |mock| {
            let shrinkable = File::from(fs::memfd_create("mock", MemfdFlags::CLOEXEC).unwrap());
            shrinkable.set_len(4096).unwrap();
            mock.init().add_region(4096, shrinkable);
        }),
        // VPP's default client, whose huge pages cannot be sealed, and one whose pages can.
        ("no-zero-copy in VPP", |mock| _ = mock.init().add_region(2 << 20, huge_pages(false))),
        ("no-zero-copy in VPP", |mock| _ = mock.init().add_region(2 << 20, huge_pages(true))),
        ("not an eventfd", |mock| mock.begin().send(5, &[], Some(mock.region.as_fd()))),
        ("outside its region", |mock| mock.begin().add_ring(1, REGION - 128, 3).finish()),
        ("misaligned", |mock| mock.begin().add_ring(1, 1, 3).finish()),
        ("too many slots", |mock| mock.begin().add_ring(1, 0, 200).finish()),
        ("cookie", |mock| mock.begin().add_ring(1, 1024, 3).finish()),
        ("each direction", |mock| mock.begin().finish()),
    ];
    for (reason, violation) in violations {
        let mock = Mock::connect_to(&path)?;
        violation(&mock);
        mock.assert_disconnected(&mut server, reason)?;
    }
    let _silent: Vec<_> = (0..20).map(|_| Mock::connect_to(&path)).collect::<Result<_>>()?;
    let stalled = Mock::connect_to(&path)?;
    stalled.begin().assert_disconnected(&mut server, "did not finish")?;
    assert_still_serves(&path, &mut server)
}

#[test]
fn a_client_with_invalid_rings_is_disconnected() -> Result<()> {
    let directory = tempdir()?;
    let path = directory.path().join("socket");
    let mut server = End::new(&path, Side::Server)?;
    let violations: [Violation; 8] = [
        ("index", |mock| mock.write(TO_SERVER + HEAD, &9u16.to_ne_bytes())),
        ("index", |mock| mock.write(TO_CLIENT + HEAD, &u16::MAX.to_ne_bytes())),
        ("buffer", |mock| mock.post(TO_SERVER, 0, [0, 1], 64, 1024)),
        ("buffer", |mock| mock.post(TO_SERVER, 0, [0, 0], 64, REGION - 63)),
        ("buffer", |mock| mock.post(TO_SERVER, 0, [1, 0], u32::MAX, 1024)),
        ("buffer", |mock| mock.post(TO_CLIENT, 0, [0, 0], 64, REGION - 63)),
        ("buffer", |mock| mock.post(TO_CLIENT, 0, [0, 0], 2048, u32::MAX)),
        ("unexpected message", |mock| _ = mock.init()),
    ];
    for (reason, violation) in violations {
        let mock = Mock::connected(&path, &mut server)?;
        violation(&mock);
        mock.assert_disconnected(&mut server, reason)?;
    }
    assert_still_serves(&path, &mut server)
}

#[test]
fn a_client_can_neither_shrink_its_region_nor_block_a_worker() -> Result<()> {
    let directory = tempdir()?;
    let path = directory.path().join("socket");
    let mut server = End::new(&path, Side::Server)?;
    let mock = Mock::connected(&path, &mut server)?;
    assert!(mock.region.set_len(0).is_err());

    // With this count and no flags, a write to the interrupt would wait for ever.
    fs::fcntl_setfl(&mock.interrupt, OFlags::empty())?;
    rustix::io::write(&mock.interrupt, &(u64::MAX - 1).to_ne_bytes())?;
    mock.post(TO_CLIENT, 0, [0, 0], 64, 1024);
    assert_eq!(server.workers[0].transmit(&frames(0..3, 64)), 2, "it has lent one buffer");
    server.workers[0].assert_sleeps();

    // A chain that is too long costs only its frame, even if it comes a piece at a time.
    mock.write(1024, &frame(1, 64));
    for (slot, flags, length) in [(0, 1, 8000), (1, 1, 8000), (2, 0, 1)] {
        mock.post(TO_SERVER, slot, [flags, 0], length, 1024);
        work(&mut server);
    }
    mock.post(TO_SERVER, 3, [0, 0], 64, 1024);
    assert_eq!(server.workers[0].receive(1)?, [frame(1, 64)]);
    assert!(server.is_up() && server.device.statistics().receive_dropped == 1);
    Ok(())
}

#[test]
fn random_descriptors_leave_the_server_working() -> Result<()> {
    let directory = tempdir()?;
    let path = directory.path().join("socket");
    let (mut server, mut random) = (End::new(&path, Side::Server)?, StdRng::seed_from_u64(1));
    for _ in 0..300 {
        let mock = Mock::connected(&path, &mut server)?;
        for (slot, ring) in (0..20).flat_map(|slot| [(slot, TO_SERVER), (slot, TO_CLIENT)]) {
            let [length, offset] =
                [(); 2].map(|()| random.random::<u32>() >> random.random_range(15..32));
            mock.post(ring, slot, [random.random(), 0], length, offset);
            work(&mut server);
        }
        drop(mock);
        wait_for_link(&mut server.device, |link| !link.up)?;
    }
    assert_still_serves(&path, &mut server)
}

#[test]
fn a_server_with_invalid_rings_is_disconnected() -> Result<()> {
    let directory = tempdir()?;
    let (path, listener) = (directory.path().join("socket"), new_socket()?);
    net::bind(&listener, &SocketAddrUnix::new(&path)?)?;
    net::listen(&listener, 1)?;
    let violations: [Violation; 3] = [
        ("index", |mock| mock.write(TO_SERVER + TAIL, &100u16.to_ne_bytes())),
        ("index", |mock| mock.write(TO_CLIENT + TAIL, &9u16.to_ne_bytes())),
        ("buffer", |mock| {
            mock.post(TO_CLIENT, 0, [0, 0], u32::MAX, 0);
            mock.write(TO_CLIENT + TAIL, &1u16.to_ne_bytes());
        }),
    ];
    for (reason, violation) in violations {
        let mut client = End::new(&path, Side::Client)?;
        client.is_up();
        let mut mock = Mock::new(net::accept_with(&listener, net::SocketFlags::CLOEXEC)?)?;
        let version = 0x0200_u16.to_ne_bytes();
        mock.send(2, &[&[0; 32], &version, &version, &[0; 6], &[3]], None);
        (0..4).for_each(|_| mock.send(1, &[], None));
        mock.send(7, &[], None);
        mock.region = mock.wait_for(4, &mut client)?.1.unwrap().into();
        wait_for_link(&mut client.device, |link| link.up)?;
        assert!(mock.region.set_len(0).is_err());
        violation(&mock);
        mock.assert_disconnected(&mut client, reason)?;
    }
    Ok(())
}

/// Returns a TCP socket on loopback whose last close blocks for ten minutes, and its peer. The
/// socket lingers with data that the peer never reads. Dropping the peer ends the wait.
fn slow_to_close() -> Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut slow = TcpStream::connect(listener.local_addr()?)?;
    slow.set_nonblocking(true)?;
    while slow.write(&[0; 1 << 16]).is_ok() {}
    net::sockopt::set_socket_linger(&slow, Some(Duration::from_secs(600)))?;
    Ok((slow, listener.accept()?.0))
}

/// Fails unless `work`, which acts as the management thread, finishes long before a socket of
/// [`slow_to_close`] would close.
fn assert_does_not_block(work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let thread = std::thread::spawn(work);
    wait_until("the management thread", 2 * PATIENCE, || Ok(thread.is_finished()))?;
    thread.join().unwrap()
}

#[test]
fn a_descriptor_that_is_slow_to_close_delays_no_other_link() -> Result<()> {
    let ways_to_pass: [fn(&Mock, BorrowedFd); 5] = [
        |mock, slow| mock.send(99, &[], Some(slow)),
        |mock, slow| _ = mock.init().add_region(4096, slow),
        |mock, slow| mock.begin().send(5, &[], Some(slow)),
        // The kernel itself closes the descriptors for which the receiver has no room.
        |mock, slow| mock.send_files(99, &[], &[&[mock.region.as_fd(); 15][..], &[slow]].concat()),
        // The second message is still unread when the socket is closed.
        |mock, slow| [None, Some(slow)].into_iter().for_each(|file| mock.send(99, &[], file)),
    ];
    for pass in ways_to_pass {
        let (slow, _peer) = slow_to_close()?;
        assert_does_not_block(move || {
            let directory = tempdir()?;
            let (path, mut sockets) = (directory.path().join("socket"), Sockets::default());
            let mut end = |id, side| End::on(&mut sockets, &Settings::new(&path, id, side), 1);
            let (_first, mut second) = (end(0, Side::Server)?, end(1, Side::Server)?);
            // Nothing has been accepted yet, so the server gets the last reference.
            pass(&Mock::connect_to(&path)?, slow.as_fd());
            drop(slow);
            let mut client = end(1, Side::Client)?;
            connect(&mut [&mut second, &mut client])?;
            assert_linked(&mut second, &mut client)
        })?;
    }
    Ok(())
}

#[test]
fn a_link_is_freed_from_a_peer_whose_descriptor_is_still_closing() -> Result<()> {
    let (slow, _peer) = slow_to_close()?;
    assert_does_not_block(move || {
        let directory = tempdir()?;
        let path = directory.path().join("socket");
        let mut server = End::new(&path, Side::Server)?;
        let mock = Mock::connect_to(&path)?;
        mock.init().add_region(4096, slow);
        // Whichever thread sends it, a Disconnect arrives within the handshake's time limit.
        mock.wait_for(8, &mut server)?;
        assert_still_serves(&path, &mut server)
    })
}

#[test]
fn closing_a_server_does_not_wait_for_descriptors_in_its_backlog() -> Result<()> {
    let (slow, _peer) = slow_to_close()?;
    assert_does_not_block(move || {
        let directory = tempdir()?;
        let path = directory.path().join("socket");
        let server = End::new(&path, Side::Server)?;
        Mock::connect_to(&path)?.send(99, &[], Some(slow.as_fd()));
        drop(slow);
        drop(server);
        assert!(!path.exists());
        Ok(())
    })
}

#[test]
fn a_client_gives_up_on_a_server_that_never_answers() -> Result<()> {
    let directory = tempdir()?;
    let (path, listener) = (directory.path().join("socket"), new_socket()?);
    net::bind(&listener, &SocketAddrUnix::new(&path)?)?;
    net::listen(&listener, 1)?;
    let mut client = End::new(&path, Side::Client)?;
    client.is_up();
    let mock = Mock::new(net::accept_with(&listener, net::SocketFlags::CLOEXEC)?)?;
    mock.assert_disconnected(&mut client, "did not finish")
}
