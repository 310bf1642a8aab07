//! A node's configuration, given in code.

use std::fmt::{Display, Write};

use super::Node;
use crate::{Role, base::Error, config::Config};

/// Describes a node with one interface, and starts it. For anything more, see [`Config`].
///
/// ```no_run
/// let node = sixhop::Node::builder().tap("tap0").address("fd00::2/64").gateway("fd00::1").start()?;
/// # Ok::<(), sixhop::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Builder {
    role: Role,
    cores: Vec<usize>,
    /// The driver and the device.
    interface: Option<(&'static str, String)>,
    addresses: Vec<String>,
    gateway: Option<String>,
}

impl Builder {
    /// Uses the TAP device with this name, which is made if it does not exist.
    pub fn tap(self, device: &str) -> Self {
        Self { interface: Some(("tap", device.into())), ..self }
    }

    /// Uses AF_XDP on the network device with this name.
    pub fn xdp(self, device: &str) -> Self {
        Self { interface: Some(("xdp", device.into())), ..self }
    }

    /// Adds an address with the length of its prefix, such as `"2001:db8::2/64"`. A host also
    /// makes addresses from Router Advertisements.
    pub fn address(mut self, address: impl Display) -> Self {
        self.addresses.push(address.to_string());
        self
    }

    /// Sets the router for the default route. A host also learns routers from advertisements.
    pub fn gateway(self, address: impl Display) -> Self {
        Self { gateway: Some(address.to_string()), ..self }
    }

    /// Sets the role. The default is a host.
    pub fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Pins a worker to each of these cores. The default is one worker that is not pinned.
    pub fn cores(self, cores: impl IntoIterator<Item = usize>) -> Self {
        Self { cores: cores.into_iter().collect(), ..self }
    }

    /// Checks all this as a file would be checked, starts the node and waits until it is
    /// [ready](Node::wait_ready).
    pub fn start(self) -> Result<Node, Error> {
        let node = Node::start(self.config()?)?;
        node.wait_ready().map(|()| node)
    }

    fn config(self) -> Result<Config, Error> {
        let missing = || Error::input("the node has no interface: call `tap` or `xdp`".into());
        let (driver, device) = self.interface.ok_or_else(missing)?;
        let (name, addresses) = (string(&device), self.addresses.iter().map(|it| string(it)));
        let role = if self.role == Role::Router { "router" } else { "host" };
        let mut text = format!("role = {role:?}\n");
        if !self.cores.is_empty() {
            _ = writeln!(text, "cores = {:?}", self.cores);
        }
        _ = writeln!(text, "[interface.{name}]\ndriver = {driver:?}");
        _ = writeln!(text, "addresses = [{}]", addresses.collect::<Vec<_>>().join(", "));
        if let Some(via) = self.gateway.as_deref().map(string) {
            _ = writeln!(text, "[[route]]\nprefix = \"::/0\"\nvia = {via}\ninterface = {name}");
        }
        Config::from_toml(&text).map_err(|error| {
            // The line would be one of a text that the caller has never seen.
            let message = error.to_string();
            Error::input(message.split_once(": ").map_or(&*message, |(_, problem)| problem).into())
        })
    }
}

/// `text` as a string in TOML.
fn string(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        _ if c.is_control() || "\"\\".contains(c) => format!("\\U{:08x}", u32::from(c)),
        _ => c.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_builder_is_checked_as_a_file_is() {
        let tap = || Node::builder().tap("tap0");
        let config = tap().address("fd00::2/64").gateway("fd00::1").cores([0]).config().unwrap();
        assert_eq!((config.route_count(), &config.cores[..]), (1, &[0][..]));
        assert_eq!(config.stack.interfaces[0].addresses, ["fd00::2/64".parse().unwrap()]);
        for (builder, expected) in [
            (Node::builder(), "no interface"),
            (tap().address("192.0.2.1/24"), "192.0.2.1"),
            (tap().gateway("ff02::1"), "ff02::1"),
            (tap().tap("a\"]\n[services"), "name the interface"),
        ] {
            let message = builder.config().unwrap_err().to_string();
            assert!(message.contains(expected) && !message.contains("configuration:"), "{message}");
        }
    }
}
