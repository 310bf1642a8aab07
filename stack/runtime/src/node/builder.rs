//! Builds a node's configuration in code.

use std::{
    collections::{HashMap, HashSet},
    fmt::Display,
    hash::Hash,
};

use sixhop_proto::{
    config::{InterfaceConfig, InterfaceId, MAX_INTERFACES, MAX_LIST, MAX_WORKERS},
    route::Route,
};

use super::Node;
use crate::{
    InterfaceAddress, Prefix, Role,
    base::Error,
    config::{
        Config, DeviceConfig, Driver, filter, filter_warnings,
        interface::address_warnings,
        route_file::{self, Interfaces},
        routes, rules,
    },
};

/// Builds the configuration of a simple node, and starts the node. For settings that have no
/// method here, use [`Config`].
///
/// ```no_run
/// let node = sixhop::Node::builder().tap("tap0").address("fd00::2/64").gateway("fd00::1").start()?;
/// # Ok::<(), sixhop::Error>(())
/// ```
///
/// Each call of [`Self::tap`] or [`Self::xdp`] adds an interface, which has the name of its device:
///
/// ```no_run
/// let router = sixhop::Node::builder()
///     .role(sixhop::Role::Router)
///     .xdp("eth0").address("2001:db8::2/64")
///     .tap("tap0").address("2001:db8:1::1/64")
///     .gateway("2001:db8::1")
///     .start()?;
/// # Ok::<(), sixhop::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Builder {
    role: Role,
    cores: Vec<usize>,
    /// The driver and device of each interface.
    devices: Vec<(Driver, String)>,
    /// Each address, with the index of its interface.
    addresses: Vec<(usize, String)>,
    /// The gateway, with the index of the interface that was added last before it.
    gateway: Option<(usize, String)>,
    /// The text of the filter rules.
    filter: Option<String>,
}

impl Builder {
    /// Adds an interface on the TAP device with this name, which is created if it does not exist.
    pub fn tap(mut self, device: &str) -> Self {
        self.devices.push((Driver::Tap, device.into()));
        self
    }

    /// Adds an interface that uses AF_XDP on the network device with this name.
    pub fn xdp(mut self, device: &str) -> Self {
        self.devices.push((Driver::Xdp, device.into()));
        self
    }

    /// Adds an address with its prefix length, such as `"2001:db8::2/64"`, to the interface that
    /// was added last, or to the first interface if none has been added yet. A host also configures
    /// addresses from Router Advertisements.
    pub fn address(mut self, address: impl Display) -> Self {
        self.addresses.push((self.current_interface(), address.to_string()));
        self
    }

    /// Sets the gateway of the default route. A host also learns routers from advertisements.
    ///
    /// The gateway is on the interface that its zone names (`"fe80::1%eth0"`), or else on the one
    /// with the longest prefix that contains it, or else on the one that was added last.
    pub fn gateway(self, address: impl Display) -> Self {
        Self { gateway: Some((self.current_interface(), address.to_string())), ..self }
    }

    /// Sets the filter rules, in the language of nftables. They cannot `include` a file.
    ///
    /// ```no_run
    /// let rules = "table ip6 filter {
    ///     chain input { type filter hook input priority 0; tcp dport != 7000 reject; }
    /// }";
    /// let node = sixhop::Node::builder().tap("tap0").filter(rules).start()?;
    /// # Ok::<(), sixhop::Error>(())
    /// ```
    pub fn filter(self, rules: &str) -> Self {
        Self { filter: Some(rules.into()), ..self }
    }

    /// Sets the role. The default is a host.
    pub fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Pins a worker to each of these cores. The default is one worker that is not pinned.
    pub fn cores(self, cores: impl IntoIterator<Item = usize>) -> Self {
        Self { cores: cores.into_iter().collect(), ..self }
    }

    /// Returns the configuration, for [`Node::start`] or [`Node::reload`]. It is validated by the
    /// same rules as a configuration file.
    pub fn build(self) -> Result<Config, Error> {
        let mut config = self.config().map_err(Error::input)?;
        if let Some(rules) = self.filter {
            let rules = filter::checked(sixhop_nft::read(rules.as_bytes(), "filter")?)?;
            config.warnings.extend(filter_warnings::of(&rules, &config.stack, &config.devices));
            config.filter = Some(rules);
        }
        Ok(config)
    }

    /// Builds the configuration, starts the node and waits until it is [ready](Node::wait_ready).
    pub fn start(self) -> Result<Node, Error> {
        let node = Node::start(self.build()?)?;
        node.wait_ready().map(|()| node)
    }

    fn current_interface(&self) -> usize {
        self.devices.len().saturating_sub(1)
    }

    fn config(&self) -> Result<Config, String> {
        check_list("core", &self.cores, MAX_WORKERS)?;
        if let Some(core) = self.cores.iter().find(|&&core| core > rules::LAST_CORE) {
            return Err(format!("there is no core {core}: the highest is {}", rules::LAST_CORE));
        }
        if self.devices.is_empty() {
            return Err("the node has no interface: call `tap` or `xdp`".into());
        }
        let names: Vec<_> = self.devices.iter().map(|(_, name)| name.as_str()).collect();
        let mut config = Config { cores: self.cores.clone(), ..Config::default() };
        config.stack.role = self.role;
        for (driver, name) in &self.devices {
            rules::interface_name(name).and_then(|()| rules::device_name(name, "the device"))?;
            config.devices.push(DeviceConfig::new(*driver, name));
            config
                .stack
                .interfaces
                .push(InterfaceConfig { name: name.clone(), ..Default::default() });
        }
        check_list("device", &names, MAX_INTERFACES)?;
        self.add_addresses(&mut config.stack.interfaces)?;
        let mut first_with = HashMap::new();
        for interface in &config.stack.interfaces {
            for address in &interface.addresses {
                let first = first_with.entry(address.prefix()).or_insert(&interface.name);
                config.warnings.extend(address_warnings(*address, interface, first));
            }
        }
        if let Some((index, gateway)) = &self.gateway {
            add_default_route(&mut config, gateway.trim(), *index)?;
        }
        Ok(config)
    }

    fn add_addresses(&self, interfaces: &mut [InterfaceConfig]) -> Result<(), String> {
        let mut all = Vec::new();
        for (index, text) in &self.addresses {
            let parsed = text.trim().parse::<InterfaceAddress>().map_err(|it| it.to_string())?;
            let address = rules::unicast(parsed.address())?;
            if address.is_unicast_link_local() {
                return Err(format!("{address} is link-local: set it with `Node::set_link_local`"));
            }
            interfaces[*index].addresses.push(parsed);
            all.push(address);
        }
        check_list("address", &all, usize::MAX)?;
        interfaces.iter().try_for_each(|it| check_list("address", &it.addresses, MAX_LIST))
    }
}

/// Checks that `items` has no duplicates and at most `limit` entries.
fn check_list<T: Eq + Hash + Display>(kind: &str, items: &[T], limit: usize) -> Result<(), String> {
    let mut seen = HashSet::new();
    match items.iter().find(|&item| !seen.insert(item)) {
        Some(item) => Err(format!("the {kind} {item} is given twice: give it only once")),
        None if items.len() > limit => {
            Err(format!("the {kind} list has {} entries: give at most {limit}", items.len()))
        }
        None => Ok(()),
    }
}

/// Adds the default route through `gateway`. `fallback` is the index of its interface if neither a
/// zone nor a prefix identifies that.
fn add_default_route(config: &mut Config, gateway: &str, fallback: usize) -> Result<(), String> {
    let interfaces = &config.stack.interfaces;
    let addresses =
        (0..).zip(interfaces).flat_map(|(id, it)| it.addresses.iter().map(move |own| (id, *own)));
    // Only an address without a zone parses.
    let interface = gateway.parse().ok().map(|address| {
        let containing = addresses.filter(|(_, own)| own.prefix().contains(address));
        let longest = containing.max_by_key(|(_, own)| own.prefix().length());
        InterfaceId(longest.map_or(fallback as _, |(id, _)| id))
    });
    let known = routes::interfaces_of(&config.stack, &config.devices);
    let (path, checks) = (known.path(gateway, interface)?, routes::Reader::new(interfaces, &known));
    config.warnings.extend(checks.check_gateway(path)?);
    config.warnings.extend(checks.prefix_warning(Prefix::DEFAULT));
    let target = route_file::with_paths(Prefix::DEFAULT, vec![path])?;
    config.routes.push(Route::new(Prefix::DEFAULT, target));
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*, sample::select};

    use super::*;

    /// Returns what a configuration means, without the time that it took to read, and without the
    /// line and key that precede a file's warning.
    fn meaning(mut config: Config) -> String {
        config.route_read_time = Default::default();
        for warning in config.warnings.iter_mut().filter(|it| it.starts_with("configuration:")) {
            *warning = warning.splitn(3, ": ").last().unwrap().into();
        }
        format!("{config:#?}")
    }

    fn assert_equivalent(builder: Builder, file: &str) {
        assert_eq!(meaning(builder.build().unwrap()), meaning(Config::from_toml(file).unwrap()));
    }

    #[test]
    fn a_second_device_adds_an_interface() {
        assert_equivalent(
            Node::builder().address("fd00::2/64").tap("a").xdp("b").address("fd01::2/64"),
            "interface.a = { driver = 'tap', addresses = 'fd00::2/64' }
             interface.b = { driver = 'xdp', addresses = 'fd01::2/64' }",
        );
    }

    #[test]
    fn the_gateway_is_on_the_interface_of_its_zone_or_prefix() {
        for (gateway, interface) in [("fe80::1%a", "a"), ("fd00::1", "a"), ("fe80::1", "b")] {
            assert_equivalent(
                Node::builder().tap("a").address("fd00::2/64").tap("b").gateway(gateway).tap("c"),
                &format!(
                    "interface.a = {{ driver = 'tap', addresses = 'fd00::2/64' }}
                     interface.b.driver = 'tap'
                     interface.c.driver = 'tap'
                     route = [{{ prefix = '::/0', via = '{gateway}', interface = '{interface}' }}]"
                ),
            );
        }
    }

    #[test]
    fn filter_rules_get_the_warnings_of_a_rule_file() {
        let rules = "table ip6 t { chain c { type filter hook forward priority 0; iif b drop; }; }";
        let config = Node::builder().tap("a").filter(rules).build().unwrap();
        assert_eq!(config.rule_count(), Some(1));
        assert!(config.warnings().eq([r#"filter:1: "b" matches no interface: the node has a"#]));
    }

    #[test]
    fn an_error_names_its_cause() {
        let tap = || Node::builder().tap("tap0");
        for (builder, expected) in [
            (Node::builder(), "no interface"),
            (tap().address("192.0.2.1/24"), "192.0.2.1"),
            (tap().gateway("ff02::1"), "ff02::1"),
            (tap().tap("a\"]\n[services"), "name the interface"),
            (tap().xdp("tap0"), "tap0 is given twice"),
            (tap().cores(0..65), "at most 64"),
            (tap().filter("\ntable"), "filter:2"),
        ] {
            let message = builder.build().unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }

    /// Mostly the valid choices, so that many whole configurations are valid.
    fn text(
        valid: &'static [&str],
        invalid: &'static [&str],
    ) -> impl Strategy<Value = &'static str> {
        prop_oneof![8 => select(valid), 1 => select(invalid)]
    }

    fn interface() -> impl Strategy<Value = (bool, &'static str, Vec<&'static str>)> {
        let name =
            text(&["a", "b", "c", "eth0.1", "é"], &["", "..", "a b", "a%d", "sixteen-letters-"]);
        let address = text(
            &[
                "fd00::2/64",
                "fd00::3/64",
                "fd06::/64",
                " fd01::2/48",
                "fd02::2/128",
                "fd03::2/64",
                "fd04::2/0",
            ],
            &["fe80::2/64", "ff02::1/64", "::1/128", "::ffff:1.2.3.4/96", "fd05::2", "x"],
        );
        (any::<bool>(), name, vec(address, 0..3))
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        #[test]
        fn the_builder_agrees_with_the_file_reader(
            is_router: bool,
            cores in vec(select(&[0, 1, 2, 3, 1023, 1024][..]), 0..3),
            interfaces in vec(interface(), 1..3),
            gateway in option::of(text(&["fd00::1", "fe80::1", "fd00::2"], &["::", "ff02::1", "x"])),
        ) {
            let role = if is_router { Role::Router } else { Role::Host };
            let mut builder = Node::builder().role(role).cores(cores.clone());
            let mut file = format!("role = '{role:?}'\ncores = {cores:?}\n");
            for (is_tap, name, addresses) in &interfaces {
                builder = if *is_tap { builder.tap(name) } else { builder.xdp(name) };
                builder = addresses.iter().fold(builder, Builder::address);
                let driver = if *is_tap { "tap" } else { "xdp" };
                file += &format!("[interface.'{name}']\ndriver = '{driver}'\naddresses = {addresses:?}\n");
            }
            if let Some(gateway) = gateway {
                let via = format!("{gateway}%{}", interfaces[0].1);
                file += &format!("[[route]]\nprefix = '::/0'\nvia = '{via}'\n");
                builder = builder.gateway(via);
            }
            let (built, read) = (builder.build().map(meaning), Config::from_toml(&file).map(meaning));
            prop_assert!(built.as_ref().ok() == read.as_ref().ok(), "{file}\n{built:?}\n{read:?}");
        }
    }
}
