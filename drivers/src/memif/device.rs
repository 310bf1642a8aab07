//! One interface's connection, from the first call to the farewell and again.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::net::{self, SocketAddrUnix};

use super::handshake::{Handshake, OUT_OF_TURN, Rings, Step, Terms};
use super::interrupt::Watch;
use super::listener::Listener;
use super::memory::Memory;
use super::message::{self, Channel};
use super::port::{MemifPort, Queues, Relay, Slot};
use super::{Complaints, Fault, PATIENCE, Settings, TAKEN};
use crate::error::Context;
use crate::ring::ring;
use crate::sleep::Bell;
use crate::{
    Device, Error, LinkState, Mode, Options, Pool, Port, Statistics, TAGGED_HEADER, Waker,
};

const DEFAULT_MTU: u32 = 1500;
/// The least time between a client's calls.
const CALL_INTERVAL: Duration = Duration::from_millis(200);

/// A memif interface. It connects while [`Device::link`] is being called.
pub struct Memif {
    name: String,
    terms: Terms,
    /// A server's.
    listener: Option<Arc<Mutex<Listener>>>,
    watch: Watch,
    peer: Option<(Channel, Stage)>,
    next_call: Instant,
    slots: Vec<Arc<Slot>>,
    /// By worker, until its port is made.
    relays: Vec<Option<Relay>>,
    /// Kept until the workers have let go, so that it is not a worker that unmaps it.
    retired: Vec<Arc<Memory>>,
    complaints: Complaints,
}

enum Stage {
    Shaking { handshake: Handshake, since: Instant },
    Connected { memory: Arc<Memory>, queues: usize },
}

fn lock(listener: &Mutex<Listener>) -> MutexGuard<'_, Listener> {
    listener.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Memif {
    pub(super) fn new(
        options: &Options,
        settings: &Settings,
        listener: Option<Arc<Mutex<Listener>>>,
    ) -> Result<Self, Error> {
        let name = &options.name;
        let watch_all = || {
            let (watch, bell) = (Watch::new()?, Bell::new()?);
            watch.add(&bell)?;
            listener.iter().try_for_each(|listener| watch.add(&*lock(listener)))?;
            std::io::Result::Ok((watch, Arc::new(bell)))
        };
        let (watch, bell) = watch_all().context(name, "watch the socket")?;
        let relays = (1..options.workers).map(|_| ring()).collect::<Result<(Vec<_>, _), _>>();
        let (producers, consumers) = relays.map_err(Error::Memory)?;
        let relays =
            [Relay::From(consumers)].into_iter().chain(producers.into_iter().map(Relay::To));
        if listener
            .as_ref()
            .is_some_and(|it| !lock(it).add(settings.id, settings.secret, bell.clone()))
        {
            return Err(Error::Busy {
                device: name.clone(),
                holder: "another interface has its id",
            });
        }
        let longest = options.mtu.unwrap_or(DEFAULT_MTU) as usize + TAGGED_HEADER;
        Ok(Self {
            name: name.clone(),
            terms: Terms { settings: settings.clone(), longest, bell },
            listener,
            watch,
            peer: None,
            next_call: Instant::now(),
            slots: (0..options.workers).map(|_| Arc::default()).collect(),
            relays: relays.map(Some).collect(),
            retired: Vec::new(),
            complaints: Complaints::default(),
        })
    }

    /// Makes the port of `worker`, once, for a caller that drives it by hand and never sleeps.
    pub fn port_by_hand(&mut self, worker: usize) -> Result<MemifPort, Error> {
        let relay = self.relays.get_mut(worker).and_then(Option::take);
        let relay = relay.ok_or_else(|| Error::no_port(&self.name, worker))?;
        MemifPort::new(self.slots[worker].clone(), relay, self.terms.longest)
            .context(&self.name, "make a port")
    }

    /// Takes the next caller as a server, or calls as a client.
    fn find_a_peer(&mut self) {
        let (channel, handshake) = match &self.listener {
            Some(listener) => {
                let Some(channel) = lock(listener).serve(self.terms.settings.id) else { return };
                if self.peer.is_some() {
                    return channel.hang_up(&TAKEN.into());
                }
                let handshake = Handshake::answer(&channel);
                (channel, handshake)
            }
            None if self.peer.is_some() || Instant::now() < self.next_call => return,
            None => match self.call() {
                Ok(channel) => (channel, Ok(Handshake::Calling)),
                Err(fault) => return self.complaints.log(&self.name, fault),
            },
        };
        let watched = self.watch.add(&channel).map_err(Fault::failed("watch the peer"));
        match watched.and(handshake) {
            Ok(handshake) => {
                self.peer = Some((channel, Stage::Shaking { handshake, since: Instant::now() }));
            }
            Err(fault) => self.part(channel, fault),
        }
    }

    fn call(&mut self) -> Result<Channel, Fault> {
        self.next_call = Instant::now() + CALL_INTERVAL;
        let connect = || {
            let socket = message::socket()?;
            net::connect(&socket, &SocketAddrUnix::new(&self.terms.settings.socket)?)?;
            rustix::io::Result::Ok(Channel(socket))
        };
        connect().map_err(Fault::failed("reach the server yet"))
    }

    /// Acts on what the peer has sent. A handshake takes only so many messages, so this ends.
    fn listen(&mut self, channel: &Channel, mut stage: Stage) -> Result<Stage, Fault> {
        loop {
            stage = match (stage, channel.receive()?) {
                (Stage::Shaking { handshake, since }, Some(received)) => {
                    match handshake.step(received, channel, &self.terms)? {
                        Step::Next(handshake) => Stage::Shaking { handshake, since },
                        Step::Done(rings) => self.deal_out(rings)?,
                    }
                }
                (Stage::Shaking { since, .. }, None) if since.elapsed() > PATIENCE => {
                    return Err("the peer did not finish connecting".into());
                }
                (Stage::Connected { .. }, Some(_)) => return Err(OUT_OF_TURN.into()),
                (Stage::Connected { memory, queues }, None) => {
                    let lie = memory.lie().map(Fault::from);
                    return lie.map_or(Ok(Stage::Connected { memory, queues }), Err);
                }
                (shaking, None) => return Ok(shaking),
            };
        }
    }

    /// Worker `w` of `n` sends on ring `w`, and receives on the rings that are `w` modulo `n`.
    fn deal_out(&mut self, rings: Rings) -> Result<Stage, Fault> {
        let Rings { memory, receivers, transmitters } = rings;
        let (queues, mut transmitters) = (receivers.len(), transmitters.into_iter());
        let deal = || {
            let mut shares = Vec::new();
            for _ in &self.slots {
                let (transmitter, watch) = (transmitters.next(), Watch::new()?);
                shares.push(Queues { receivers: Vec::new(), transmitter, watch });
            }
            for (receiver, worker) in receivers.into_iter().zip((0..shares.len()).cycle()) {
                shares[worker].watch.add_events(&receiver.interrupt)?;
                shares[worker].receivers.push(receiver);
            }
            std::io::Result::Ok(shares)
        };
        let shares = deal().map_err(Fault::failed("watch the rings"))?;
        self.slots.iter().zip(shares).for_each(|(slot, share)| slot.put(Some(share)));
        self.retired.push(memory.clone());
        self.complaints.forget();
        Ok(Stage::Connected { memory, queues })
    }

    fn part(&mut self, channel: Channel, fault: Fault) {
        self.slots.iter().for_each(|slot| slot.put(None));
        self.watch.remove(&channel);
        channel.hang_up(&fault);
        self.complaints.log(&self.name, fault);
    }
}

impl Device for Memif {
    fn name(&self) -> &str {
        &self.name
    }

    fn mode(&self) -> Mode {
        match self.peer {
            Some((_, Stage::Connected { queues, .. })) => Mode::copying("memif", queues),
            _ => Mode::copying("memif", 0),
        }
    }

    fn link(&mut self) -> LinkState {
        self.terms.bell.silence();
        self.retired.retain(|memory| Arc::strong_count(memory) > 1);
        if let Some((channel, stage)) = self.peer.take() {
            match self.listen(&channel, stage) {
                Ok(stage) => self.peer = Some((channel, stage)),
                Err(fault) => self.part(channel, fault),
            }
        }
        // A new peer is not connected before the next call, so the link is seen down in between.
        self.find_a_peer();
        let up = matches!(self.peer, Some((_, Stage::Connected { .. })));
        let mtu = (self.terms.longest - TAGGED_HEADER) as u32;
        LinkState { present: true, up, mtu, device_mtu: mtu, mac: None }
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }

    fn statistics(&mut self) -> Statistics {
        let sum = |counter: fn(&Slot) -> &AtomicU64| {
            self.slots.iter().map(|slot| counter(slot).load(Ordering::Relaxed)).sum()
        };
        Statistics {
            receive_dropped: sum(|slot| &slot.receive_dropped),
            transmit_dropped: sum(|slot| &slot.transmit_dropped),
        }
    }

    fn port(&mut self, worker: usize, _: &mut Pool, waker: &Waker) -> Result<Box<dyn Port>, Error> {
        if let Some(Some(Relay::From(others))) = self.relays.get(worker) {
            others.iter().for_each(|other| other.notify(waker));
        }
        let port = self.port_by_hand(worker)?;
        self.slots[worker].waker.get_or_init(|| waker.clone());
        Ok(Box::new(port))
    }
}

impl Drop for Memif {
    fn drop(&mut self) {
        if let Some((channel, _)) = self.peer.take() {
            channel.hang_up(&"the interface is closed".into());
        }
        self.listener.iter().for_each(|listener| lock(listener).remove(self.terms.settings.id));
    }
}
