//! Chooses the mode in which a device runs, and attaches the XDP program.

mod layout;
mod refusal;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use layout::{LARGEST_ZERO_COPY_MTU, largest_single_page_mtu};
pub(super) use layout::{Layout, check_mtu};
use refusal::Cause;
pub(super) use refusal::{NATIVE, Refusal, SEE_KERNEL_LOG, ZERO_COPY};

use super::busy::{holder, when_released};
use super::datapath::{Rings, has_multi_buffer};
use super::nic::feature;
use super::program::{Maps, Program, Variant};
use super::takeover::Takeover;
use crate::base::error::{Context, grant};
use crate::bpf::Hook;
use crate::buffer::UmemKind;
use crate::netlink::Link;
use crate::{BATCH, Error, TAGGED_HEADER, Warning, XdpMode};

/// What the choice of a mode must respect.
#[derive(Clone, Debug, Default)]
pub(super) struct Constraints {
    pub mode: XdpMode,
    /// Some VLANs are ours, so their tags must be visible.
    pub needs_tags: bool,
    /// Native XDP was attached earlier, and lost traffic.
    pub no_native: Option<Refusal>,
    /// Zero-copy was chosen earlier, and a queue refused it.
    pub no_zero_copy: Option<Refusal>,
}

/// An attached XDP program, and the mode that the sockets must use with it.
pub(super) struct Attachment {
    pub program: Program,
    pub layout: Layout,
    pub refusal: Option<Refusal>,
}

/// Attaches the program in the fastest mode that works at the device's current MTU.
pub(super) fn attach(
    takeover: &mut Takeover,
    maps: &Arc<Maps>,
    constraints: &Constraints,
) -> Result<Attachment, Error> {
    let link = takeover.link()?;
    let (driver, multi_buffer) = (takeover.ethtool.driver(link.index), has_multi_buffer());
    Chooser { takeover, maps, constraints, link, driver, multi_buffer }.attach()
}

/// The facts about a device from which its mode is chosen.
struct Chooser<'a> {
    takeover: &'a mut Takeover,
    maps: &'a Arc<Maps>,
    constraints: &'a Constraints,
    link: Link,
    driver: String,
    /// The kernel supports multi-buffer frames.
    multi_buffer: bool,
}

impl Chooser<'_> {
    fn attach(mut self) -> Result<Attachment, Error> {
        let (mode, mtu) = (self.constraints.mode, self.link.mtu);
        let fits_small_chunk = mtu as usize + TAGGED_HEADER <= UmemKind::PLAIN.longest_frame();
        let chunk = if fits_small_chunk { 2048 } else { 4096 };
        let kind = UmemKind { chunk, multi_buffer: self.multi_buffer, ..UmemKind::PLAIN };
        let mut layout = Layout { native: true, packet_sockets: false, kind, mtu };

        let mut refusal = None;
        if mode != XdpMode::Generic {
            match self.attach_native()? {
                Ok(program) => {
                    if mode != XdpMode::Copy {
                        match self.try_zero_copy()? {
                            Ok(kind) => layout.kind = kind,
                            Err(why) => refusal = Some(self.fall_back(why)?),
                        }
                    }
                    return Ok(Attachment { program, layout, refusal });
                }
                Err(why) => refusal = Some(self.fall_back(why)?),
            }
        }
        let program;
        (program, layout.packet_sockets) = self.attach_generic()?;
        Ok(Attachment { program, layout: Layout { native: false, ..layout }, refusal })
    }

    /// Turns a refusal into an error if the configuration names a mode.
    fn fall_back(&self, refusal: Refusal) -> Result<Refusal, Error> {
        if self.constraints.mode == XdpMode::Auto {
            return Ok(refusal);
        }
        let mode = self.constraints.mode.name();
        let Warning { problem, fix } = &refusal.warning;
        let reason = format!("{problem}: {fix}, or change `xdp_mode` from {mode:?} to \"auto\"");
        Err(Error::Unsuitable { device: self.takeover.name.clone(), reason })
    }

    fn is_on(&self, feature: &str) -> bool {
        self.takeover.ethtool.is_on(self.link.index, feature)
    }

    /// Whether the device receives through others, as a bond does. Native XDP then runs on those,
    /// and the kernel refuses to redirect their frames to a socket of this device.
    fn has_members(&self) -> bool {
        matches!(self.link.kind(), Some("bond" | "team"))
            || matches!(&*self.driver, "hv_netvsc" | "net_failover")
    }

    fn attach_native(&mut self) -> Result<Result<Program, Refusal>, Error> {
        if let Some(refusal) = &self.constraints.no_native {
            return Ok(Err(refusal.clone()));
        }
        if self.has_members() {
            let reason = "it would run on the member devices, whose frames cannot reach this one";
            let refusal =
                Refusal::new(NATIVE, reason, "for more speed, use a member device directly");
            return Ok(Err(Refusal { is_routine: true, ..refusal }));
        }
        if !self.multi_buffer && self.link.mtu > largest_single_page_mtu() {
            let fix = format!("lower the MTU to {}, or use Linux 6.6", largest_single_page_mtu());
            return Ok(Err(Refusal::new(NATIVE, "a frame must fit in one page", fix)));
        }
        if self.constraints.needs_tags && self.is_on(feature::VLAN_STRIPPING) {
            let reason = "the NIC always strips VLAN tags, which hides them from XDP";
            return Ok(Err(Refusal::unsupported(NATIVE, reason)));
        }
        let metadata_tags = self.link.is_kind("veth").then_some(self.link.index);
        let variant = Variant { multi_buffer: self.multi_buffer, metadata_tags, pass_all: false };
        let Some(loaded) = self.load(variant)? else {
            let reason = "this kernel lets a program read packets only with CAP_PERFMON";
            let fix = grant("cap_net_admin,cap_net_raw,cap_bpf,cap_ipc_lock,cap_perfmon");
            return Ok(Err(Refusal::new(NATIVE, reason, fix)));
        };
        let attached = self.link_program(&loaded, variant, Hook::NativeXdp)?;
        Ok(attached.map_err(|error| self.explain_native(&loaded, &error)))
    }

    /// Returns the program, and whether frames must be received through packet sockets.
    fn attach_generic(&mut self) -> Result<(Program, bool), Error> {
        // A virtual device gets frames that another device has merged or stripped of their tag.
        let hides_information = self.link.kind().is_some()
            || self.has_members()
            || [feature::VLAN_STRIPPING, feature::LRO, feature::HARDWARE_GRO]
                .iter()
                .any(|feature| self.is_on(feature));
        let mut variant = Variant { multi_buffer: self.multi_buffer, ..Variant::default() };
        let redirecting = if hides_information { None } else { self.load(variant)? };
        variant.pass_all = redirecting.is_none();
        let name = &self.takeover.name;
        let loaded = redirecting.map_or_else(|| variant.load(self.maps), Ok);
        let loaded = loaded.context(name, "load an XDP program")?;
        let program = self.link_program(&loaded, variant, Hook::GenericXdp)?;
        Ok((program.context(name, "attach an XDP program")?, variant.pass_all))
    }

    /// Returns `None` if the verifier rejects the program.
    fn load(&self, variant: Variant) -> Result<Option<OwnedFd>, Error> {
        match variant.load(self.maps) {
            Err(error) if error.raw_os_error() == Some(libc::EACCES) => Ok(None),
            result => result.map(Some).context(&self.takeover.name, "load an XDP program"),
        }
    }

    fn link_program(
        &self,
        loaded: &OwnedFd,
        variant: Variant,
        hook: Hook,
    ) -> Result<io::Result<Program>, Error> {
        when_released(&self.takeover.name, holder::PROGRAM, || {
            Program::link(loaded, variant, self.maps, hook, self.link.index)
        })
    }

    /// Asks the kernel why the driver refused native XDP, and works out what would help.
    fn explain_native(&mut self, loaded: &OwnedFd, error: &io::Error) -> Refusal {
        let (name, index) = (self.takeover.name.clone(), self.link.index);
        let reason = self.takeover.netlink.explain_xdp_refusal(index, loaded.as_fd());
        let reason = reason.unwrap_or_else(|| error.to_string());
        let fix = match Cause::of(&reason, &self.driver, self.link.mtu) {
            Cause::Unsupported => return Refusal::unsupported(NATIVE, reason),
            Cause::Mtu if self.link.is_kind("veth") => "lower the MTU of the veth's peer".into(),
            Cause::Mtu => format!("lower the MTU from {}", self.link.mtu),
            Cause::Queues if self.link.is_kind("veth") => {
                "give both ends of the veth the same number of queues with `ethtool -L`".into()
            }
            Cause::Queues => {
                let half = self.takeover.ethtool.half_of_the_channels(index).unwrap_or_default();
                format!("run `sudo ethtool -L {name} {half}` and restart sixhop")
            }
            Cause::Offloads if self.driver == "virtio_net" => {
                "let the guest control its offloads (`ctrl_guest_offloads=on` in QEMU), or turn \
                 them off on the hypervisor"
                    .into()
            }
            Cause::Offloads => format!("run `sudo ethtool -K {name} lro off rx-gro-hw off`"),
            Cause::Unknown => SEE_KERNEL_LOG.into(),
        };
        Refusal::new(NATIVE, reason, fix)
    }

    /// Binds a trial socket, because the mode must be known before a UMEM is shared.
    fn try_zero_copy(&self) -> Result<Result<UmemKind, Refusal>, Error> {
        if let Some(refusal) = &self.constraints.no_zero_copy {
            return Ok(Err(refusal.clone()));
        }
        let (name, mtu) = (self.link.name().unwrap_or(&self.takeover.name), self.link.mtu);
        // igb and ixgbe round a buffer down to whole kilobytes, which leaves 1024 bytes of a
        // 2048-byte chunk. Few drivers support multi-buffer frames, so only jumbo frames use them.
        let multi_buffer = mtu > LARGEST_ZERO_COPY_MTU;
        let kind = UmemKind { chunk: 4096, zero_copy: true, multi_buffer, ..UmemKind::PLAIN };
        let (umem, _) = kind.register(BATCH)?;
        let bound = when_released(name, holder::SOCKET, || Rings::bind_as(&umem, name, 0, kind))?;
        Ok(bound.map(|_| kind).map_err(|error| match error.raw_os_error() {
            _ if multi_buffer && !self.link.is_kind("veth") => {
                let reason = format!("the driver refuses it for multi-buffer frames: {error}");
                let fix =
                    format!("if the driver has it, an MTU up to {LARGEST_ZERO_COPY_MTU} allows it");
                Refusal::new(ZERO_COPY, reason, fix)
            }
            Some(libc::EOPNOTSUPP) => Refusal::unsupported(
                ZERO_COPY,
                format!("the {} driver lacks it: {error}", self.driver),
            ),
            _ if self.driver == "virtio_net" => {
                let fix = "for more speed, give the NIC `iommu_platform=on` and mergeable buffers";
                let reason = format!("virtio_net refuses it: {error}");
                Refusal { is_routine: true, ..Refusal::new(ZERO_COPY, reason, fix) }
            }
            _ => Refusal::new(ZERO_COPY, format!("the driver refuses it: {error}"), SEE_KERNEL_LOG),
        }))
    }
}
