//! The mapping between interfaces and the ports and VLANs that carry them.

use sixhop_drivers::Frame;
use sixhop_proto::{RxInterface, config::InterfaceId};

/// The number of values of a tag's VLAN ID field.
const VLAN_IDS: usize = 4096;

/// Identifies the ports of one device. Each worker has one port with this id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PortId(pub u16);

impl PortId {
    /// The port of interfaces that have no device. It drops every frame.
    pub const NONE: Self = Self(0);

    /// Returns the ids that devices can have, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=u16::MAX).map(Self)
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// Where the frames of one interface are transmitted.
#[derive(Clone, Copy)]
pub(super) struct TxTarget {
    pub interface: InterfaceId,
    pub port: PortId,
    /// The VLAN ID, or 0 for untagged frames.
    pub vlan: u16,
}

impl TxTarget {
    pub const NONE: Self = Self { interface: InterfaceId::NONE, port: PortId::NONE, vlan: 0 };
}

/// The interfaces on one port.
pub(super) struct PortInterfaces {
    /// The interface for untagged and priority-tagged frames, or [`InterfaceId::NONE`].
    untagged: InterfaceId,
    /// The interface of each VLAN ID. Only a port that has VLAN interfaces has this table.
    by_vlan: Option<Box<[InterfaceId; VLAN_IDS]>>,
}

impl PortInterfaces {
    const NONE: Self = Self { untagged: InterfaceId::NONE, by_vlan: None };

    /// Returns the port's interface if that is untagged and the only one.
    #[inline]
    pub fn sole_interface(&self) -> Option<InterfaceId> {
        (self.by_vlan.is_none() && self.untagged != InterfaceId::NONE).then_some(self.untagged)
    }

    /// Finds the interface of a received frame, and removes the frame's tag.
    ///
    /// A frame of a VLAN that has no interface keeps its tag, so that the pipeline drops it as
    /// `vlan_tagged`. It is counted on the untagged interface, if there is one.
    #[inline]
    pub fn classify(&self, frame: &mut Frame) -> RxInterface {
        let unchanged = RxInterface { interface: self.untagged, vlan_tag: None };
        let Some(tag) = frame.vlan_tag() else { return unchanged };
        let interface = match (usize::from(tag) % VLAN_IDS, &self.by_vlan) {
            (vlan, Some(by_vlan)) => by_vlan[vlan],
            (0, None) => self.untagged,
            (_, None) => InterfaceId::NONE,
        };
        if interface == InterfaceId::NONE {
            return unchanged;
        }
        frame.remove_vlan_tag();
        RxInterface { interface, vlan_tag: Some(tag) }
    }
}

/// The port and VLAN of every interface. All workers share one map, and a reload replaces it.
#[derive(Default)]
pub(crate) struct PortMap {
    by_slot: Vec<TxTarget>,
    by_port: Vec<PortInterfaces>,
}

impl PortMap {
    /// Builds the map from each interface's id, port and VLAN ID.
    pub fn new(interfaces: impl IntoIterator<Item = (InterfaceId, PortId, Option<u16>)>) -> Self {
        let Self { mut by_slot, mut by_port } = Self::default();
        for (interface, port, vlan) in interfaces {
            by_slot.resize(by_slot.len().max(interface.index() + 1), TxTarget::NONE);
            by_slot[interface.index()] = TxTarget { interface, port, vlan: vlan.unwrap_or(0) };
            by_port.resize_with(by_port.len().max(port.index() + 1), || PortInterfaces::NONE);
            let PortInterfaces { untagged, by_vlan } = &mut by_port[port.index()];
            let empty = || Box::new([InterfaceId::NONE; VLAN_IDS]);
            match vlan {
                Some(vlan) => by_vlan.get_or_insert_with(empty)[usize::from(vlan)] = interface,
                None => *untagged = interface,
            }
        }
        for PortInterfaces { untagged, by_vlan } in &mut by_port {
            // A tag with VLAN ID 0 carries only a priority (IEEE 802.1Q §9.6).
            by_vlan.iter_mut().for_each(|by_vlan| by_vlan[0] = *untagged);
        }
        Self { by_slot, by_port }
    }

    /// Returns where to transmit the frames of `interface`. For an id that is not in the map, such
    /// as that of a removed interface, the port is [`PortId::NONE`].
    #[inline]
    pub(super) fn target(&self, interface: InterfaceId) -> TxTarget {
        match self.by_slot.get(interface.index()) {
            Some(target) if target.interface == interface => *target,
            _ => TxTarget { interface, ..TxTarget::NONE },
        }
    }

    #[inline]
    pub(super) fn interfaces(&self, port: PortId) -> &PortInterfaces {
        static NONE: PortInterfaces = PortInterfaces::NONE;
        self.by_port.get(port.index()).unwrap_or(&NONE)
    }
}
