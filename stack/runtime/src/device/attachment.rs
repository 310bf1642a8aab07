//! Groups a configuration's interfaces by device, and works out their MTUs.

use std::collections::HashMap;

use sixhop_proto::{config::InterfaceId, wire::Mac};

use crate::config::{Config, DeviceConfig};

/// One interface on a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Attachment {
    pub interface: InterfaceId,
    /// The interface's position in the configuration.
    pub position: usize,
    pub vlan: Option<u16>,
    pub mac: Option<Mac>,
    pub mtu: Option<u16>,
}

/// A device of a configuration, with its interfaces.
pub(crate) struct DeviceSpec {
    /// Only the keys that apply to the whole device are meaningful here.
    pub config: DeviceConfig,
    pub attachments: Vec<Attachment>,
}

impl DeviceSpec {
    /// Returns the devices of `config`, whose interfaces have the ids `ids`.
    pub fn all(config: &Config, ids: &[InterfaceId]) -> Vec<Self> {
        let (mut specs, mut indexes) = (Vec::new(), HashMap::new());
        for (position, (device, &interface)) in config.devices.iter().zip(ids).enumerate() {
            let index = *indexes.entry(device.identity()).or_insert_with(|| {
                specs.push(Self { config: device.clone(), attachments: Vec::new() });
                specs.len() - 1
            });
            let (vlan, mac, mtu) = (config.stack.interfaces[position].vlan, device.mac, device.mtu);
            specs[index].attachments.push(Attachment { interface, position, vlan, mac, mtu });
        }
        specs
    }
}

/// The MTU of a device.
#[derive(Debug, Clone, Copy)]
pub(super) struct DeviceMtu {
    /// The MTU that the device has when sixhop does not set one.
    pub original: u16,
    /// The MTU that sixhop has set.
    pub setting: Option<u16>,
}

impl DeviceMtu {
    /// Returns the setting that `attachments` need.
    ///
    /// The device must carry the largest of their MTUs. Only the untagged interface may lower the
    /// device's MTU, because the kernel's own traffic uses the device too.
    pub fn needed_by(self, attachments: &[Attachment]) -> Option<u16> {
        let untagged = attachments.iter().find(|it| it.vlan.is_none()).and_then(|it| it.mtu);
        let mtus = attachments.iter().map(|it| it.mtu).chain([untagged]);
        let largest = mtus.map(|mtu| mtu.unwrap_or(self.original)).max()?;
        (largest != self.original || untagged == Some(largest)).then_some(largest)
    }

    /// Returns the MTU of an interface on a device that carries `carried` bytes now.
    pub fn of(self, attachment: &Attachment, is_alone: bool, carried: u16) -> u16 {
        match attachment.mtu {
            // An interface that owns the device's MTU follows the operator's changes to it.
            mtu if mtu == self.setting
                && (mtu.is_none() || is_alone && attachment.vlan.is_none()) =>
            {
                carried
            }
            // Raising the device's MTU for one VLAN does not change the MTU of the others.
            mtu => mtu.unwrap_or(self.original).min(carried),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the setting for a device with an MTU of 1500, and the MTU of each interface.
    fn mtus(interfaces: &[(Option<u16>, Option<u16>)]) -> (Option<u16>, Vec<u16>) {
        let attach = |&(vlan, mtu)| Attachment {
            interface: InterfaceId(0),
            position: 0,
            vlan,
            mac: None,
            mtu,
        };
        let attachments: Vec<_> = interfaces.iter().map(attach).collect();
        let mut device = DeviceMtu { original: 1500, setting: None };
        device.setting = device.needed_by(&attachments);
        let of = |it| device.of(it, attachments.len() == 1, device.setting.unwrap_or(1500));
        (device.setting, attachments.iter().map(of).collect())
    }

    #[test]
    fn a_jumbo_vlan_raises_the_mtu_of_its_device_but_not_of_other_interfaces() {
        let interfaces = [(None, None), (Some(2), Some(9000)), (Some(3), None)];
        assert_eq!(mtus(&interfaces), (Some(9000), vec![1500, 9000, 1500]));
    }

    #[test]
    fn only_the_untagged_interface_lowers_the_mtu_of_a_device() {
        assert_eq!(mtus(&[(Some(2), Some(1400))]), (None, vec![1400]));
        assert_eq!(mtus(&[(None, Some(1400))]), (Some(1400), vec![1400]));
        assert_eq!(mtus(&[(None, Some(1400)), (Some(2), None)]), (None, vec![1400, 1500]));
    }
}
