//! Every bound that docs/limits.md states agrees with the code.

mod constants;

use sixhop_proto::config::{IcmpConfig, Limits, NdConfig};
use sixhop_proto::wire::{ipv6, udp};

use crate::manual::read;

/// Where the code defines a number.
enum Source {
    /// A value that this test can import.
    Public(usize),
    /// A private constant. The arguments are those of [`constants::value`].
    Private(&'static str, &'static str),
    /// The limit belongs to Linux, so the project has no constant for it.
    Linux,
}
use Source::*;

const PROTO: &str = "stack/proto/src";
const RUNTIME: &str = "stack/runtime/src";
const DRIVERS: &str = "drivers/src";
const SERVER: &str = "apps/sixhop/src/server";

/// The start of each row's first cell, and the source of a number in its "Default" cell. Several
/// entries for one row stand for its first numbers, in order.
#[rustfmt::skip]
fn sources() -> Vec<(&'static str, Source)> {
    let (limits, icmp) = (Limits::default(), IcmpConfig::default());
    vec![
        ("Neighbor Cache entries", Public(limits.neighbors)),
        ("New entries per second", Private(PROTO, "NEW_ENTRY_RATE")),
        ("New entries per second", Private(PROTO, "NEW_ENTRY_BURST")),
        ("Unresolved (INCOMPLETE) entries", Public(limits.unresolved_neighbors)),
        ("Packets queued for one unresolved", Public(NdConfig::default().queue_length)),
        ("Packets queued for all unresolved", Private("stack/proto/src resolution_queue", "MAX_BYTES")),
        ("Delayed anycast", Private(PROTO, "MAX_DELAYED_ANSWERS")),
        ("Hosts waiting for a unicast", Private(PROTO, "MAX_UNICAST_ANSWERS")),
        ("Redirects sent", Private("stack/proto/src redirect", "RATE")),
        ("Consistency checks", Private(PROTO, "COMPARISON_RATE")),
        ("DHCPv6 Information-request messages", Private(PROTO, "INFORMATION_REQUEST_RATE")),
        ("Name servers in a DHCPv6 Reply", Private(PROTO, "MAX_SERVERS_IN_REPLY")),
        ("Sources recorded from MLD", Private(PROTO, "MAX_SOURCES")),

        ("Routers", Private(PROTO, "MAX_ROUTERS")),
        ("Routes from one router", Private(PROTO, "specific: AdvertisedList<Prefix,")),
        ("On-link prefixes", Private(PROTO, "pub prefixes: AdvertisedList<Prefix,")),
        ("Prefixes with SLAAC", Private("stack/proto/src slaac", "MAX_PREFIXES")),
        ("Temporary addresses", Private(PROTO, "MAX_TEMPORARY")),
        ("DNS servers", Private(PROTO, "dns: AdvertisedList<Ipv6Addr,")),
        ("Search domains", Private(PROTO, "search: AdvertisedList<DomainName,")),
        ("NAT64 prefixes", Private(PROTO, "nat64: AdvertisedList<Prefix,")),
        ("Updates of the RIB per second", Private(PROTO, "UPLINK_REPORT_RATE")),
        ("Advertisements held", Private(PROTO, "MAX_HELD")),

        ("Delegated prefixes, and leased", Public(sixhop_dhcp::MAX_LEASES)),
        ("DHCPv6 name servers", Public(sixhop_dhcp::MAX_SETTINGS)),
        ("Advertise messages kept", Private("stack/dhcp/src", "MAX_OFFERS")),
        ("Release and Decline messages", Private("stack/dhcp/src", "MAX_PENDING")),
        ("DHCPv6 client messages", Private("stack/dhcp/src", "BURST")),
        ("DHCPv6 client messages", Private("stack/dhcp/src", "MESSAGE_INTERVAL")),

        ("[Stale](uplink.md", Private(PROTO, "MAX_STALE_PREFIXES")),
        ("Name servers that an interface inherits", Private(PROTO, "MAX_INHERITED_NAMES")),
        ("ULA prefixes for which", Private(PROTO, "MAX_ULA_ROUTES")),
        ("Size of the state file", Private(RUNTIME, "MAX_STATE_FILE")),

        ("Destination Cache entries", Public(limits.destinations)),
        ("Packets being reassembled", Public(limits.reassemblies)),
        ("Fragments of one packet", Private(PROTO, "MAX_FRAGMENTS")),
        ("Reassembly timeout", Private("stack/proto/src fragment", "TIMEOUT")),
        ("ICMPv6 errors per second", Public(icmp.error_rate as usize)),
        ("ICMPv6 errors in a burst", Public(icmp.error_burst as usize)),
        ("Packets of each [policed class]", Public(limits.policer_rate)),
        ("Unsolicited SYNs", Private("stack/proto/src inbound", "MAX_DELAYED")),
        ("Loopback queue", Private("stack/proto/src loopback", "MAX_BYTES")),

        ("[Tracked connections]", Public(limits.tracked_connections)),
        ("[Fragments held for the filter]", Private("stack/proto/src defrag", "MAX_HELD_BYTES")),

        ("TCP connections", Public(limits.connections)),
        ("Half-open connections", Private(PROTO, "MAX_HALF_OPEN")),
        ("Time to complete an incoming handshake", Private(PROTO, "HANDSHAKE_TIMEOUT")),
        ("Accept backlog", Private(PROTO, "MAX_WAITING")),
        ("Resets for unknown connections", Private(PROTO, "RESET_RATE")),
        ("A connection's buffer", Private("stack/tcp/src", "MAX_CAPACITY")),
        ("Separate spans of out-of-order data", Public(smoltcp_spans())),
        ("Answers to unacceptable segments", Private("stack/tcp/src", "ACKS_PER_INTERVAL")),
        ("All TCP buffers together", Public(limits.tcp_buffer_megabytes << 20)),
        ("Time without an expected acknowledgment", Private("stack/proto/src tcp", "TIMEOUT")),
        ("Time for the peer of a closed stream", Private("stack/proto/src tcp", "TIMEOUT")),
        ("UDP payload", Public(ipv6::MAX_PAYLOAD - udp::HEADER)),
        ("UDP receive buffer", Private(PROTO, "MAX_RECEIVED")),
        ("UDP send buffer", Private(PROTO, "MAX_UNSENT")),
        ("Multicast groups of one socket", Private("stack/proto/src datagram", "MAX_GROUPS")),
        ("Clients of one port forward", Private(RUNTIME, "DEFAULT_CONNECTIONS")),
        ("Names that SOCKS5 looks up", Private(RUNTIME, "MAX_LOOKUPS")),

        ("MTU on TAP", Linux),
        ("MTU on AF_XDP", Private(DRIVERS, "LARGEST_MTU")),
        ("MTU on AF_XDP before Linux 6.6", Private(DRIVERS, "LARGEST_SINGLE_BUFFER_MTU")),
        ("AF_XDP ring", Private("drivers/src umem", "RING")),
        // Linux doubles the size that a socket asks for.
        ("Frames waiting in a [packet socket]", Private("drivers/src packet_socket", "2 * RECEIVE_BUFFER")),
        ("Frames waiting for another worker's", Private(DRIVERS, "RING_BYTES")),
        ("memif ring as a client", Private(DRIVERS, "1 << LOG2_SLOTS")),
        ("memif ring that a client may ask for", Private(DRIVERS, "1 << MAX_LOG2_SLOTS")),
        ("A worker's frame buffers", Private(DRIVERS, "SPARE")),
        ("memif rings from a client", Private("drivers/src memif", "MAX_QUEUES")),
        ("memif regions", Private(DRIVERS, "MAX_REGIONS")),
        ("memif memory", Private("drivers/src memif", "MAX_BYTES")),
        ("memif clients on one socket", Private(DRIVERS, "MAX_UNIDENTIFIED")),
        ("Time for a memif peer", Private(DRIVERS, "HANDSHAKE_TIMEOUT")),
        ("Multicast groups in a NIC's", Private("drivers/src xdp", "MAX_ADDRESSES")),
        ("Unicast addresses in a NIC's", Private("drivers/src xdp", "MAX_ADDRESSES")),
        ("Packets queued for a kernel interface", Private("stack/proto/src kernel_interface", "MAX_BYTES")),

        ("Interfaces", Private(PROTO, "MAX_INTERFACES")),
        ("Workers", Private(PROTO, "MAX_WORKERS")),
        ("Entries in a configured list", Private(PROTO, "MAX_LIST")),
        ("Routes in the RIB", Private(PROTO, "MAX_ROUTES")),
        ("Routes for one prefix", Private(PROTO, "MAX_ROUTES_PER_PREFIX")),
        ("Errors or warnings reported", Private("stack/text/src", "LIMIT")),
        ("ECMP paths of one route", Private(PROTO, "MAX_PATHS")),
        ("A configuration file", Private("stack/runtime/src config/mod", "MAX_FILE")),
        ("A route file, uncompressed", Private("stack/runtime/src route_file", "MAX_FILE")),
        ("A route file for `sixhop route load`", Private("apps/sixhop/src", "MAX_ROUTE_FILE_BYTES")),
        ("A key file", Private("stack/runtime/src keys", "MAX_FILE")),
        ("A radvd file", Private("apps/radvd/src", "MAX_FILE")),
        ("A line of a file", Private("stack/text/src", "MAX_LINE")),
        ("Compression ratio", Private("stack/text/src", "MAX_EXPANSION")),

        ("The text of a rule file", Private("stack/nft/src", "TEXT_BYTES")),
        ("Words and punctuation marks", Private("stack/nft/src", "TOKENS")),
        ("A word or a quoted string", Private("stack/nft/src", "WORD_BYTES")),
        ("Nested braces", Private("stack/nft/src", "NESTING")),
        ("Nested includes", Private("stack/nft/src", "INCLUDE_DEPTH")),
        ("Included files", Private("stack/nft/src", "INCLUDED_FILES")),
        ("Fields of a concatenation", Private("stack/nft/src", "CONCATENATED_FIELDS")),
        ("Chains that a packet is in", Private("stack/filter/src", "MAX_DEPTH")),
        ("Rules that one packet could meet", Private("stack/filter/src", "MAX_RULES_PER_PACKET")),
        ("Different interface names", Private("stack/filter/src", "MAX_NAMES")),

        ("Clients of the control socket", Private(SERVER, "CLIENTS: Semaphore = Semaphore::new(")),
        ("Tools that run through", Private(SERVER, "TOOLS: Semaphore = Semaphore::new(")),
        ("A request on the control socket", Private(SERVER, "MAX_REQUEST_BYTES")),
        ("Time for a control client", Private(SERVER, "TIME_LIMIT")),
        ("Traces, captures and", Private(SERVER, "OBSERVERS: Semaphore = Semaphore::new(")),
        ("Records queued for one trace", Private("stack/proto/src subscriptions", "CAPACITY")),
        ("Records queued for one trace", Private("stack/proto/src subscriptions", "CAPACITY * LEAST_COST")),
        ("Time for which such a command", Private(SERVER, "STALL")),
        ("Clients of the metrics server", Private("stack/runtime/src metrics", "MAX_CLIENTS")),
        ("A request for metrics", Private("stack/runtime/src metrics", "MAX_REQUEST")),
        ("Time for a metrics client", Private("stack/runtime/src metrics", "TIME_LIMIT")),
        ("Series in each of the filter", Private("stack/runtime/src metrics/filter", "MAX_SERIES")),
    ]
}

/// Returns the capacity of smoltcp's reassembler, which one of its Cargo features sets.
fn smoltcp_spans() -> usize {
    let manifest = read("Cargo.toml");
    let (_, rest) = manifest.split_once("assembler-max-segment-count-").unwrap();
    rest.split('"').next().unwrap().parse().unwrap()
}

/// Returns the cells of the rows of every table whose first column has this title.
fn rows(title: &str) -> Vec<Vec<String>> {
    let page = read("docs/limits.md");
    let tables = page.split("\n\n").filter(|it| it.starts_with(&format!("| {title} |")));
    let cells = |row: &str| row[1..row.len() - 1].split('|').map(|it| it.trim().into()).collect();
    tables.flat_map(|table| table.lines().skip(2)).map(cells).collect()
}

/// Returns the numbers in `text`, each multiplied by the unit of size that follows it.
fn numbers(text: &str) -> Vec<f64> {
    let words: Vec<_> = text.split(' ').map(|it| it.replace([',', ';'], "")).collect();
    let scale = |unit: Option<&String>| match unit.map_or("", String::as_str) {
        "KiB" => 1 << 10,
        "MiB" => 1 << 20,
        "GiB" => 1 << 30,
        "MB" => 1_000_000,
        _ => 1,
    };
    let number =
        |at: usize| Some(words[at].parse::<f64>().ok()? * f64::from(scale(words.get(at + 1))));
    (0..words.len()).filter_map(number).collect()
}

/// Returns the heap growth in bytes that the manual allows for a flood of `table`.
pub fn stated_memory(table: &str) -> f64 {
    numbers(&rows("Table").iter().find(|row| row[0] == table).expect(table)[1])[0]
}

#[test]
fn every_stated_bound_has_the_value_that_the_code_uses() {
    let (sources, rows, mut faults) = (sources(), rows("Bound"), Vec::new());
    for row in &rows {
        let starts = sources.iter().map(|it| it.0).filter(|start| row[0].starts_with(start));
        let Some(start) = starts.max_by_key(|start| start.len()) else {
            faults.push(format!("{}: add this row to `sources` in {}", row[0], file!()));
            continue;
        };
        let mut stated = numbers(&row[1]).into_iter();
        for (_, source) in sources.iter().filter(|it| it.0 == start) {
            let actual = match *source {
                Public(value) => Ok(value as f64),
                Private(place, marker) => constants::value(place, marker),
                Linux => continue,
            };
            if actual.as_ref().ok() != Some(&stated.next().unwrap_or(f64::NAN)) {
                faults.push(format!("{}: the page has {}, the code {actual:?}", row[0], row[1]));
            }
        }
    }
    let is_on_the_page = |start: &&str| rows.iter().any(|row| row[0].starts_with(start));
    let absent = sources.iter().map(|it| it.0).filter(|start| !is_on_the_page(start));
    faults.extend(absent.map(|start| format!("{start}: the page has no such row")));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_counter_that_the_page_names_exists() {
    let (page, mut named) = (read("docs/monitoring.md"), 0);
    for row in rows("Bound").iter().filter(|row| row.len() == 5) {
        for counter in row[4].split(", ").filter(|it| !it.is_empty()) {
            assert!(page.contains(&format!("| {counter} |")), "{counter}");
            named += 1;
        }
    }
    assert!(named > 30);
}
