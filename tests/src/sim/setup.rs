//! Shorthands for configurations, routes and ND options.

use sixhop_proto::{
    config::{AdvertiseConfig, InterfaceConfig, InterfaceId, Preference, Role, StackConfig},
    route::{Path, Route, Target},
    time::Lifetime,
    wire::nd_option::{NdOption, PrefixInformation},
};

use super::{ip, parse};

/// Returns an interface with these space-separated `addresses`. An address without a prefix length
/// is its link-local address.
pub fn interface(addresses: &str) -> InterfaceConfig {
    let (global, link_local): (Vec<_>, Vec<_>) =
        addresses.split_whitespace().partition(|it| it.contains('/'));
    InterfaceConfig {
        addresses: global.into_iter().map(parse).collect(),
        link_local: link_local.into_iter().map(ip).next(),
        ..InterfaceConfig::default()
    }
}

/// Like [`interface`], advertising with the defaults.
pub fn advertising(addresses: &str) -> InterfaceConfig {
    InterfaceConfig { advertise: Some(AdvertiseConfig::default()), ..interface(addresses) }
}

/// A host.
pub fn host(interfaces: impl Into<Vec<InterfaceConfig>>) -> StackConfig {
    StackConfig { interfaces: interfaces.into(), ..StackConfig::default() }
}

/// A router.
pub fn router(interfaces: impl Into<Vec<InterfaceConfig>>) -> StackConfig {
    StackConfig { role: Role::Router, ..host(interfaces) }
}

/// A route through `gateways` on one interface, all of equal weight.
pub fn route(prefix: &str, interface: u16, gateways: &[&str]) -> Route {
    let path = |gateway: &&str| Path::via(InterfaceId(interface.into()), ip(gateway));
    Route::new(parse(prefix), Target::Via(gateways.iter().map(path).collect()))
}

/// A Prefix Information option. `flags` has the letters of those that are set: `LA`.
pub fn prefix_option(prefix: &str, flags: &str, valid: u32, preferred: u32) -> NdOption {
    NdOption::Prefix(PrefixInformation {
        prefix: parse(prefix),
        on_link: flags.contains('L'),
        autonomous: flags.contains('A'),
        valid: Lifetime(valid),
        preferred: Lifetime(preferred),
    })
}

/// A Route Information option.
pub fn route_option(prefix: &str, preference: Preference, lifetime: u32) -> NdOption {
    NdOption::Route { prefix: parse(prefix), preference, lifetime: Lifetime(lifetime) }
}
