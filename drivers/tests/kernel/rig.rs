//! A worker that a test steps by hand, and a raw socket at the other end of its link.

#![allow(unsafe_code)]

use std::io::Write;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType, sockopt};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use sixhop_drivers::{Device, Driver, LinkState, Options, Poller, Pool, Port};
use sixhop_netns::{Namespace, PATIENCE, wait_until};

/// An IPv6 frame for nobody, which carries a number in its flow label and a pattern as its payload.
pub fn frame(number: u16, len: usize) -> Vec<u8> {
    let mut frame: Vec<u8> = (0..len).map(|i| (i + usize::from(number)) as u8).collect();
    frame[..16].copy_from_slice(&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x86, 0xdd, 0x60, 0]);
    frame[16..18].copy_from_slice(&number.to_be_bytes());
    frame[22..54].fill(0xfd);
    frame
}

pub fn frames(numbers: Range<u16>, len: usize) -> Vec<Vec<u8>> {
    numbers.map(|number| frame(number, len)).collect()
}

/// A frame that a bridge lets through even if it checks the IPv6 header.
pub fn well_formed_frame(number: u16) -> Vec<u8> {
    let mut frame = frame(number, 64);
    frame[18..21].copy_from_slice(&[0, 10, 59]);
    frame
}

/// Inserts an 802.1Q tag with the control information `tci`.
pub fn tagged(tci: u16, mut frame: Vec<u8>) -> Vec<u8> {
    frame.splice(12..12, [[0x81, 0], tci.to_be_bytes()].concat());
    frame
}

/// Creates br0 over `members`, and waits until it forwards.
pub fn add_bridge(namespace: &Namespace, members: &[&str]) -> Result<()> {
    namespace.run("ip link add br0 up type bridge")?;
    for member in members {
        namespace.run(&format!("ip link set {member} master br0"))?;
        wait_until("the bridge port", PATIENCE, || {
            Ok(namespace.run(&format!("ip -details link show {member}"))?.contains("forwarding"))
        })?;
    }
    Ok(())
}

/// Whether the kernel is new enough for a feature. If it is not, the test's output says so.
pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    let is_new_enough = numbers.ge([major, minor]);
    if !is_new_enough {
        let _ = writeln!(std::io::stderr(), "skipped in part: it needs Linux {major}.{minor}");
    }
    is_new_enough
}

pub fn warns_of(device: &dyn Device, text: &str) -> bool {
    device.warnings().iter().any(|warning| warning.to_string().contains(text))
}

pub fn set_option(socket: &impl AsRawFd, level: i32, name: i32, value: i32) -> Result<()> {
    let (value, len) = ((&raw const value).cast(), size_of_val(&value) as _);
    // SAFETY: the kernel reads `len` bytes at `value`.
    ensure!(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) } == 0);
    Ok(())
}

/// Tells a test's frames from what the kernel sends of its own accord.
fn is_ours(frame: &[u8]) -> bool {
    frame.starts_with(&[2, 0, 0, 0, 0, 1])
}

pub fn open(namespace: &Namespace, driver: Driver, options: &Options) -> Result<Box<dyn Device>> {
    let mut device = namespace.enter(|| driver.open(options))??;
    wait_for_link(&mut *device, |link| link.up)?;
    Ok(device)
}

/// The message with which opening fails.
pub fn refusal(namespace: &Namespace, driver: Driver, options: &Options) -> Result<String> {
    namespace.enter(|| driver.open(options).err().expect("it opened").to_string())
}

/// Waits on the device's descriptor alone, so it fails if a change goes unannounced.
pub fn wait_for_link(device: &mut dyn Device, holds: impl Fn(LinkState) -> bool) -> Result<()> {
    let (mut poller, deadline) = (Poller::new()?, Instant::now() + PATIENCE);
    while !holds(device.link()) {
        poller.sleep_on([device.changes()], Some(deadline));
        ensure!(Instant::now() < deadline, "no notification of the change: {:?}", device.link());
    }
    Ok(())
}

pub struct Worker {
    pub ports: Vec<Box<dyn Port>>,
    pub pool: Pool,
    pub poller: Poller,
}

impl Worker {
    pub fn new(
        namespace: &Namespace,
        number: usize,
        devices: &mut [&mut Box<dyn Device>],
    ) -> Result<Self> {
        namespace.enter(|| Self::here(number, devices))?
    }

    /// Like `new`, in the calling thread's namespace.
    pub fn here(number: usize, devices: &mut [&mut Box<dyn Device>]) -> Result<Self> {
        let poller = Poller::new()?;
        let mut pool = Pool::for_worker(number, devices.iter().map(|device| &***device))?;
        let ports = devices.iter_mut().map(|d| d.port(number, &mut pool, &poller.waker()));
        Ok(Self { ports: ports.collect::<Result<_, _>>()?, pool, poller })
    }

    /// Receives until `wanted` has picked `count` frames. It sleeps whenever none is waiting, so
    /// it fails if a frame does not wake it.
    pub fn receive_where(
        &mut self,
        count: usize,
        wanted: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<Vec<u8>>> {
        let (mut found, mut batch, deadline) = (Vec::new(), Vec::new(), Instant::now() + PATIENCE);
        while found.len() < count {
            if self.ports[0].receive(&mut self.pool, &mut batch) == 0 {
                self.sleep(deadline);
                ensure!(Instant::now() < deadline, "received {} of {count}", found.len());
            }
            found.extend(batch.iter().filter(|frame| wanted(frame)).map(|frame| frame.to_vec()));
            self.pool.give_all(&mut batch);
            self.housekeeping();
        }
        Ok(found)
    }

    pub fn receive(&mut self, count: usize) -> Result<Vec<Vec<u8>>> {
        self.receive_where(count, is_ours)
    }

    /// Transmits on the first port, and returns how many frames were dropped.
    pub fn transmit(&mut self, frames: &[Vec<u8>]) -> usize {
        let mut batch = frames.iter().map(|frame| self.pool.copy(frame).unwrap()).collect();
        self.ports[0].transmit(&mut self.pool, &mut batch)
    }

    pub fn housekeeping(&mut self) {
        self.ports.iter_mut().for_each(|port| port.housekeeping(&mut self.pool));
    }

    pub fn sleep(&mut self, deadline: Instant) {
        self.poller.sleep(self.ports.iter().map(|port| &**port), Some(deadline));
    }

    /// Checks that nothing keeps the worker from sleeping, once what has arrived is read.
    pub fn assert_sleeps(&mut self) {
        let mut batch = Vec::new();
        let slept = (0..100).any(|_| {
            self.ports[0].receive(&mut self.pool, &mut batch);
            self.pool.give_all(&mut batch);
            self.housekeeping();
            let deadline = Instant::now() + Duration::from_millis(200);
            self.sleep(deadline);
            Instant::now() >= deadline
        });
        assert!(slept, "the worker spins");
    }

    /// Closes the ports, and checks that no frame was lost.
    pub fn finish(mut self) {
        assert_eq!(self.pool.in_use(), self.ports.iter().map(|port| port.held()).sum::<usize>());
        let total = self.pool.total();
        self.ports.into_iter().for_each(|port| port.close(&mut self.pool));
        assert_eq!((self.pool.in_use(), self.pool.total()), (0, total));
    }
}

/// A packet socket on one of the kernel's devices.
pub struct Peer(OwnedFd);

impl Peer {
    pub fn on(namespace: &Namespace, device: &str) -> Result<Self> {
        let (family, flags) = (AddressFamily::PACKET, SocketFlags::CLOEXEC);
        let socket =
            namespace.enter(|| net::socket_with(family, SocketType::RAW, flags, None))??;
        // SAFETY: all zeroes is a valid `sockaddr_ll`.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        address.sll_ifindex = net::netdevice::name_to_index(&socket, device)? as i32;
        let (to, len) = ((&raw const address).cast(), size_of_val(&address) as _);
        // SAFETY: the kernel reads `len` bytes at `to`.
        ensure!(unsafe { libc::bind(socket.as_raw_fd(), to, len) } == 0, "cannot bind");
        sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(PATIENCE))?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        // Only real root may; the tests that run without it send less than the default holds.
        let _ = sockopt::set_socket_recv_buffer_size_force(&socket, 1 << 23);
        Ok(Self(socket))
    }

    pub fn send(&self, frames: &[Vec<u8>]) -> Result<()> {
        for frame in frames {
            net::send(self.0.as_fd(), frame, SendFlags::empty())?;
        }
        Ok(())
    }

    pub fn receive(&self, count: usize) -> Result<Vec<Vec<u8>>> {
        let (mut found, mut buffer) = (Vec::new(), vec![0; 1 << 17]);
        while found.len() < count {
            found.extend(Some(self.read(&mut buffer)?).filter(|frame| is_ours(frame)));
        }
        Ok(found)
    }

    /// Reads one frame, and puts back the VLAN tag that the kernel has moved into its metadata.
    fn read(&self, buffer: &mut [u8]) -> Result<Vec<u8>> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);
        // SAFETY: both structures are valid when zeroed.
        let (mut message, mut control): (libc::msghdr, Control) = unsafe { std::mem::zeroed() };
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: the message points to buffers of the stated sizes.
        let len = unsafe { libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0) };
        let frame =
            buffer[..usize::try_from(len).map_err(|_| std::io::Error::last_os_error())?].to_vec();
        let has_tag = control.1.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
        Ok(if has_tag { tagged(control.1.tp_vlan_tci, frame) } else { frame })
    }
}

/// Keeps this thread on one core, because a veth keeps the order only of frames from one core.
pub fn stay_on_this_core() -> Result<()> {
    Ok(sixhop_drivers::pin_to_core(rustix::thread::sched_getcpu())?)
}

/// Checks that frames cross whole and in order, in both directions.
pub fn assert_carries(worker: &mut Worker, peer: &Peer, frames: &[Vec<u8>]) -> Result<()> {
    stay_on_this_core()?;
    peer.send(frames)?;
    assert!(worker.receive(frames.len())? == frames, "received other frames than were sent");
    assert_eq!(worker.transmit(frames), 0);
    assert!(peer.receive(frames.len())? == frames, "the peer got other frames than were sent");
    Ok(())
}

/// Runs `work` on a thread in `namespace` that has only the capabilities in `kept`.
pub fn with_capabilities<T: Send>(
    namespace: &Namespace,
    kept: CapabilitySet,
    work: impl FnOnce() -> T + Send,
) -> Result<T> {
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    namespace.enter(|| Ok(set_capabilities(None, sets).map(|()| work())?))?
}

/// Runs `work` on a thread in `namespace` that has no capabilities.
pub fn without_privileges<T: Send>(
    namespace: &Namespace,
    work: impl FnOnce() -> T + Send,
) -> Result<T> {
    with_capabilities(namespace, CapabilitySet::empty(), work)
}
