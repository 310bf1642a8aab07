//! The receive filter of a device, which is the union of what its interfaces need.

use std::collections::{BTreeMap, HashMap, btree_map};

use sixhop_drivers::ReceiveFilter;
use sixhop_proto::config::InterfaceId;

/// With more multicast addresses than this, a device is told to accept all. No NIC's filter holds
/// that many, and each costs a system call.
const MAX_MULTICAST: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    Unicast([u8; 6]),
    Multicast([u8; 6]),
    AllMulticast,
    Vlan(Option<u16>),
}

/// Counts the interfaces that need each entry. A change of one interface costs nothing for the
/// others, unless it changes the union.
#[derive(Default)]
pub(super) struct FilterUnion {
    by_interface: HashMap<InterfaceId, (Option<u16>, Vec<Entry>)>,
    counts: BTreeMap<Entry, usize>,
    is_changed: bool,
}

impl FilterUnion {
    /// Returns the VLAN of `interface` if it is one of the union's interfaces.
    pub fn vlan_of(&self, interface: InterfaceId) -> Option<Option<u16>> {
        self.by_interface.get(&interface).map(|(vlan, _)| *vlan)
    }

    pub fn set(
        &mut self,
        interface: InterfaceId,
        vlan: Option<u16>,
        needs: sixhop_proto::ReceiveFilter,
    ) {
        let mut entries = vec![Entry::Vlan(vlan)];
        entries.extend(needs.unicast.iter().map(|mac| Entry::Unicast(mac.0)));
        entries.extend(needs.multicast.iter().map(|mac| Entry::Multicast(mac.0)));
        entries.extend(needs.all_multicast.then_some(Entry::AllMulticast));
        for &entry in &entries {
            let count = self.counts.entry(entry).or_default();
            self.is_changed |= *count == 0;
            *count += 1;
        }
        self.remove(interface);
        self.by_interface.insert(interface, (vlan, entries));
    }

    fn remove(&mut self, interface: InterfaceId) {
        for entry in self.by_interface.remove(&interface).unwrap_or_default().1 {
            let btree_map::Entry::Occupied(mut count) = self.counts.entry(entry) else { continue };
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
                self.is_changed = true;
            }
        }
    }

    /// Returns the union if it has changed since the last call.
    pub fn take_change(&mut self) -> Option<ReceiveFilter> {
        if !std::mem::take(&mut self.is_changed) {
            return None;
        }
        let mut filter = ReceiveFilter { untagged: false, ..ReceiveFilter::default() };
        for entry in self.counts.keys() {
            match *entry {
                Entry::Unicast(mac) => filter.unicast.push(mac),
                Entry::Multicast(mac) => filter.multicast.push(mac),
                Entry::AllMulticast => filter.all_multicast = true,
                Entry::Vlan(None) => filter.untagged = true,
                Entry::Vlan(Some(vlan)) => filter.vlans.push(vlan),
            }
        }
        if filter.multicast.len() > MAX_MULTICAST {
            (filter.multicast, filter.all_multicast) = (Vec::new(), true);
        }
        Some(filter)
    }
}

#[cfg(test)]
mod tests {
    use sixhop_proto::wire::Mac;

    use super::*;

    fn needs(groups: &[u8]) -> sixhop_proto::ReceiveFilter {
        let multicast = groups.iter().map(|&group| Mac([0x33, 0x33, 0, 0, 0, group])).collect();
        sixhop_proto::ReceiveFilter { unicast: Vec::new(), multicast, all_multicast: false }
    }

    #[test]
    fn a_group_stays_until_its_last_interface_leaves_it() {
        let mut union = FilterUnion::default();
        union.set(InterfaceId(0), None, needs(&[1]));
        union.set(InterfaceId(1), Some(7), needs(&[1, 2]));
        assert_eq!(union.take_change().unwrap().multicast.len(), 2);
        union.set(InterfaceId(1), Some(7), needs(&[2]));
        assert_eq!(union.take_change(), None);
        union.remove(InterfaceId(0));
        let filter = union.take_change().unwrap();
        assert_eq!((filter.multicast.len(), filter.untagged, filter.vlans), (1, false, vec![7]));
    }
}
