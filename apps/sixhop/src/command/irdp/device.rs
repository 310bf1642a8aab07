//! The I/O that both roles share: the device, the clock and the signals that stop the program.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::low_level::pipe;
use sixhop_drivers::Error;
use sixhop_drivers::ipv4::{Interface, State};
use sixhop_irdp::{Address, Datagram, Discard, Link};
use sixhop_proto::time::Instant;

use super::event::{Event, warn};
use crate::output::Format;
use crate::output::failure::usage_error;

/// The maximum number of packets that are received before the timers run.
const BURST: usize = 64;

/// Why a wait ended.
pub enum Wakeup {
    Stop,
    Changed(Link),
    /// Packets may be waiting, or a timer may be due.
    Work,
}

/// The device on which `sixhop irdp` runs.
pub struct IrdpDevice {
    pub interface: Interface,
    device: String,
    format: Format,
    stop: UnixStream,
    started: std::time::Instant,
    discarded: BTreeMap<&'static str, u64>,
    buffer: Vec<u8>,
}

impl IrdpDevice {
    /// See [`Interface::open`].
    pub fn open(device: &str, icmp_type: u8, watch_routes: bool, format: Format) -> Result<Self> {
        let (stop, signals) = UnixStream::pair()?;
        for signal in [SIGTERM, SIGINT, SIGHUP] {
            pipe::register(signal, signals.try_clone()?)?;
        }
        let interface =
            Interface::open(device, icmp_type, watch_routes).map_err(|why| match why {
                Error::Name { .. } => usage_error(why.to_string()),
                other => other.into(),
            })?;
        let (started, discarded) = (std::time::Instant::now(), BTreeMap::new());
        let buffer = vec![0; u16::MAX.into()];
        Ok(Self { interface, device: device.into(), format, stop, started, discarded, buffer })
    }

    pub fn now(&self) -> Instant {
        Instant::START + self.started.elapsed()
    }

    /// Prints the `ready` line, and returns the link's initial state.
    pub fn announce(&mut self) -> Result<Link> {
        let (link, device) = (self.link()?, &self.device);
        if !link.up {
            warn(format_args!("{device} is down or has no carrier: waiting for it"));
        } else if link.addresses.is_empty() {
            warn(format_args!("{device} has no IPv4 address: waiting for one"));
        }
        Event::Ready { device }.print(self.format);
        Ok(link)
    }

    fn link(&mut self) -> Result<Link> {
        let State { up, multicast, forwarding, mtu, addresses } =
            self.interface.state().map_err(|why| match why {
                Error::Missing { device } => anyhow!("the device {device} has been removed"),
                other => other.into(),
            })?;
        let addresses = addresses.iter().map(|it| Address {
            local: it.local,
            subnet: it.peer,
            prefix_length: it.prefix_length,
        });
        Ok(Link { up, multicast, forwarding, mtu, addresses: addresses.collect() })
    }

    /// Sleeps until something happens, or until `deadline`.
    pub fn wait(&mut self, deadline: Instant) -> Result<Wakeup> {
        let watched = [self.stop.as_fd(), self.interface.changes(), self.interface.packets()];
        let mut watched = watched.map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN));
        match poll(&mut watched, Timespec::try_from(deadline - self.now()).ok().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(match watched.map(|it| !it.revents().is_empty()) {
            [true, ..] => Wakeup::Stop,
            [_, true, _] => Wakeup::Changed(self.link()?),
            _ => Wakeup::Work,
        })
    }

    /// Passes the waiting packets to `take`, and counts those that it discards.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8]) -> Result<(), Discard>) {
        for _ in 0..BURST {
            let Some(packet) = self.interface.receive(&mut self.buffer) else { return };
            if let Err(rule) = take(packet) {
                *self.discarded.entry(rule.name()).or_default() += 1;
            }
        }
    }

    /// Sends `datagrams`. A failure is only logged, because the protocol tolerates loss.
    pub fn send(&self, datagrams: impl IntoIterator<Item = Datagram>) {
        for datagram in datagrams {
            let (device, to) = (&self.device, datagram.destination);
            match self.interface.send(to, &datagram.emit()) {
                Ok(()) => Event::sent(&datagram).print(self.format),
                Err(error) => warn(format_args!("{device}: cannot send to {to}: {error}")),
            }
        }
    }

    pub fn finish(self) {
        Event::Stopped { discarded: &self.discarded }.print(self.format);
    }
}
