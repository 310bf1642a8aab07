//! The XDP program, which redirects our IPv6 to the socket of its queue.

mod code;
mod maps;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, LazyLock};

pub(super) use maps::{Activity, Maps};

use crate::bpf::{self, Hook, ProgramType};

/// The ID of the kernel function that returns a VLAN tag held in metadata. It needs Linux 6.8.
static READ_TAG: LazyLock<Option<u32>> =
    LazyLock::new(|| bpf::kfunc_id("bpf_xdp_metadata_rx_vlan_tag"));

/// Which form of the program to load.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Variant {
    /// It accepts frames that span several buffers.
    pub multi_buffer: bool,
    /// It redirects nothing, because packet sockets receive our frames.
    pub pass_all: bool,
    /// The index of a device that may hold a VLAN tag in a frame's metadata, as a veth does.
    pub metadata_tags: Option<u32>,
}

impl Variant {
    pub fn load(self, maps: &Maps) -> io::Result<OwnedFd> {
        let kind = |device| ProgramType::Xdp { multi_buffer: self.multi_buffer, device };
        if self.pass_all {
            return bpf::load(&code::pass_all(), kind(None));
        }
        let reading_tags = self.metadata_tags.and_then(|device| {
            bpf::load(&code::redirect(maps, Some((*READ_TAG)?)), kind(Some(device))).ok()
        });
        reading_tags.map_or_else(|| bpf::load(&code::redirect(maps, None), kind(None)), Ok)
    }
}

/// Loads the filter that selects the same frames for a packet socket.
pub(super) fn load_socket_filter(maps: &Maps) -> io::Result<OwnedFd> {
    bpf::load(&code::socket_filter(maps), ProgramType::SocketFilter)
}

/// The XDP program, attached to a device until this is dropped or the process dies.
pub struct Program {
    maps: Arc<Maps>,
    variant: Variant,
    link: OwnedFd,
}

impl Program {
    /// Attaches a program that selects untagged IPv6, in native mode.
    pub fn attach(device_index: u32, queues: usize) -> io::Result<Self> {
        let (maps, variant) = (Arc::new(Maps::new(queues)?), Variant::default());
        maps.select(true, &[])?;
        Self::link(&variant.load(&maps)?, variant, &maps, Hook::NativeXdp, device_index)
    }

    /// Attaches `loaded`, which is `variant`. Fails with EBUSY or EEXIST if the device already has
    /// a program.
    pub(super) fn link(
        loaded: &OwnedFd,
        variant: Variant,
        maps: &Arc<Maps>,
        hook: Hook,
        device_index: u32,
    ) -> io::Result<Self> {
        let link = bpf::link(loaded.as_fd(), hook, device_index)?;
        Ok(Self { maps: maps.clone(), variant, link })
    }

    /// Passes a new copy of the program to the driver, which checks it against the current MTU, and
    /// installs it if the driver has lost the old copy.
    pub(super) fn reinstall(&self) -> io::Result<()> {
        bpf::replace(self.link.as_fd(), self.variant.load(&self.maps)?.as_fd())
    }

    /// Redirects the selected frames of a queue to an AF_XDP socket.
    pub fn serve(&self, queue: u32, socket: &impl AsRawFd) -> io::Result<()> {
        self.maps.sockets.insert(queue, socket.as_raw_fd())
    }
}
