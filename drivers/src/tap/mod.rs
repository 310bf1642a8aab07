//! TAP devices. The kernel is the peer, so its IPv6 stays enabled and the device's MAC address
//! belongs to the kernel.

mod offload;
mod port;
mod queue;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use port::TapPort;
use queue::Queue;
pub(crate) use queue::create_tun;

use crate::base::error::{Context, grant_capabilities};
use crate::netlink::{Link, LinkMonitor, Locator, Netlink};
use crate::{Device, Error, LinkState, Mode, Options, Pool, Port, Statistics, Waker};

/// An open TAP device.
pub(crate) struct Tap {
    name: String,
    /// One queue for each worker, or a single queue that the first worker reads and all workers
    /// write.
    queues: Vec<Arc<Queue>>,
    netlink: Netlink,
    news: LinkMonitor,
    /// The network namespace in which the device was opened.
    original_namespace: Option<u64>,
    /// The device's state when it was opened.
    original: Link,
    /// The MTU that we set, if any.
    our_mtu: Option<u32>,
    latest: Link,
}

impl Tap {
    pub fn open(options: &Options) -> Result<Self, Error> {
        let name = &options.name;
        let mut netlink = Netlink::new().context(name, "open a netlink socket")?;
        let news = LinkMonitor::new().context(name, "follow the link's state")?;
        news.include_other_namespaces();
        let existing = netlink.link(Locator::Name(name)).ok();
        let queues = open_queues(options, existing.as_ref())?;
        let original = netlink.link(Locator::Name(name)).context(name, "read the link's state")?;
        let mut tap = Self {
            name: name.clone(),
            original_namespace: queues[0].namespace().ok().as_ref().and_then(identity),
            queues: queues.into_iter().map(Arc::new).collect(),
            netlink,
            news,
            our_mtu: options.mtu.filter(|&mtu| mtu != original.mtu),
            latest: original.clone(),
            original,
        };
        tap.netlink.prepare(name, &tap.original, options.mtu)?;
        Ok(tap)
    }

    /// Looks the device up under its current name and in its current namespace. Returns `None` if
    /// it exists in a namespace that we may not query.
    fn find(&mut self) -> io::Result<Option<Link>> {
        let name = self.queues[0].device_name()?;
        let other_namespace = self.queues[0]
            .namespace()
            .ok()
            .filter(|found| identity(found) != self.original_namespace);
        let link = match other_namespace {
            Some(namespace) => (self.netlink.namespace_id(namespace.as_fd()))
                .and_then(|id| self.netlink.link(Locator::InOtherNetns(id, &name))),
            None => self.netlink.link(Locator::Index(self.original.index)),
        };
        Ok(link.ok())
    }
}

fn identity(namespace: &OwnedFd) -> Option<u64> {
    rustix::fs::fstat(namespace).ok().map(|status| status.st_ino)
}

fn open_queues(options: &Options, existing: Option<&Link>) -> Result<Vec<Queue>, Error> {
    let device = options.name.clone();
    let busy = |device| Error::Busy { device, holder: "another program has this TAP open" };
    let multi_queue = match existing.map(Link::tap_queues) {
        None => options.workers > 1,
        Some(None) => false,
        Some(Some(0)) => true,
        // The kernel would attach our queues too, and split the flows between that program and us.
        Some(Some(_)) if existing.is_some_and(|link| link.is_kind("tun")) => {
            return Err(busy(device));
        }
        Some(Some(_)) => false,
    };
    let open = |_| Queue::open(&device, multi_queue, options.offloads);
    let queues: io::Result<_> =
        (0..if multi_queue { options.workers } else { 1 }).map(open).collect();
    let reason = match queues.as_ref().err().and_then(io::Error::raw_os_error) {
        Some(libc::EBUSY) => return Err(busy(device)),
        Some(libc::EINVAL) if existing.is_some() => {
            "it exists and is not a TAP: choose another name, or the driver \"xdp\""
        }
        Some(libc::ENOENT | libc::ENODEV) => {
            "/dev/net/tun is missing: run `sudo modprobe tun`, or give it to the container with \
             `--device /dev/net/tun`"
        }
        Some(libc::EACCES) => "/dev/net/tun may not be opened: run `sudo chmod 666 /dev/net/tun`",
        _ => return queues.context_or(&device, "open the TAP", || fix(options, existing)),
    };
    Err(Error::Unsuitable { device, reason: reason.into() })
}

fn fix(options: &Options, existing: Option<&Link>) -> String {
    let name = &options.name;
    let delete = existing.map(|_| format!("sudo ip link del {name} && ")).unwrap_or_default();
    let queues = if options.workers > 1 { " multi_queue" } else { "" };
    format!(
        "create a TAP that you own with `{delete}sudo ip tuntap add {name} mode tap{queues} user \
         $USER && sudo ip link set {name} up`, or {}",
        grant_capabilities()
    )
}

impl Device for Tap {
    fn name(&self) -> &str {
        &self.name
    }

    fn mode(&self) -> Mode {
        Mode { offloads: self.queues[0].has_offloads(), ..Mode::copying("tap", self.queues.len()) }
    }

    fn link(&mut self) -> LinkState {
        self.news.discard();
        let (present, up) = match self.find() {
            Ok(Some(link)) => {
                self.latest = link;
                (true, self.latest.state().up)
            }
            // A device that we cannot query may well be up, and writing to it is harmless if not.
            Ok(None) => (true, true),
            Err(_) => (false, false),
        };
        LinkState { present, up, mac: None, ..self.latest.state() }
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.news.as_fd()
    }

    fn statistics(&mut self) -> Statistics {
        if let Ok(Some(link)) = self.find() {
            self.latest = link;
        }
        // The frames that the kernel could not transmit are the ones that we did not receive.
        let receive_dropped =
            self.latest.transmit_dropped().saturating_sub(self.original.transmit_dropped());
        Statistics { receive_dropped, transmit_dropped: 0 }
    }

    fn set_mtu(&mut self, mtu: Option<u32>) -> Result<bool, Error> {
        // We cannot change a device in another namespace.
        let Ok(link) = self.netlink.link(Locator::Index(self.original.index)) else {
            return Ok(false);
        };
        self.netlink.change_mtu(&self.name, &link, mtu.unwrap_or(self.original.mtu))?;
        self.our_mtu = mtu.filter(|&mtu| mtu != self.original.mtu);
        Ok(true)
    }

    fn port(&mut self, worker: usize, _: &mut Pool, _: &Waker) -> Result<Box<dyn Port>, Error> {
        let own = self.queues.get(worker);
        let queue = own.unwrap_or(&self.queues[0]).clone();
        Ok(Box::new(TapPort::new(queue, own.is_some())))
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // This matters only for a persistent TAP, whose next user may not expect offloads.
        let _ = self.queues[0].set_offloads(false);
        let index = self.original.index;
        if self.netlink.link(Locator::Index(index)).is_ok_and(|now| Some(now.mtu) == self.our_mtu) {
            let _ = self.netlink.set_mtu(index, self.original.mtu);
        }
    }
}
