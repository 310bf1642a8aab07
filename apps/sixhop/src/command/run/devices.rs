//! `--tap`, `--xdp` and `--address`: a configuration without a file.

use std::fmt::Write;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};
use sixhop::{Config, InterfaceAddress};

use crate::output::failure::usage_error;

/// The interfaces on the command line. They are parsed by hand, because the order of flags matters.
#[derive(Debug)]
pub struct Devices(Vec<Device>);

#[derive(Debug)]
struct Device {
    /// The position of the device's flag on the command line.
    position: usize,
    driver: &'static str,
    name: String,
    addresses: Vec<InterfaceAddress>,
}

impl Devices {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Generates the equivalent configuration file, and reads it.
    pub fn to_config(&self, router: bool) -> Result<Config> {
        let mut text = String::from(if router { "role = \"router\"\n" } else { "" });
        for device in &self.0 {
            // A JSON string or list of strings is also TOML.
            let name = serde_json::to_string(&device.name)?;
            writeln!(text, "[interface.{name}]\ndriver = \"{}\"", device.driver)?;
            writeln!(text, "addresses = {}", serde_json::to_string(&device.addresses)?)?;
            if router {
                writeln!(text, "[interface.{name}.advertise]")?;
            }
        }
        Config::from_toml(&text).map_err(|error| {
            // Remove the line number, because the user never saw the generated text.
            let message = error.to_string();
            usage_error(message.split_once(": ").map_or(&*message, |(_place, problem)| problem))
        })
    }
}

impl Args for Devices {
    fn augment_args(command: Command) -> Command {
        let flag =
            |name, value| Arg::new(name).long(name).value_name(value).action(ArgAction::Append);
        command.args([
            flag("tap", "NAME").help("Create a TAP device, or open an existing one"),
            flag("xdp", "NAME").help("Take over a network device's IPv6 with AF_XDP"),
            flag("address", "ADDRESS/LENGTH")
                .value_parser(value_parser!(InterfaceAddress))
                .help("Assign an address to the device named before it"),
        ])
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Devices {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let refuse = |message: String| clap::Error::raw(ErrorKind::ArgumentConflict, message);
        let mut devices: Vec<Device> = Vec::new();
        for driver in ["tap", "xdp"] {
            for (position, name) in values::<String>(matches, driver) {
                if devices.iter().any(|device| device.name == name) {
                    return Err(refuse(format!("the device {name:?} is named twice")));
                }
                devices.push(Device { position, driver, name, addresses: Vec::new() });
            }
        }
        devices.sort_by_key(|device| device.position);

        let only_one = devices.len() == 1;
        for (position, address) in values::<InterfaceAddress>(matches, "address") {
            let owner = devices.iter_mut().rfind(|device| only_one || device.position < position);
            let misplaced =
                format!("put --address {address} after the --tap or --xdp that it is for");
            owner.ok_or_else(|| refuse(misplaced))?.addresses.push(address);
        }
        Ok(Self(devices))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// Returns each value of a flag with its position.
fn values<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, flag: &str) -> Vec<(usize, T)> {
    let positions = matches.indices_of(flag).into_iter().flatten();
    positions.zip(matches.get_many::<T>(flag).into_iter().flatten().cloned()).collect()
}
