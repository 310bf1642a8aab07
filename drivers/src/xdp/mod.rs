//! AF_XDP: a socket on every queue of a device, with the queues dealt out to the workers.
//!
//! Open it with [`Driver::Xdp`](crate::Driver::Xdp). [`Program`] and [`Rings`] are public for the
//! benchmark's bare forwarding loop.

mod card;
mod loans;
mod port;
mod program;
mod receiver;
mod socket;
mod takeover;
mod transmitter;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use port::{Outlet, XdpPort};
pub use program::Program;
use receiver::Receiver;
pub use socket::Rings;
use takeover::Takeover;
use transmitter::Transmitter;

use crate::error::Context;
use crate::netlink::{Link, LinkNews, Locator, Netlink, u32_at};
use crate::pool::UmemKind;
use crate::ring::{Consumer, Producer, ring};
use crate::{
    BATCH, Device, Error, LinkState, Mode, Needs, Options, Pool, Port, ReceiveFilter, Statistics,
    TAGGED_HEADER, Waker,
};

/// How long a process that has just ended may take to let go of a device.
const RELEASE_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Xdp {
    options: Options,
    index: u32,
    queues: usize,
    kind: UmemKind,
    /// How many queues the card had when it was last asked.
    queues_seen: usize,
    is_veth: bool,
    // Dropped in this order: the settings go back while the program still keeps others out.
    takeover: Takeover,
    program: Program,
    netlink: Netlink,
    news: LinkNews,
    state: LinkState,
    /// By worker, until its port takes it.
    hand_offs: Vec<Option<HandOff>>,
    sockets: Vec<Weak<Vec<OwnedFd>>>,
    dropped: Arc<AtomicU64>,
}

/// A worker's part in carrying the frames of those that have no transmit queue.
enum HandOff {
    Takes(Vec<Consumer>),
    Gives(Producer),
}

impl Xdp {
    pub fn open(options: &Options) -> Result<Self, Error> {
        let name = &options.name;
        let mut netlink = Netlink::new().context(name, "open a netlink socket")?;
        let news = LinkNews::new().context(name, "follow the link's state")?;
        let link = netlink.link(Locator::Name(name)).context(name, "read the link's state")?;
        if link.hardware != libc::ARPHRD_ETHER {
            let reason = "it is not an Ethernet device: choose one from `ip link`".into();
            return Err(Error::Unsuitable { device: name.clone(), reason });
        }
        let mut kind = smallest_chunk(name, options.mtu.unwrap_or(link.mtu))?;
        let card = card::Card::open(link.index).context(name, "open a packet socket")?;
        let (queues, transmit_queues) = card.queues().unwrap_or_else(|| allocated_queues(&link));

        // Only one program can be attached, so this comes first: it leaves alone a device that
        // somebody else is using.
        let attach = || {
            let holder = "another program has attached XDP to it (see `ip link` and `ss --xdp`)";
            when_released(name, "attach an XDP program", holder, || {
                Program::attach(link.index, queues)
            })
        };
        let mut program = attach()?;
        let takeover = Takeover::new(options, link.index, card)?;
        if !program.native && options.mtu.is_some_and(|mtu| mtu < link.mtu) {
            // It may have been the old MTU that the card's driver refused.
            drop(program);
            program = attach()?;
        }
        if !program.native && (link.is_kind("veth") || link.is_kind("bridge")) {
            tracing::warn!(
                "{name}: XDP runs in generic mode, in which the kernel drops TCP that its sender \
                 has not cut to size: on each local peer, run `ethtool -K PEER tso off gso off`"
            );
        }
        kind.zero_copy = program.native && has_zero_copy(name, kind)?;
        Ok(Self {
            options: options.clone(),
            index: link.index,
            queues,
            queues_seen: queues,
            kind,
            is_veth: link.is_kind("veth"),
            takeover,
            program,
            netlink,
            news,
            state: link.state(),
            hand_offs: hand_offs(options.workers, queues.min(transmit_queues))?,
            sockets: Vec::new(),
            dropped: Arc::default(),
        })
    }

    /// Sockets are made at the start, so queues that are added later go unserved.
    fn watch_queues(&mut self) {
        let Some((queues, _)) = self.takeover.card.queues() else { return };
        if std::mem::replace(&mut self.queues_seen, queues) != queues && queues > self.queues {
            tracing::warn!(
                "{}: it now has {queues} queues, and IPv6 on all but {} of them is lost until \
                 sixhop is restarted",
                self.options.name,
                self.queues
            );
        }
    }

    fn queues_of(&self, worker: usize) -> impl ExactSizeIterator<Item = usize> + use<> {
        (worker..self.queues).step_by(self.options.workers)
    }

    /// The buffers that each queue is given: fewer on a card with many queues.
    fn depth(&self) -> usize {
        (4 * Rings::SIZE / self.queues_of(0).len()).clamp(Rings::SIZE / 4, Rings::SIZE)
    }

    /// Binds the queues of `worker`. Each can transmit, but the first is enough.
    fn bind(
        &self,
        worker: usize,
        pool: &mut Pool,
    ) -> Result<(Vec<Receiver>, Option<Transmitter>), Error> {
        let (name, busy_poll) = (&self.options.name, self.options.busy_poll);
        let (mut receivers, mut transmitter) = (Vec::new(), None);
        if worker >= self.queues {
            return Ok((receivers, transmitter));
        }
        let umem = pool.reserve(self.kind, self.needs(worker).frames)?;
        for queue in self.queues_of(worker).map(|queue| queue as u32) {
            let rings = when_released(name, "bind an AF_XDP socket", SOCKET_HOLDER, || {
                Rings::bind(&umem.shared, name, queue, self.kind.zero_copy)
            })?;
            umem.note_socket(rings.socket());
            if busy_poll {
                rings.prefer_busy_polling().context(name, "turn on busy polling")?;
            }
            let Rings { fill, receive, transmit, completion } = rings;
            transmitter
                .get_or_insert_with(|| Transmitter::new((transmit, completion), umem.clone()));
            receivers.push(Receiver::new(
                queue,
                (fill, receive),
                umem.clone(),
                self.depth(),
                busy_poll,
            ));
        }
        Ok((receivers, transmitter))
    }
}

const SOCKET_HOLDER: &str = "another program has an AF_XDP socket on it (see `ss --xdp -p`)";

fn largest_mtu(kind: UmemKind) -> u32 {
    (kind.longest_frame() - TAGGED_HEADER) as u32
}

fn smallest_chunk(name: &str, mtu: u32) -> Result<UmemKind, Error> {
    let kinds = [2048, 4096].map(|chunk| UmemKind { chunk, zero_copy: false });
    let kind = kinds.into_iter().find(|&kind| mtu <= largest_mtu(kind));
    kind.ok_or_else(|| Error::Mtu { device: name.into(), mtu, largest: largest_mtu(kinds[1]) })
}

/// The receive and transmit queues of a device whose number of queues is fixed.
fn allocated_queues(link: &Link) -> (usize, usize) {
    let count = |kind| link.attribute(kind).and_then(|value| u32_at(value, 0)).unwrap_or(1).max(1);
    (count(libc::IFLA_NUM_RX_QUEUES) as usize, count(libc::IFLA_NUM_TX_QUEUES) as usize)
}

/// Tries a socket, because the mode must be known before a UMEM is shared.
fn has_zero_copy(name: &str, kind: UmemKind) -> Result<bool, Error> {
    let (umem, _) = kind.register(BATCH)?;
    match when_released(name, "try zero-copy", SOCKET_HOLDER, || Rings::bind(&umem, name, 0, true))
    {
        Ok(_) => Ok(true),
        Err(busy @ Error::Busy { .. }) => Err(busy),
        Err(_) => Ok(false),
    }
}

fn hand_offs(workers: usize, queues: usize) -> Result<Vec<Option<HandOff>>, Error> {
    let mut takers: Vec<_> = (0..queues.min(workers)).map(|_| Vec::new()).collect();
    let mut givers = Vec::new();
    for worker in queues..workers {
        let (outbox, inbox) = ring().map_err(Error::Memory)?;
        takers[worker % queues].push(inbox);
        givers.push(HandOff::Gives(outbox));
    }
    Ok(takers.into_iter().map(HandOff::Takes).chain(givers).map(Some).collect())
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
}

/// Retries while the device is busy: the kernel frees a closed socket's queue a little later.
fn when_released<T>(
    name: &str,
    action: &'static str,
    holder: &'static str,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> Result<T, Error> {
    let deadline = Instant::now() + RELEASE_TIME;
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(error) if is_busy(&error) => {
                return Err(Error::Busy { device: name.into(), holder });
            }
            result => return result.context(name, action),
        }
    }
}

impl Device for Xdp {
    fn name(&self) -> &str {
        &self.options.name
    }

    fn mode(&self) -> Mode {
        Mode {
            driver: "xdp",
            queues: self.queues,
            zero_copy: self.kind.zero_copy,
            native: Some(self.program.native),
            busy_poll: self.options.busy_poll,
            offloads: false,
        }
    }

    fn link(&mut self) -> LinkState {
        self.news.discard();
        match self.netlink.link(Locator::Index(self.index)) {
            Ok(link) => {
                let largest = largest_mtu(self.kind);
                if link.mtu > largest && link.mtu != self.state.device_mtu {
                    tracing::warn!(
                        "{}: the MTU is now {}, but its frames hold {largest}: longer ones are \
                         dropped until the MTU is lowered or sixhop restarted",
                        self.options.name,
                        link.mtu
                    );
                }
                self.state = LinkState { mtu: link.mtu.min(largest), ..link.state() };
                self.watch_queues();
            }
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                self.state = LinkState { present: false, up: false, ..self.state };
            }
            Err(error) => tracing::warn!("{}: cannot read the link's state: {error}", self.name()),
        }
        self.state
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.news.as_fd()
    }

    fn statistics(&mut self) -> Statistics {
        let mut total = Statistics::default();
        total.transmit_dropped += self.dropped.load(Ordering::Relaxed);
        for sockets in self.sockets.iter().filter_map(Weak::upgrade) {
            for (receive, transmit) in sockets.iter().map(|s| socket::kernel_drops(s.as_fd())) {
                total.receive_dropped += receive;
                total.transmit_dropped += transmit;
            }
        }
        total
    }

    fn set_filter(&mut self, filter: &ReceiveFilter) -> Result<(), Error> {
        // A card with no room for a second address would be made promiscuous for nothing.
        let mut filter = filter.clone();
        filter.unicast.retain(|&mac| Some(mac) != self.state.mac);
        self.takeover.card.set_filter(&filter).context(&self.options.name, "set the address filter")
    }

    fn set_mtu(&mut self, mtu: Option<u32>) -> Result<bool, Error> {
        let needed = mtu.map(|mtu| smallest_chunk(&self.options.name, mtu)).transpose()?;
        let fits = needed.is_none_or(|needed| needed.chunk <= self.kind.chunk);
        if fits {
            self.takeover.set_mtu(mtu)?;
        }
        Ok(fits)
    }

    fn unfinished_checksums(&self) -> bool {
        // Generic XDP also sees what a veth sent to a bridge, or the kernel to itself.
        self.is_veth || !self.program.native
    }

    fn needs(&self, worker: usize) -> Needs {
        match self.queues_of(worker).len() {
            0 => Needs::default(),
            queues => Needs { frames: queues * self.depth() + Rings::SIZE, umem: Some(self.kind) },
        }
    }

    fn port(
        &mut self,
        worker: usize,
        pool: &mut Pool,
        waker: &Waker,
    ) -> Result<Box<dyn Port>, Error> {
        let name = &self.options.name;
        let hand_off = self.hand_offs.get_mut(worker).and_then(Option::take);
        let hand_off = hand_off.ok_or_else(|| Error::no_port(name, worker))?;
        let (mut receivers, transmitter) = self.bind(worker, pool)?;
        let outlet = match hand_off {
            HandOff::Gives(outbox) => {
                Outlet::HandOff { outbox, longest: self.kind.longest_frame() }
            }
            HandOff::Takes(inboxes) => {
                inboxes.iter().for_each(|inbox| inbox.notify(waker));
                let transmitter = Box::new(transmitter.expect("only a worker with a queue takes"));
                Outlet::Queue { transmitter, inboxes, handed: Vec::with_capacity(BATCH) }
            }
        };
        let mut watched = Vec::new();
        for receiver in &mut receivers {
            receiver.refill(pool);
            let socket = receiver.socket();
            watched.push(socket.try_clone_to_owned().context(name, "duplicate a socket")?);
            self.program.serve(receiver.queue, &socket).context(name, "direct a queue to us")?;
        }
        let watched = Arc::new(watched);
        self.sockets.push(Arc::downgrade(&watched));
        let (sockets, dropped) = (self.program.sockets.clone(), self.dropped.clone());
        Ok(Box::new(XdpPort { receivers, first: 0, outlet, sockets, dropped, _watched: watched }))
    }
}
