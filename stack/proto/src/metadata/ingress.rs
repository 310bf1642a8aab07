//! The interfaces on which the frames of a batch were received.

use crate::config::InterfaceId;

/// The interface of one received frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RxInterface {
    /// The interface, or [`InterfaceId::NONE`] if no interface has the frame's VLAN.
    pub interface: InterfaceId,
    /// The control information of the 802.1Q tag that was removed from the frame. Only traces and
    /// captures use it.
    pub vlan_tag: Option<u16>,
}

/// The ingress interfaces of a batch: one [`InterfaceId`] for all frames, or an [`RxInterface`] for
/// each. All frames of a batch must come from one device.
///
/// The pipeline is compiled separately for the two forms, so that untagged traffic does not pay for
/// VLANs.
pub trait Ingress: Copy {
    /// Returns the interface of all the frames, in the first form.
    fn uniform(self) -> Option<InterfaceId>;

    /// Returns the interface of the frame at `position` in the batch.
    fn at(self, position: usize) -> RxInterface;
}

impl Ingress for InterfaceId {
    #[inline]
    fn uniform(self) -> Option<InterfaceId> {
        Some(self)
    }

    #[inline]
    fn at(self, _: usize) -> RxInterface {
        RxInterface { interface: self, vlan_tag: None }
    }
}

impl Ingress for &[RxInterface] {
    #[inline]
    fn uniform(self) -> Option<InterfaceId> {
        None
    }

    #[inline]
    fn at(self, position: usize) -> RxInterface {
        self[position]
    }
}
