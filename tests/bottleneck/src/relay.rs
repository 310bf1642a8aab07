//! A bottleneck between two network namespaces.
//!
//! ```text
//!  client ── TAP ── relay ── TAP ── bridge ── Linux, at LINUX_SERVER
//!                                      └───── any device given to `attach`
//! ```
//!
//! The relay's TAPs have no offloads, so the relay sees the segments that a wire would carry. Frames
//! other than TCP pass at once. Linux uses CUBIC on both sides.

use std::{
    io,
    net::Ipv6Addr,
    os::fd::{AsRawFd, BorrowedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use sixhop_netns::Namespace;
use tun_tap::{Iface, Mode};

use crate::{
    Link, Profile, Tally,
    frame::{self, ETHERNET_HEADER},
};

/// The address of the client's namespace.
pub const CLIENT: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);
/// The address of the kernel in the servers' namespace.
pub const LINUX_SERVER: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 3);

/// The relay's least pause between two batches, which bounds its CPU time.
const TICK: Duration = Duration::from_micros(200);
/// How often an idle relay checks whether it has been dropped.
const IDLE_TICK: Duration = Duration::from_millis(50);

/// What happens to a packet that is too big for the path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mtu {
    /// The path carries all that the links carry.
    Full,
    /// A packet above this size is answered with Packet Too Big.
    Reported(usize),
    /// A packet above this size is dropped silently.
    BlackHole(usize),
}

/// The behavior of one direction of a relay.
#[derive(Debug, Clone, Copy)]
pub struct Direction {
    /// The link.
    pub profile: Profile,
    /// The path MTU.
    pub mtu: Mtu,
    /// How many of the first SYNs or SYN-ACKs are dropped.
    pub lost_syns: u32,
    /// The queueing delay above which ECN-capable packets are marked.
    pub marks_above: Duration,
}

impl From<Profile> for Direction {
    fn from(profile: Profile) -> Self {
        Self { profile, mtu: Mtu::Full, lost_syns: 0, marks_above: Duration::MAX }
    }
}

/// Two namespaces, and a thread that relays frames between them until this is dropped.
pub struct Relay {
    /// The client's namespace.
    pub client: Namespace,
    /// The servers' namespace.
    pub server: Namespace,
    tallies: Arc<Mutex<[Tally; 2]>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// Starts a relay. The first of `directions` is from the client, and the second is to it.
    pub fn start(directions: [Direction; 2], seed: u64) -> Result<Self> {
        let (client, server) = (Namespace::new()?, Namespace::new()?);
        let side = |namespace: &Namespace, direction: Direction, seed| {
            namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
            let tap = namespace.enter(|| Iface::without_packet_info("relay", Mode::Tap))?;
            let tap = tap.context("cannot create a TAP for the relay")?;
            rustix::io::ioctl_fionbio(descriptor(&tap), true)?;
            anyhow::Ok(Side { tap, link: Link::new(direction.profile, seed), direction })
        };
        let sides = [side(&client, directions[0], !seed)?, side(&server, directions[1], seed)?];
        client.run("ip link set relay txqueuelen 10000 up")?;
        server.run("ip link add name bridge0 up type bridge mcast_snooping 0")?;
        server.run("ip link set relay txqueuelen 10000 master bridge0 up")?;
        for (namespace, address, device) in
            [(&client, CLIENT, "relay"), (&server, LINUX_SERVER, "bridge0")]
        {
            namespace.run(&format!("ip address add {address}/64 dev {device} noprefixroute"))?;
            namespace.run(&format!("ip route add fd00::/64 dev {device} congctl cubic"))?;
        }
        let (tallies, stop) = (Arc::default(), Arc::default());
        let shared = (Arc::clone(&tallies), Arc::clone(&stop));
        let thread = Some(thread::spawn(move || run(sides, &shared.0, &shared.1)));
        Ok(Self { client, server, tallies, stop, thread })
    }

    /// Connects a device of the servers' namespace to the relay.
    pub fn attach(&self, device: &str) -> Result<()> {
        self.server.run(&format!("ip link set {device} master bridge0 up")).map(drop)
    }

    /// Returns what the client has sent, and what the servers have sent.
    pub fn tallies(&self) -> [Tally; 2] {
        self.tallies.lock().clone()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A TAP, and the link that the frames from it go through.
struct Side {
    tap: Iface,
    direction: Direction,
    link: Link<Vec<u8>>,
}

impl Side {
    /// Puts the frames that wait in the TAP on the link, and passes other protocols to `far`.
    fn read(&mut self, now: Duration, far: &Iface, tally: &mut Tally) {
        let mut buffer = [0; 2048];
        while let Ok(length) = self.tap.recv(&mut buffer) {
            let frame = &buffer[..length];
            let Some(segment) = frame::segment(frame) else {
                _ = far.send(frame);
                continue;
            };
            let size = length - ETHERNET_HEADER;
            let passes = match self.direction.mtu {
                Mtu::Reported(mtu) if size > mtu => {
                    _ = self.tap.send(&frame::packet_too_big(frame, mtu));
                    false
                }
                Mtu::BlackHole(mtu) if size > mtu => false,
                _ if segment.syn() && self.direction.lost_syns > 0 => {
                    self.direction.lost_syns -= 1;
                    false
                }
                _ => {
                    let mut frame = frame.to_vec();
                    if self.link.backlog(now) > self.direction.marks_above {
                        frame::mark(&mut frame);
                    }
                    self.link.send(now, frame, size)
                }
            };
            tally.count(&segment, passes);
        }
    }

    /// Writes the frames that have crossed the link to `far`.
    fn deliver(&mut self, now: Duration, far: &Iface, tally: &mut Tally) {
        tally.lateness =
            tally.lateness.max(now.saturating_sub(self.link.next_arrival().unwrap_or(now)));
        while let Some(frame) = self.link.receive(now) {
            _ = far.send(&frame);
        }
    }
}

fn run(mut sides: [Side; 2], tallies: &Mutex<[Tally; 2]>, stop: &AtomicBool) {
    let origin = Instant::now();
    while !stop.load(Relaxed) {
        for index in 0..2 {
            let [near, far] = sides.get_disjoint_mut([index, 1 - index]).expect("two sides");
            let tally = &mut tallies.lock()[index];
            near.read(origin.elapsed(), &far.tap, tally);
            near.deliver(origin.elapsed(), &far.tap, tally);
        }
        thread::sleep(TICK);
        let next = sides.iter().filter_map(|side| side.link.next_arrival()).min();
        let timeout = next.map_or(IDLE_TICK, |next| next.saturating_sub(origin.elapsed()));
        _ = wait_for_frames(&sides, timeout.min(IDLE_TICK));
    }
}

fn wait_for_frames(sides: &[Side; 2], timeout: Duration) -> io::Result<usize> {
    let mut waits =
        sides.each_ref().map(|it| PollFd::from_borrowed_fd(descriptor(&it.tap), PollFlags::IN));
    Ok(poll(&mut waits, Some(&timeout.try_into().map_err(io::Error::other)?))?)
}

#[allow(unsafe_code)]
fn descriptor(tap: &Iface) -> BorrowedFd<'_> {
    // SAFETY: the descriptor stays open for as long as the TAP is borrowed.
    unsafe { BorrowedFd::borrow_raw(tap.as_raw_fd()) }
}
