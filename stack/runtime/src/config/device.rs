//! The keys of `[interface.NAME]` that concern its device, and the rules for sharing a device.

use std::collections::{HashMap, hash_map::Entry};

use sixhop_drivers::XdpMode;

use super::{
    DeviceConfig, Driver,
    interface::MIN_MTU,
    memif,
    once::Once,
    rules,
    value::{Result, Table, Value},
};

/// The devices of the interfaces that have been read so far.
#[derive(Default)]
pub struct Devices<'a> {
    /// The names of kernel devices, including the kernel interfaces.
    names: Once<'a, &'a str>,
    by_identity: HashMap<(String, bool), SharedDevice<'a>>,
}

/// What the interfaces on one device have set.
struct SharedDevice<'a> {
    config: DeviceConfig,
    /// Where each of [`DeviceConfig::DEVICE_KEYS`] was first given.
    keys: HashMap<&'static str, Value<'a>>,
    /// Where each VLAN was taken. `None` stands for the untagged frames.
    vlans: HashMap<Option<u16>, Value<'a>>,
}

impl<'a> Devices<'a> {
    /// Reads the device keys of the interface `name`.
    pub fn read(&mut self, table: Table<'a>, name: &'a str, vlan: Option<u16>) -> DeviceConfig {
        let drivers = [("tap", Driver::Tap), ("xdp", Driver::Xdp), ("memif", Driver::Memif)];
        let example = "\"tap\", \"xdp\" or \"memif\"";
        let driver = table.read_required("driver", example, |value| value.choice(&drivers));
        let device = driver
            .and_then(|driver| table.place_of("driver").record(self.device(table, name, driver)));
        let is_known = device.is_ok()
            && table.is_sound("vlan")
            && table.is_sound("device")
            && table.is_sound("id");
        let mut config = device.unwrap_or_else(|_| DeviceConfig::new(Driver::Tap, ""));
        let driver = Some(config.driver).filter(|_| is_known);
        table.set("offloads", &mut config.offloads, Value::boolean);
        let only_tap = "only a TAP has offloads: remove this key";
        let may_offload = driver.is_none_or(|it| it == Driver::Tap);
        table.place_of("offloads").require(!config.offloads || may_offload, only_tap);
        table.set("xdp_mode", &mut config.xdp_mode, |value| {
            xdp_mode(value, driver.unwrap_or(Driver::Xdp))
        });
        config.mac = table.optional("mac", Value::unicast_mac);
        config.mtu = table.optional("mtu", |value| value.integer(MIN_MTU..=u16::MAX));
        let place = table.place_of("kernel_interface");
        config.kernel_interface = place.record(self.kernel_interface(table)).unwrap_or_default();
        if is_known {
            let shared = self.by_identity.entry(config.identity()).or_insert_with(|| {
                SharedDevice { config: config.clone(), keys: HashMap::new(), vlans: HashMap::new() }
            });
            _ = place
                .record(shared.take_vlan(table, vlan).and_then(|()| shared.merge(table, &config)));
        }
        config
    }

    /// Reads the keys that identify the device.
    fn device(&mut self, table: Table<'a>, name: &'a str, driver: Driver) -> Result<DeviceConfig> {
        if driver != Driver::Memif {
            return Ok(DeviceConfig::new(driver, self.kernel_device(table, name)?));
        }
        let memif = memif::read(table)?;
        let device = format!("{}#{}", memif.socket, memif.id);
        Ok(DeviceConfig { memif: Some(memif), ..DeviceConfig::new(driver, &device) })
    }

    /// Gives `config` the device keys that other interfaces on its device have set.
    pub fn complete(&self, config: &mut DeviceConfig) {
        let Some(SharedDevice { config: shared, .. }) = self.by_identity.get(&config.identity())
        else {
            return;
        };
        DeviceConfig::DEVICE_KEYS.into_iter().for_each(|key| _ = config.copy_key(key, shared));
    }

    fn kernel_device(&mut self, table: Table<'a>, name: &'a str) -> Result<&'a str> {
        if let Some(stray) = memif::KEYS.into_iter().find_map(|key| table.get(key)) {
            return Err(
                stray.error("this is only for driver = \"memif\": set that, or remove this")
            );
        }
        let device = table.optional("device", Value::text).unwrap_or(name);
        match self.by_identity.contains_key(&(device.into(), false)) {
            true => Ok(device),
            false => self.new_name(table.place_of("device"), device, "device"),
        }
    }

    /// Reads `kernel_interface`, or `mirror`, which is the older name of the same key.
    fn kernel_interface(&mut self, table: Table<'a>) -> Result<Option<String>> {
        let value = match (table.get("kernel_interface"), table.get("mirror")) {
            (Some(_), Some(mirror)) => {
                return Err(
                    mirror.error("this is another name for kernel_interface: give only one")
                );
            }
            (Some(value), None) | (None, Some(value)) => value,
            (None, None) => return Ok(None),
        };
        Ok(Some(self.new_name(value, value.text()?, value.key())?.into()))
    }

    /// Checks that `name`, the value of `key`, is a valid and unused name for a kernel device.
    fn new_name(&mut self, place: Value<'a>, name: &'a str, key: &str) -> Result<&'a str> {
        rules::device_name(name, key).map_err(|problem| place.error(problem))?;
        self.names.claim_or(place, name, &format!("give each interface a {key} of its own"))
    }
}

impl<'a> SharedDevice<'a> {
    fn take_vlan(&mut self, table: Table<'a>, vlan: Option<u16>) -> Result<()> {
        let key = if self.config.memif.is_some() { "id" } else { "device" };
        let place = table.get("vlan").unwrap_or(table.place_of(key));
        let Some(first) = self.vlans.insert(vlan, place) else { return Ok(()) };
        let (device, line) = (&self.config.device, first.line());
        let problem = match (vlan, &self.config.memif) {
            (Some(vlan), _) => format!("VLAN {vlan} of {device} is also given on line {line}"),
            (None, Some(memif)) => {
                format!("another interface has the id {} on this socket", memif.id)
            }
            (None, None) => format!("{device} is also given on line {line}"),
        };
        Err(place.error(format_args!("{problem}: give each interface its own {key} or vlan")))
    }

    /// Takes over the device keys that `table` gives. They must agree with those given before.
    fn merge(&mut self, table: Table<'a>, config: &DeviceConfig) -> Result<()> {
        for key in DeviceConfig::DEVICE_KEYS {
            let Some(value) = table.get(key).filter(|_| table.is_sound(key)) else { continue };
            let differs = self.config.copy_key(key, config);
            match self.keys.entry(key) {
                Entry::Vacant(first) => _ = first.insert(value),
                Entry::Occupied(first) if differs => {
                    return Err(value.error(format_args!(
                        "this key applies to all of {}, and line {} gives it another value: \
                         give the same one",
                        config.device,
                        first.get().line()
                    )));
                }
                Entry::Occupied(_) => {}
            }
        }
        Ok(())
    }
}

impl DeviceConfig {
    /// The keys that apply to a whole device, and that are fixed while it is open.
    pub const DEVICE_KEYS: [&'static str; 6] =
        ["driver", "offloads", "xdp_mode", "side", "queues", "secret_file"];

    /// Returns what tells this device from others: its name, and whether it is a memif client. The
    /// two ends of a memif link have the same name.
    pub fn identity(&self) -> (String, bool) {
        let is_client =
            |it: &sixhop_drivers::memif::Settings| it.side == sixhop_drivers::memif::Side::Client;
        (self.device.clone(), self.memif.as_ref().is_some_and(is_client))
    }

    /// Copies one of [`Self::DEVICE_KEYS`] from `other`, and returns whether the value changed.
    pub fn copy_key(&mut self, key: &str, other: &Self) -> bool {
        fn copy<T: Clone + PartialEq>(to: &mut T, from: &T) -> bool {
            std::mem::replace(to, from.clone()) != *from
        }
        match (key, self.memif.as_mut().zip(other.memif.as_ref())) {
            ("driver", _) => copy(&mut self.driver, &other.driver),
            ("offloads", _) => copy(&mut self.offloads, &other.offloads),
            ("xdp_mode", _) => copy(&mut self.xdp_mode, &other.xdp_mode),
            ("side", Some((to, from))) => copy(&mut to.side, &from.side),
            ("queues", Some((to, from))) => copy(&mut to.queues, &from.queues),
            ("secret_file", Some((to, from))) => copy(&mut to.secret, &from.secret),
            _ => false,
        }
    }
}

fn xdp_mode(value: Value, driver: Driver) -> Result<XdpMode> {
    value.check(driver == Driver::Xdp, "this is only for driver = \"xdp\": remove this key")?;
    value.choice(&XdpMode::ALL.map(|mode| (mode.name(), mode)))
}
