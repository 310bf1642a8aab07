//! Counts a device's queues, divides them among the workers, and makes their ports.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use super::attachment::Layout;
use super::busy::{holder, when_released};
use super::datapath::{
    PacketReceiver, PortMonitor, PortSample, Receiver, Rings, TransmitPath, Transmitter, XdpPort,
};
use super::nic::{QueueCounts, Sysfs};
use super::program::{self, Maps};
use super::takeover::Takeover;
use crate::base::error::Context;
use crate::buffer::UmemKind;
use crate::netlink::Link;
use crate::port::ring::{Consumer, Producer, ring};
use crate::{BATCH, Error, Needs, Options, Pool, Port, Waker};

/// The size assumed for the receive ring of a NIC that does not report it.
const USUAL_NIC_RING: usize = 1024;
const LARGEST_NIC_RING: usize = 16384;

/// What a device reports about its queues. When this changes, the sockets must be made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub counts: QueueCounts,
    /// The number of our buffers that each of the NIC's receive rings holds.
    pub nic_ring: usize,
}

impl Shape {
    pub fn read(takeover: &Takeover, link: &Link, layout: &Layout) -> Self {
        let most = allocated_queues(link);
        let in_use = takeover.sysfs.as_ref().and_then(Sysfs::queues);
        let counts = in_use.or_else(|| takeover.ethtool.queues(link.index)).unwrap_or(most);
        let counts = QueueCounts {
            receive: counts.receive.min(most.receive),
            transmit: counts.transmit.min(most.transmit),
        };
        let nic_ring = match layout.kind.zero_copy {
            true => takeover.ethtool.receive_ring(link.index).unwrap_or(USUAL_NIC_RING),
            false => 0,
        };
        Self { counts, nic_ring: nic_ring.min(LARGEST_NIC_RING) }
    }
}

/// Returns the largest numbers of queues that the device can ever use.
pub(super) fn allocated_queues(link: &Link) -> QueueCounts {
    let count = |kind| link.number(kind).unwrap_or(1).max(1) as usize;
    QueueCounts {
        receive: count(libc::IFLA_NUM_RX_QUEUES),
        transmit: count(libc::IFLA_NUM_TX_QUEUES),
    }
}

/// A worker's part in carrying the frames of the workers that have no transmit queue.
enum HandOff {
    Takes(Vec<Consumer>),
    Gives(Producer),
}

/// One generation of a device's sockets. A repair replaces it.
pub(super) struct Queues {
    options: Options,
    index: u32,
    maps: Arc<Maps>,
    pub shape: Shape,
    pub layout: Layout,
    /// The number of queues that get an AF_XDP socket.
    bound: usize,
    /// The number of buffers that the kernel holds for each queue.
    depth: usize,
    /// Indexed by worker, until its port takes it.
    hand_offs: Vec<Option<HandOff>>,
    fanout_group: Option<u16>,
    /// Indexed by worker.
    monitors: Vec<PortMonitor>,
}

impl Queues {
    /// The program must be attached already, because attaching can add queues. `at_least` is the
    /// number of receive queues on which frames are known to arrive.
    pub fn new(
        takeover: &mut Takeover,
        options: &Options,
        maps: &Arc<Maps>,
        mut layout: Layout,
        at_least: usize,
    ) -> Result<Self, Error> {
        let (link, workers) = (takeover.link()?, options.workers);
        let shape = Shape::read(takeover, &link, &layout);
        let mut receive = shape.counts.receive.max(at_least);
        if takeover.sysfs.is_none() {
            receive = bindable_queues(link.name().unwrap_or(&options.name), receive)?;
        }
        let transmitting = receive.min(shape.counts.transmit).min(workers);
        // A worker with many queues gives each of them fewer buffers. In zero-copy mode the NIC's
        // ring comes on top: if the driver cannot fill it, it asks for a system call on every turn.
        let backlog =
            (4 * Rings::SIZE / receive.div_ceil(workers)).clamp(Rings::SIZE / 4, Rings::SIZE);
        let (bound, depth) = match layout.packet_sockets {
            true => (transmitting, 0),
            false => (receive, backlog + shape.nic_ring),
        };
        layout.kind.fill_ring = depth.next_power_of_two().max(Rings::SIZE);
        Ok(Self {
            options: options.clone(),
            index: link.index,
            maps: maps.clone(),
            shape,
            layout,
            bound,
            depth,
            hand_offs: hand_offs(workers, transmitting)?,
            fanout_group: None,
            monitors: (0..workers).map(|_| PortMonitor::default()).collect(),
        })
    }

    /// Returns the number of receive queues that are served.
    pub fn count(&self) -> usize {
        if self.layout.packet_sockets { self.options.workers } else { self.bound }
    }

    /// Whether every worker has taken its port.
    pub fn are_served(&self) -> bool {
        self.hand_offs.iter().all(Option::is_none)
    }

    pub fn sample(&mut self) -> Vec<PortSample> {
        self.monitors.iter_mut().map(PortMonitor::sample).collect()
    }

    fn queues_of(&self, worker: usize) -> impl ExactSizeIterator<Item = usize> + use<> {
        (worker..self.bound).step_by(self.options.workers)
    }

    pub fn needs(&self, worker: usize) -> Needs {
        match self.queues_of(worker).len() {
            0 => Needs::default(),
            queues => {
                Needs { frames: queues * self.depth + Rings::SIZE, umem: Some(self.layout.kind) }
            }
        }
    }

    /// Makes the port of `worker` on the device, which is now called `name`.
    pub fn port(
        &mut self,
        name: &str,
        worker: usize,
        pool: &mut Pool,
        waker: &Waker,
    ) -> Result<Box<dyn Port>, Error> {
        let hand_off = self.hand_offs.get_mut(worker).and_then(Option::take);
        let hand_off = hand_off.ok_or_else(|| Error::no_port(name, worker))?;
        let (mut receivers, transmitter) = self.bind(name, worker, pool)?;
        let transmit_path = match hand_off {
            HandOff::Gives(outbox) => {
                TransmitPath::HandOff { outbox, longest: self.layout.longest_frame() }
            }
            HandOff::Takes(inboxes) => {
                inboxes.iter().for_each(|inbox| inbox.notify(waker));
                let transmitter = Box::new(transmitter.expect("only a worker with a queue takes"));
                TransmitPath::Queue { transmitter, inboxes, handed: Vec::with_capacity(BATCH) }
            }
        };
        let duplicate =
            |it: BorrowedFd| it.try_clone_to_owned().context(name, "duplicate a socket");
        let sockets =
            receivers.iter().map(|it| duplicate(it.socket())).collect::<Result<_, _>>()?;
        let mut packet_receiver = None;
        if self.layout.packet_sockets {
            receivers.clear();
            packet_receiver = Some(Box::new(self.open_packet_socket(worker)?));
        }
        for receiver in &mut receivers {
            receiver.start(pool);
            let served = self.maps.sockets.insert(receiver.queue, receiver.socket().as_raw_fd());
            served.context(name, "redirect a queue to its socket")?;
        }
        let packet_socket =
            packet_receiver.as_ref().map(|it| duplicate(it.socket())).transpose()?;
        let monitor = &mut self.monitors[worker];
        Ok(Box::new(XdpPort {
            receivers,
            first: 0,
            packet_receiver,
            transmit_path,
            maps: self.maps.clone(),
            counters: monitor.counters.clone(),
            _monitored: monitor.watch(sockets, packet_socket),
        }))
    }

    /// Binds the queues of `worker`. Each of them could transmit, but the first is enough.
    fn bind(
        &self,
        name: &str,
        worker: usize,
        pool: &mut Pool,
    ) -> Result<(Vec<Receiver>, Option<Transmitter>), Error> {
        let busy_poll = self.options.busy_poll;
        let (mut receivers, mut transmitter) = (Vec::new(), None);
        if worker >= self.bound {
            return Ok((receivers, transmitter));
        }
        let (kind, counters) = (self.layout.kind, &self.monitors[worker].counters);
        let umem = pool.reserve(kind, self.needs(worker).frames)?;
        let action = match kind.zero_copy {
            true => "bind an AF_XDP socket in zero-copy mode (try `xdp_mode = \"copy\"`)",
            false => "bind an AF_XDP socket",
        };
        for queue in self.queues_of(worker).map(|queue| queue as u32) {
            let bind = || Rings::bind_as(&umem.shared, name, queue, kind);
            let rings = when_released(name, holder::SOCKET, bind)?.context(name, action)?;
            umem.note_socket(rings.socket());
            if busy_poll {
                rings.prefer_busy_polling().context(name, "turn on busy polling")?;
            }
            let Rings { fill, receive, transmit, completion } = rings;
            transmitter.get_or_insert_with(|| {
                Transmitter::new((transmit, completion), umem.clone(), busy_poll, counters.clone())
            });
            let (rings, umem) = ((fill, receive), umem.clone());
            receivers.push(Receiver::new(
                queue,
                rings,
                umem,
                self.depth,
                busy_poll,
                counters.clone(),
            ));
        }
        Ok((receivers, transmitter))
    }

    fn open_packet_socket(&mut self, worker: usize) -> Result<PacketReceiver, Error> {
        let (name, counters) = (&self.options.name, self.monitors[worker].counters.clone());
        let filter =
            program::load_socket_filter(&self.maps).context(name, "load a socket filter")?;
        PacketReceiver::open(self.index, filter.as_fd(), &mut self.fanout_group, counters)
            .context(name, "open a packet socket")
    }
}

/// Returns how many of the first `count` queues are in use. Only sysfs reports that reliably, but
/// the kernel refuses to bind a socket to a queue that is not.
fn bindable_queues(name: &str, mut count: usize) -> Result<usize, Error> {
    while count > 1 {
        let (umem, _) = UmemKind::PLAIN.register(1)?;
        let bind = || Rings::bind(&umem, name, count as u32 - 1, false);
        match when_released(name, holder::SOCKET, bind)? {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => count -= 1,
            _ => break,
        }
    }
    Ok(count)
}

/// Connects each worker from number `transmitting` on to one of the workers before it.
fn hand_offs(workers: usize, transmitting: usize) -> Result<Vec<Option<HandOff>>, Error> {
    let mut takers: Vec<_> = (0..transmitting).map(|_| Vec::new()).collect();
    let mut givers = Vec::new();
    for worker in transmitting..workers {
        let (outbox, inbox) = ring().map_err(Error::Memory)?;
        takers[worker % transmitting].push(inbox);
        givers.push(HandOff::Gives(outbox));
    }
    Ok(takers.into_iter().map(HandOff::Takes).chain(givers).map(Some).collect())
}
