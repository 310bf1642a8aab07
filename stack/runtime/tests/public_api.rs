//! The stable API of the library. This file stops compiling if an item is removed, or if its
//! signature, its fields or its traits change. Add each new public item, and never change a line.

#![allow(clippy::type_complexity, reason = "the signatures are spelled out on purpose")]

use std::{
    collections::BTreeMap,
    fmt::{Debug, Display},
    hash::Hash,
    io::{self, Read, Write},
    net::{Ipv6Addr, Shutdown, SocketAddr, SocketAddrV6},
    panic::{RefUnwindSafe, UnwindSafe},
    path::PathBuf,
    str::FromStr,
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};
use sixhop::{
    Builder, Config, Driver, Error, IcmpEvent, IcmpSocket, InputError, InterfaceAddress, Mac, Node,
    ParseMacError, ParsePrefixError, Preference, Prefix, Role, TcpListener, TcpStream, ToAddress,
    UdpSocket, report::*,
};

/// Each type implements these traits.
macro_rules! implements {
    ($($type:ty),+ => $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+ + Send + Sync + Unpin>() {}
            $(check::<$type>();)+
        };
    };
}

/// The type has functions with these signatures.
macro_rules! functions {
    ($type:ty: $($name:ident: $signature:ty;)+) => { $(const _: $signature = <$type>::$name;)+ };
}

/// The struct has public fields of these types.
macro_rules! fields {
    ($type:ty: $($name:ident: $field:ty),+) => {
        $(const _: fn($type) -> $field = |it| it.$name;)+
    };
}

/// The enum has these variants, which are serialized as these strings.
macro_rules! assert_variants {
    ($type:ident: $($variant:ident $name:literal),+) => {
        $(assert_eq!(toml::Value::try_from($type::$variant).unwrap().as_str(), Some($name));)+
    };
}

type Address6 = SocketAddrV6;
type Seconds = Option<u64>;

implements!(Node, TcpListener, TcpStream, UdpSocket, IcmpSocket => Debug + 'static);
implements!(Builder, Config => Debug + Clone + Default + UnwindSafe + RefUnwindSafe);
implements!(Error => std::error::Error + Clone + From<InputError> + UnwindSafe + RefUnwindSafe);
implements!(InputError, ParseMacError, ParsePrefixError
    => std::error::Error + Clone + Eq + UnwindSafe + RefUnwindSafe);
implements!(TcpStream, &TcpStream => Read + Write);
implements!(IcmpEvent => Debug + Clone + Eq);
implements!(Mac, Prefix, InterfaceAddress
    => Debug + Display + Copy + Ord + Hash + Serialize + DeserializeOwned);
implements!(Mac => FromStr<Err = ParseMacError>);
implements!(Prefix, InterfaceAddress => FromStr<Err = ParsePrefixError>);
implements!(Driver, Role, Preference, AddressOrigin, AddressState, NeighborState, RouteKind, RouteOrigin
    => Debug + Copy + Eq + Serialize + DeserializeOwned);
implements!(Preference, NeighborState => Ord);
implements!(Role, Preference, Counters => Default);
implements!(Status, Worker, Interface, Reload, Address, Neighbor, Route, Path, Learned, LearnedRoute,
    Expiring<Prefix>, Destination, Counters
    => Debug + Clone + PartialEq + Serialize + DeserializeOwned);
implements!(SocketAddr, SocketAddrV6, Ipv6Addr, (Ipv6Addr, u16), (&str, u16), &str, String, &String
    => ToAddress);

functions! { Node:
    builder: fn() -> Builder;
    start: fn(Config) -> Result<Node, Error>;
    wait_ready: fn(&Node) -> Result<(), Error>;
    wait: fn(&Node) -> Result<(), Error>;
    stop: fn(&Node);
    reload: fn(&Node, Config) -> Result<Reload, Error>;
    reload_file: fn(&Node) -> Result<Reload, Error>;
    add_route: fn(&Node, &str) -> Result<(), Error>;
    remove_route: fn(&Node, Prefix) -> Result<(), Error>;
    load_routes: fn(&Node, io::Empty, &str) -> Result<usize, Error>;
    add_neighbor: fn(&Node, &str, Ipv6Addr, Mac) -> Result<(), Error>;
    remove_neighbor: fn(&Node, &str, Ipv6Addr) -> Result<(), Error>;
    flush_neighbors: fn(&Node, Option<&str>) -> Result<usize, Error>;
    set_role: fn(&Node, Role);
    add_address: fn(&Node, &str, InterfaceAddress) -> Result<(), Error>;
    remove_address: fn(&Node, &str, Ipv6Addr) -> Result<(), Error>;
    set_link_local: fn(&Node, &str, Ipv6Addr) -> Result<(), Error>;
    status: fn(&Node) -> Status;
    interfaces: fn(&Node) -> Vec<Interface>;
    addresses: fn(&Node) -> Vec<Address>;
    neighbors: fn(&Node) -> Vec<Neighbor>;
    counters: fn(&Node) -> Counters;
    learned: fn(&Node) -> Vec<Learned>;
    dhcp_clients: fn(&Node) -> Vec<DhcpClient>;
    renew_dhcp: fn(&Node, Option<&str>) -> Result<(), Error>;
    release_dhcp: fn(&Node, Option<&str>) -> Result<(), Error>;
    destinations: fn(&Node) -> Vec<Destination>;
    routes: fn(&Node, Option<Prefix>, usize) -> Vec<Route>;
    route_to: fn(&Node, Ipv6Addr) -> Option<Route>;
    zone: fn(&Node, &str) -> Option<u32>;
    source_for: fn(&Node, String) -> io::Result<Ipv6Addr>;
    resolve: fn(&Node, &str) -> io::Result<Vec<Ipv6Addr>>;
    reverse_lookup: fn(&Node, Ipv6Addr) -> io::Result<String>;
}
functions! { Builder:
    tap: fn(Builder, &str) -> Builder;
    xdp: fn(Builder, &str) -> Builder;
    address: fn(Builder, InterfaceAddress) -> Builder;
    address: fn(Builder, String) -> Builder;
    gateway: fn(Builder, Ipv6Addr) -> Builder;
    gateway: fn(Builder, String) -> Builder;
    role: fn(Builder, Role) -> Builder;
    cores: fn(Builder, Vec<usize>) -> Builder;
    start: fn(Builder) -> Result<Node, Error>;
}
functions! { Config:
    from_file: fn(PathBuf) -> Result<Config, InputError>;
    from_toml: fn(&str) -> Result<Config, InputError>;
    route_count: fn(&Config) -> usize;
}
const _: fn(&Config) -> Option<&str> = |config| config.interface_names().next();

const _: fn([u8; 6]) -> [u8; 6] = |bytes| Mac(bytes).0;
functions! { Mac: is_unicast: fn(Mac) -> bool; }
functions! { InterfaceAddress: new: fn(Ipv6Addr, u8) -> Option<InterfaceAddress>; }
// These are also usable in constants.
const _: (Option<Prefix>, Prefix) =
    (Prefix::new(Ipv6Addr::LOCALHOST, 128), Prefix::host(Ipv6Addr::LOCALHOST));
const _: (Ipv6Addr, u8) = (Prefix::DEFAULT.address(), Prefix::DEFAULT.length());
const _: bool = Prefix::DEFAULT.contains(Ipv6Addr::LOCALHOST);
const fn _parts(address: InterfaceAddress) -> (Ipv6Addr, Prefix) {
    (address.address(), address.prefix())
}

/// The methods that `TcpStream` and `UdpSocket` have in common.
macro_rules! common_socket_functions {
    ($($type:ty),+) => {$(functions! { $type:
        local_addr: fn(&$type) -> io::Result<Address6>;
        peer_addr: fn(&$type) -> io::Result<Address6>;
        set_read_timeout: fn(&$type, Option<Duration>) -> io::Result<()>;
        set_write_timeout: fn(&$type, Option<Duration>) -> io::Result<()>;
        read_timeout: fn(&$type) -> io::Result<Option<Duration>>;
        write_timeout: fn(&$type) -> io::Result<Option<Duration>>;
        set_nonblocking: fn(&$type, bool) -> io::Result<()>;
        try_clone: fn(&$type) -> io::Result<$type>;
    })+};
}
common_socket_functions!(TcpStream, UdpSocket);

functions! { TcpListener:
    bind: fn(&Node, String) -> io::Result<TcpListener>;
    accept: fn(&TcpListener) -> io::Result<(TcpStream, Address6)>;
    local_addr: fn(&TcpListener) -> io::Result<Address6>;
    set_accept_timeout: fn(&TcpListener, Option<Duration>) -> io::Result<()>;
    set_nonblocking: fn(&TcpListener, bool) -> io::Result<()>;
}
const _: fn(&TcpListener) -> Option<io::Result<TcpStream>> = |it| it.incoming().next();
functions! { TcpStream:
    connect: fn(&Node, String) -> io::Result<TcpStream>;
    connect_timeout: fn(&Node, String, Duration) -> io::Result<TcpStream>;
    connect_from: fn(&Node, Address6, String, Duration) -> io::Result<TcpStream>;
    set_nodelay: fn(&TcpStream, bool) -> io::Result<()>;
    nodelay: fn(&TcpStream) -> io::Result<bool>;
    set_keepalive: fn(&TcpStream, Option<Duration>) -> io::Result<()>;
    shutdown: fn(&TcpStream, Shutdown) -> io::Result<()>;
    close: fn(TcpStream) -> io::Result<()>;
    abort: fn(&TcpStream);
}
functions! { UdpSocket:
    bind: fn(&Node, String) -> io::Result<UdpSocket>;
    connect: fn(&UdpSocket, String) -> io::Result<()>;
    send_to: fn(&UdpSocket, &[u8], String) -> io::Result<usize>;
    send: fn(&UdpSocket, &[u8]) -> io::Result<usize>;
    recv_from: fn(&UdpSocket, &mut [u8]) -> io::Result<(usize, Address6)>;
    recv: fn(&UdpSocket, &mut [u8]) -> io::Result<usize>;
    set_hop_limit: fn(&UdpSocket, u8) -> io::Result<()>;
    join_multicast_v6: fn(&UdpSocket, &Ipv6Addr, u32) -> io::Result<()>;
    leave_multicast_v6: fn(&UdpSocket, &Ipv6Addr, u32) -> io::Result<()>;
}
functions! { IcmpSocket:
    open: fn(&Node) -> io::Result<IcmpSocket>;
    send_echo: fn(&IcmpSocket, String, u16, &[u8]) -> io::Result<()>;
    recv: fn(&IcmpSocket) -> io::Result<IcmpEvent>;
    set_hop_limit: fn(&IcmpSocket, u8) -> io::Result<()>;
    set_source: fn(&IcmpSocket, String) -> io::Result<()>;
    set_read_timeout: fn(&IcmpSocket, Option<Duration>) -> io::Result<()>;
}
const _: fn(IcmpEvent) = |event| match event {
    IcmpEvent::Reply { sender, sequence, hop_limit, payload, arrived, .. } => {
        let _: (Address6, u16, u8, Vec<u8>, Instant) =
            (sender, sequence, hop_limit, payload, arrived);
    }
    IcmpEvent::Error { sender, sequence, kind, code, mtu, arrived, .. } => {
        let _: (Address6, u16, u8, u8, Option<u32>, Instant) =
            (sender, sequence, kind, code, mtu, arrived);
    }
    _ => {}
};

const _: fn(InputError) -> Error = Error::Input;
const _: [fn(String) -> Error; 4] = [Error::Device, Error::Refused, Error::NotFound, Error::Failed];
// These two enums are exhaustive, so they cannot gain a variant.
const _: fn(Role) = |(Role::Host | Role::Router)| ();
const _: fn(Preference) = |(Preference::Low | Preference::Medium | Preference::High)| ();

fields!(Status: version: String, role: Role, ready: bool, uptime_seconds: u64, workers: Vec<Worker>,
    interfaces: usize, interfaces_up: usize, routes: usize, route_load_seconds: f64,
    lookup_bytes: usize, neighbors: usize, connections: usize, observers: usize);
fields!(Worker: core: Option<usize>, received: u64);
fields!(Interface: name: String, driver: Driver, device: String, mode: String, role: Role, up: bool,
    disabled: bool, advertising: bool, mac: Mac, mtu: u16, received: u64, received_bytes: u64,
    sent: u64, sent_bytes: u64, missed: u64, lost: u64, neighbors: BTreeMap<NeighborState, usize>);
fields!(Reload: changes: Vec<String>, needs_restart: Vec<String>);
fields!(Address: interface: String, address: Ipv6Addr, prefix_length: u8, origin: AddressOrigin,
    state: AddressState, preferred_seconds: Seconds, valid_seconds: Seconds);
fields!(Neighbor: interface: String, address: Ipv6Addr, mac: Option<Mac>, state: NeighborState,
    router: bool, age_seconds: u64, queued: usize);
fields!(Route: prefix: Prefix, kind: RouteKind, origin: RouteOrigin, paths: Vec<Path>);
fields!(Path: interface: String, via: Option<Ipv6Addr>, weight: u16, alive: bool);
fields!(Learned: interface: String, routes: Vec<LearnedRoute>, prefixes: Vec<Expiring<Prefix>>,
    dns: Vec<Expiring<Ipv6Addr>>, search: Vec<Expiring<String>>, nat64: Vec<Expiring<Prefix>>,
    managed: bool, other_config: bool, hop_limit: u8, mtu: u16, base_reachable_milliseconds: u64,
    retrans_milliseconds: u64);
fields!(LearnedRoute: prefix: Prefix, router: Ipv6Addr, preference: Preference, alive: bool,
    lifetime_seconds: Seconds);
fields!(DhcpClient: interface: String, state: DhcpState, reason: Option<DhcpReason>,
    problem: Option<String>, duid: String, iaid: u32, server: Option<String>,
    prefixes: Vec<DhcpPrefix>, addresses: Vec<DhcpAddress>, dns: Vec<Ipv6Addr>, search: Vec<String>,
    renew_seconds: Seconds, rebind_seconds: Seconds, retry_seconds: Seconds, reconfigure: bool);
fields!(DhcpPrefix: prefix: Prefix, excluded: Option<Prefix>, preferred_seconds: Seconds,
    valid_seconds: Seconds);
fields!(DhcpAddress: address: Ipv6Addr, preferred_seconds: Seconds, valid_seconds: Seconds);
fields!(Expiring<String>: value: String, lifetime_seconds: Seconds);
fields!(Destination: destination: Ipv6Addr, interface: String, next_hop: Ipv6Addr, redirected: bool,
    mtu: u16);
fields!(Counters: received: u64, forwarded: u64, delivered: u64, queued: u64, originated: u64,
    dropped: BTreeMap<String, u64>, unsent: BTreeMap<String, u64>, events: BTreeMap<String, u64>);

#[test]
fn enum_values_keep_their_serialized_names() {
    assert_variants!(Driver: Tap "tap", Xdp "xdp", Memif "memif");
    assert_variants!(Role: Host "host", Router "router");
    assert_variants!(Preference: Low "low", Medium "medium", High "high");
    assert_variants!(AddressOrigin: LinkLocal "link-local", Static "static", Slaac "slaac",
        Temporary "temporary", Anycast "anycast");
    assert_variants!(AddressState: Tentative "tentative", Optimistic "optimistic",
        Preferred "preferred", Deprecated "deprecated", Duplicate "duplicate");
    assert_variants!(NeighborState: Incomplete "incomplete", Reachable "reachable", Stale "stale",
        Delay "delay", Probe "probe", Static "static");
    assert_variants!(RouteKind: Local "local", OnLink "on-link", Gateway "gateway",
        Blackhole "blackhole", Unreachable "unreachable", Prohibit "prohibit");
    assert_variants!(RouteOrigin: Connected "connected", Static "static", Advertised "advertised",
        Kernel "kernel");
}

#[cfg(feature = "tokio")]
mod with_tokio {
    use sixhop::tokio::{TcpListener, TcpStream, UdpSocket};
    use tokio::io::{AsyncRead, AsyncWrite};

    use super::*;

    implements!(TcpListener, UdpSocket => Debug);
    implements!(TcpStream => Debug + AsyncRead + AsyncWrite);
    functions! { TcpListener:
        bind: fn(&Node, String) -> io::Result<TcpListener>;
        local_addr: fn(&TcpListener) -> io::Result<Address6>;
    }
    functions! { TcpStream:
        local_addr: fn(&TcpStream) -> io::Result<Address6>;
        peer_addr: fn(&TcpStream) -> io::Result<Address6>;
        set_nodelay: fn(&TcpStream, bool) -> io::Result<()>;
        nodelay: fn(&TcpStream) -> io::Result<bool>;
        set_keepalive: fn(&TcpStream, Option<Duration>) -> io::Result<()>;
        abort: fn(&TcpStream);
    }
    functions! { UdpSocket:
        bind: fn(&Node, String) -> io::Result<UdpSocket>;
        connect: fn(&UdpSocket, String) -> io::Result<()>;
        local_addr: fn(&UdpSocket) -> io::Result<Address6>;
        peer_addr: fn(&UdpSocket) -> io::Result<Address6>;
        set_hop_limit: fn(&UdpSocket, u8) -> io::Result<()>;
        join_multicast_v6: fn(&UdpSocket, &Ipv6Addr, u32) -> io::Result<()>;
        leave_multicast_v6: fn(&UdpSocket, &Ipv6Addr, u32) -> io::Result<()>;
    }

    /// The future can move between threads, and has this output.
    fn yields<T>(_: impl Future<Output = io::Result<T>> + Send) {}

    const _: fn(&Node, TcpListener, TcpStream, UdpSocket) = |node, listener, stream, udp| {
        yields::<(TcpStream, Address6)>(listener.accept());
        yields::<TcpStream>(TcpStream::connect(node, ""));
        yields::<usize>(stream.peek(&mut []));
        yields::<()>(stream.close());
        yields::<usize>(udp.send_to(&[], ""));
        yields::<usize>(udp.send(&[]));
        yields::<(usize, Address6)>(udp.recv_from(&mut []));
        yields::<usize>(udp.recv(&mut []));
        yields::<(usize, Address6)>(udp.peek_from(&mut []));
        yields::<usize>(udp.peek(&mut []));
    };
}

/// The items that were added after the first release.
mod additions {
    use sixhop::ErrorKind;

    use super::*;

    implements!(ErrorKind => Debug + Copy + Eq + Hash);
    const _: &[ErrorKind] = {
        use ErrorKind::*;
        &[
            InvalidInput,
            NoSuchDevice,
            PermissionDenied,
            DeviceBusy,
            MtuTooLarge,
            AddrInUse,
            Refused,
            NotFound,
            Stopped,
            Other,
        ]
    };
    functions! { Node: add_address_without_dad: fn(&Node, &str, InterfaceAddress) -> Result<(), Error>; }
    const _: fn(&Config) -> Vec<&str> = |config| config.warnings().collect();
    const _: fn(&InputError) -> Vec<InputError> = |error| error.errors().collect();
    functions! { Error: kind: fn(&Error) -> ErrorKind; }
    implements!(sixhop::RouteFilter => Debug + Clone + Default + Eq);
    functions! { Node:
        remove_matching_route: fn(&Node, &sixhop::RouteFilter) -> Result<(), Error>;
        flush_routes: fn(&Node, &sixhop::RouteFilter) -> Result<usize, Error>;
        matching_routes: fn(&Node, &sixhop::RouteFilter, Option<Prefix>, usize)
            -> Result<Vec<sixhop::report::Route>, Error>;
    }
    functions! { InputError:
        file: fn(&InputError) -> Option<&str>;
        line: fn(&InputError) -> Option<usize>;
    }
    functions! { Builder: build: fn(Builder) -> Result<Config, Error>; }
    functions! { TcpStream: peek: fn(&TcpStream, &mut [u8]) -> io::Result<usize>; }
    functions! { UdpSocket:
        peek: fn(&UdpSocket, &mut [u8]) -> io::Result<usize>;
        peek_from: fn(&UdpSocket, &mut [u8]) -> io::Result<(usize, Address6)>;
    }
    functions! { Builder: filter: fn(Builder, &str) -> Builder; }
    functions! { Config: rule_count: fn(&Config) -> Option<usize>; }
    functions! { Node: filter: fn(&Node) -> Filter; }
    fields!(Filter: tracking: bool, presets: Vec<FilterPreset>, chains: Vec<FilterChain>, counters: Vec<FilterCounter>);
    fields!(FilterPreset: interface: String, inbound: String, reverse_path: String);
    fields!(FilterChain: family: String, table: String, name: String, file: String, line: u32,
        hook: Option<String>, priority: Option<i32>, policy: Option<String>, policy_packets: u64,
        policy_bytes: u64, rules: Vec<FilterRule>);
    fields!(FilterRule: file: String, line: u32, text: String, comment: Option<String>, packets: u64,
        bytes: u64, counters: Vec<(u64, u64)>);
    fields!(FilterCounter: family: String, table: String, name: String, packets: u64, bytes: u64);
    fields!(Interface: warnings: Vec<Warning>);
    fields!(Warning: problem: String, fix: String);
}
