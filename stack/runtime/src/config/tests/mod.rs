mod delegated;
mod dhcp;
mod filter;
mod findings;
mod manual;
mod refusals;
mod uplink;

use std::{fs, time::Duration};

use sixhop_drivers::XdpMode;
use sixhop_proto::{
    config::*,
    route::{Path as Via, Target},
    time::Lifetime,
};

use super::*;

const KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

/// Reads `text` from a directory that also holds `files`. Messages name the files without the
/// directory.
fn read_beside(text: &str, files: &[(&str, &str)]) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in files.iter().chain(&[("node.toml", text)]) {
        fs::write(directory.path().join(name), content).unwrap();
    }
    let config = Config::from_file(directory.path().join("node.toml"));
    config
        .map_err(|error| error.to_string().replace(&format!("{}/", directory.path().display()), ""))
}

fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn every_key() -> Config {
    let keys = format!("# The first signs.\n0x100 {KEY}\r\n\n257\t0x{}", KEY.to_uppercase());
    let files = [
        ("rules", "table ip6 t { chain c { drop; }; }"),
        ("routes", "fd09::/32 dev wan"),
        ("keys", &keys),
        ("secret", "sixteen bytes or more\n"),
    ];
    read_beside(include_str!("every_key.toml"), &files).unwrap()
}

#[test]
fn what_is_left_out_has_its_default() {
    let config = Config::from_toml("[interface.lan]\ndriver = 'tap'").unwrap();
    let lan = InterfaceConfig { name: "lan".into(), ..InterfaceConfig::default() };
    assert_eq!(config.stack, StackConfig { interfaces: vec![lan], ..StackConfig::default() });
    let device = DeviceConfig {
        driver: Driver::Tap,
        device: "lan".into(),
        mac: None,
        mtu: None,
        offloads: true,
        xdp_mode: XdpMode::Auto,
        kernel_interface: None,
        memif: None,
    };
    assert_eq!(config.devices, [device]);
    assert_eq!((config.route_count(), config.poll, config.cores), (0, Poll::Adaptive, vec![]));
}

#[test]
fn the_nodes_keys_reach_their_settings() {
    let config = every_key();
    assert!(config.interface_names().eq(["wan", "lan"]));
    assert_eq!((config.stack.role, config.poll), (Role::Router, Poll::Busy));
    assert_eq!(config.cores, [3, 1]);
    assert_eq!(config.kernel_table, Some(1000));
    assert_eq!(config.rule_count(), Some(1));
    assert!(config.state_dir.as_ref().is_some_and(|it| it.is_absolute() && it.ends_with("state")));
    assert_eq!(config.stack.secret, Some(Secret(b"sixteen bytes or more\n".into())));
    let services = Services { echo: Some(7), discard: Some(9), chargen: Some(19) };
    assert_eq!(config.stack.services, services);
    assert_eq!(config.stack.icmp, IcmpConfig { error_rate: 0, error_burst: 2 });
    let Limits { neighbors, unresolved_neighbors, destinations, reassemblies, connections, .. } =
        config.stack.limits;
    let limits = [neighbors, unresolved_neighbors, destinations, reassemblies, connections];
    assert_eq!(limits, [1000, 11, 12, 13, 14]);
    assert_eq!(config.stack.limits.tcp_buffer_megabytes, 15);
    assert_eq!(config.stack.limits.policer_rate, 1600);
    assert_eq!(config.stack.limits.tracked_connections, 17);

    let (wan, lan) = (InterfaceId(0), InterfaceId(1));
    let via = |interface, gateway| Via::via(interface, parsed(gateway));
    let route = |prefix, target| Route::new(parsed(prefix), target);
    let routes = [
        route("::/0", Target::Via([via(wan, "fe80::2"), via(lan, "fe80::3")].into())),
        route("fd09::/32", Target::OnLink(wan)),
        Route {
            metric: Some(20),
            mtu: Some(1400),
            ..route("fd0a::/32", Target::Via([via(lan, "fe80::4")].into()))
        },
        route("fd0b::/32", Target::OnLink(lan)),
        route("fd0c::/32", Target::Prohibit),
    ];
    assert_eq!(config.routes, routes);
    assert_eq!(config.stack.addresses, ["fd00:ff::1", "fd00:ff::2"].map(parsed::<Ipv6Addr>));
    let (address, mac) = (parsed("fd00:1::7"), parsed("02:00:00:00:00:07"));
    assert_eq!(config.neighbors, [StaticNeighbor { interface: lan, address, mac }]);
}

#[test]
fn an_interfaces_keys_reach_their_settings() {
    let config = every_key();
    let (mac, mtu) = (Some(parsed("02:00:00:00:00:01")), Some(9000));
    assert_eq!(
        config.devices[0],
        DeviceConfig {
            driver: Driver::Xdp,
            device: "eth1".into(),
            mac,
            mtu,
            offloads: false,
            xdp_mode: XdpMode::ZeroCopy,
            kernel_interface: Some("wan-kernel".into()),
            memif: None
        }
    );
    let key = |spi| Key { spi, secret: Secret((0..32).collect()) };
    let wan = InterfaceConfig {
        delegated: Vec::new(),
        name: "wan".into(),
        vlan: Some(20),
        role: Some(Role::Host),
        uplink: None,
        addresses: vec![parsed("fd00:2::1/64")],
        link_local: Some(parsed("fe80::1")),
        address_mode: AddressMode::StablePrivacy,
        anycast: vec![parsed("fd00:2::53")],
        proxy: vec![parsed("fd00:2::99/128"), parsed("fd00:2:0:0:1::/80")],
        extra_macs: vec![parsed("02:00:00:00:00:02")],
        link_type: LinkType::NonMulticast,
        peers: vec![parsed("02:00:00:00:00:03")],
        inbound: Inbound::Established,
        reverse_path: ReversePath::Strict,
        nd: NdConfig {
            base_reachable_time: secs(90),
            retrans_timer: Duration::from_millis(100),
            delay_first_probe: Duration::from_millis(1500),
            multicast_solicits: 4,
            unicast_solicits: 5,
            queue_length: 6,
            dad_transmits: 0,
            optimistic_dad: true,
            hop_limit: 255,
            redirects: false,
        },
        dhcp: Some(DhcpConfig {
            prefix_length: Some(60),
            address: AddressPolicy::Always,
            duid: Some(parsed("00030001020000000009")),
            iaid: Some(u32::MAX),
            rapid_commit: false,
            reconfigure: false,
        }),
        host: HostConfig {
            accept_advertisements: false,
            slaac: false,
            temporary_addresses: true,
            temporary_preferred_lifetime: secs(3600),
            temporary_valid_lifetime: secs(7200),
            assume_on_link: true,
        },
        advertise: None,
        authentication: Some(AuthenticationConfig {
            keys: vec![key(256), key(257)],
            required: true,
        }),
    };
    assert_eq!(config.stack.interfaces[0], wan);
}

#[test]
fn advertised_keys_reach_their_settings() {
    let short_lived = AdvertisedPrefix {
        valid_lifetime: Lifetime(3600),
        preferred_lifetime: Lifetime(3600),
        ..AdvertisedPrefix::new(parsed("fd00:1::/64"))
    };
    let unusual = AdvertisedPrefix {
        prefix: parsed("fd00:3::/64"),
        valid_lifetime: Lifetime::FOREVER,
        preferred_lifetime: Lifetime::ZERO,
        on_link: false,
        autonomous: false,
        decrement: true,
        deprecate_on_stop: true,
    };
    let route = |prefix, preference, seconds| AdvertisedRoute {
        prefix: parsed(prefix),
        preference,
        lifetime: Lifetime(seconds),
    };
    let nat64 =
        |prefix, seconds| Nat64Prefix { prefix: parsed(prefix), lifetime: Lifetime(seconds) };
    let advertise = AdvertiseConfig {
        max_interval: secs(65_535),
        min_interval: secs(3),
        router_lifetime: Lifetime::ZERO,
        preference: Preference::High,
        managed: true,
        other_config: true,
        dhcp_server: true,
        mtu: Some(0),
        reachable_time: secs(3600),
        retrans_timer: Duration::from_millis(500),
        hop_limit: 0,
        link_layer_address: false,
        unicast_answers: false,
        unicast_only: true,
        prefix: Some(vec![short_lived, unusual]),
        route: vec![
            route("::/0", Preference::Medium, 196_605),
            route("fd00::/8", Preference::Low, 60),
        ],
        dns: vec![parsed("fd00:1::53")],
        search: vec!["example.org".into()],
        inherits_dns: false,
        inherits_search: false,
        dns_lifetime: Lifetime(7 * 86_400),
        search_lifetime: Some(Lifetime(86_400)),
        nat64: vec![nat64("64:ff9b::/96", 65_528), nat64("fd64::/64", 16)],
    };
    assert_eq!(every_key().stack.interfaces[1].advertise, Some(advertise));
}

#[test]
fn an_empty_list_of_prefixes_is_not_the_default() {
    let prefixes = |keys: &str| {
        let text =
            format!("role = 'router'\n[interface.a]\ndriver = 'tap'\nadvertise = {{{keys}}}");
        Config::from_toml(&text).unwrap().stack.interfaces.remove(0).advertise.unwrap().prefix
    };
    assert_eq!((prefixes(""), prefixes("prefix = []")), (None, Some(vec![])));
}

#[test]
fn socks_is_off_then_on_loopback_and_elsewhere_only_on_purpose() {
    let listen = |keys: &str| {
        let config = Config::from_toml(&format!("interface.lan.driver = 'tap'\n{keys}")).unwrap();
        config.socks.map(|socks| socks.listen)
    };
    assert_eq!([listen(""), listen("[socks5]")], [None, Some(parsed("127.0.0.1:1080"))]);
    assert_eq!(listen("[socks5]\nlisten = '[::]:9'\nallow_remote = true"), Some(parsed("[::]:9")));
}

#[test]
fn mirror_is_another_name_for_kernel_interface() {
    let devices = |key| {
        Config::from_toml(&format!("interface.a = {{ driver = 'tap', {key} = 'k0' }}"))
            .unwrap()
            .devices
    };
    assert_eq!(devices("mirror")[0].kernel_interface.as_deref(), Some("k0"));
    assert_eq!(devices("mirror"), devices("kernel_interface"));
}

#[test]
fn a_device_key_of_one_vlan_interface_applies_to_all_on_its_device() {
    let config = Config::from_toml(
        "interface.a = { driver = 'xdp', device = 'eth0' }
         interface.b = { driver = 'xdp', device = 'eth0', vlan = 2, xdp_mode = 'copy' }
         interface.c = { driver = 'xdp', device = 'eth1', vlan = 2 }",
    );
    let modes: Vec<_> = config.unwrap().devices.iter().map(|it| it.xdp_mode).collect();
    assert_eq!(modes, [XdpMode::Copy, XdpMode::Copy, XdpMode::Auto]);
}
