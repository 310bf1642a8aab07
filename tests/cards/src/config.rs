//! The router's configuration file.

use crate::network::{LAN, Side, WAN};

/// What a check adds to the two-NIC router of docs/getting-started.md.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// Keys at the top of the file.
    pub global: String,
    /// Keys of both interfaces.
    pub interface: String,
    /// Tables at the end of the file.
    pub tables: String,
}

impl Config {
    pub fn global(keys: &str) -> Self {
        Self { global: keys.into(), ..Self::default() }
    }

    pub fn interface(keys: &str) -> Self {
        Self { interface: keys.into(), ..Self::default() }
    }

    /// Returns the text of the file. `device` names the device on each side.
    pub fn text(&self, device: impl Fn(Side) -> String) -> String {
        let Self { global, interface, tables } = self;
        let (lan, wan) = (device(LAN), device(WAN));
        // Duplicate Address Detection takes most of a start's time, and one start tests it.
        let quick = if *self == Self::default() { "" } else { "nd = { dad_transmits = 0 }\n" };
        let interface = format!("{quick}{interface}");
        format!(
            r#"role = "router"
{global}
[interface.lan]
driver = "xdp"
device = "{lan}"
addresses = ["2001:db8:1::1/64"]
advertise = {{ dns = ["2001:db8:1::53"] }}
{interface}
[interface.wan]
driver = "xdp"
device = "{wan}"
{interface}
[[route]]
prefix = "::/0"
via = "fe80::1"
interface = "wan"
{tables}"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_configuration_is_the_manuals_router() {
        let lines = |text: &str| text.lines().filter(|line| !line.is_empty()).collect::<String>();
        let page = lines(include_str!("../../../docs/getting-started.md"));
        assert!(page.contains(&lines(&Config::default().text(Side::nic))));
    }
}
