//! The manual's page of limits agrees with the code.

use std::{
    fs,
    path::{Path, PathBuf},
};

use sixhop_proto::config::{IcmpConfig, Limits, NdConfig};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(path: &str) -> String {
    fs::read_to_string(root().join(path)).expect(path)
}

/// The cells of the rows in the section with this `heading`.
fn rows(heading: &str) -> Vec<Vec<String>> {
    let page = read("docs/limits.md");
    let section = page.split("\n## ").find(|it| it.starts_with(heading)).expect(heading);
    let rows = section.lines().filter_map(|line| line.strip_prefix("| ")?.strip_suffix('|'));
    rows.map(|row| row.split('|').map(|cell| cell.trim().into()).collect()).collect()
}

/// The most bytes that a flood of `table` is said to cost.
pub fn stated_memory(table: &str) -> f64 {
    let rows = rows("Memory");
    let row = rows.iter().find(|row| row[0] == table).expect(table);
    row[1].strip_suffix(" MB").expect(table).parse::<f64>().unwrap() * 1e6
}

/// The rows that have a bound, its default and perhaps more.
fn bounds() -> Vec<Vec<String>> {
    let sections = ["Neighbours", "What a host", "Paths", "Sockets", "Devices", "Files"];
    sections.into_iter().flat_map(rows).filter(|row| row[0] != "Bound").collect()
}

/// The default in the one row that `is_it`, in bytes where it has a unit of them.
fn stated(what: &str, is_it: impl Fn(&[String]) -> bool) -> u64 {
    let row = bounds().into_iter().find(|row| is_it(row)).expect(what);
    let (number, unit) = row[1].split_once(' ').unwrap_or((&row[1], ""));
    let power = ["KiB", "MiB", "GiB"].iter().position(|it| *it == unit).map_or(0, |it| it + 1);
    number.replace(',', "").parse::<u64>().expect(what) << (10 * power)
}

#[test]
fn the_defaults_of_the_settings_are_the_codes() {
    let Limits { neighbors, unresolved_neighbors, destinations, reassemblies, connections } =
        Limits::default();
    let IcmpConfig { error_rate, error_burst } = IcmpConfig::default();
    for (setting, default) in [
        ("limits.neighbors", neighbors),
        ("limits.unresolved_neighbors", unresolved_neighbors),
        ("limits.destinations", destinations),
        ("limits.reassemblies", reassemblies),
        ("limits.connections", connections),
        ("icmp.error_rate", error_rate as usize),
        ("icmp.error_burst", error_burst as usize),
        ("nd.queue_length", NdConfig::default().queue_length),
    ] {
        let has_it = |row: &[String]| row.get(2).is_some_and(|it| it.trim_matches('`') == setting);
        assert_eq!(stated(setting, has_it), default as u64, "{setting}");
    }
}

#[test]
fn the_counters_that_it_names_exist() {
    let (page, mut named) = (read("docs/counters.md"), 0);
    for row in bounds().iter().filter(|row| row.len() == 5) {
        for counter in row[4].split(", ").filter(|it| !it.is_empty()) {
            assert!(page.contains(&format!("| {counter} |")), "{counter}");
            named += 1;
        }
    }
    assert!(named > 30);
}

/// The start of each row, with the constant behind it. Most of them are private to their files.
const CONSTANTS: &[(&str, &str)] = &[
    ("Packets that wait for all", "MAX_BYTES"),
    ("Delayed anycast", "MAX_DELAYED_ANSWERS"),
    ("Hosts that wait", "MAX_UNICAST_ANSWERS"),
    ("Redirects sent", "RATE"),
    ("Other routers'", "COMPARISON_RATE"),
    ("Sources remembered", "MAX_SOURCES"),
    ("Log lines", "LOG_RATE"),
    ("Routers", "MAX_ROUTERS"),
    ("Prefixes with auto", "MAX_PREFIXES"),
    ("Temporary addresses", "MAX_TEMPORARY"),
    ("Advertisements held", "MAX_HELD"),
    ("Fragments of one", "MAX_PIECES"),
    ("Time for all fragments", "TIMEOUT"),
    ("Packets from the node", "MAX_BYTES"),
    ("Half-open", "MAX_HALF_OPEN"),
    ("Time to complete", "HANDSHAKE_TIMEOUT"),
    ("Connections that wait", "MAX_WAITING"),
    ("Resets", "RESET_RATE"),
    ("Silence", "TIMEOUT"),
    ("Datagrams that wait to be read", "MAX_RECEIVED"),
    ("Datagrams that wait to be sent", "MAX_UNSENT"),
    ("Groups of one", "MAX_GROUPS"),
    ("Clients of a forward", "DEFAULT_CONNECTIONS"),
    ("Frames waiting on an AF_XDP", "RING"),
    ("Frames waiting for another", "RING_BYTES"),
    ("A worker's frames", "SPARE"),
    ("What a memif client", "MOST_QUEUES"),
    ("Multicast groups", "MOST_GROUPS"),
    ("Interfaces", "MAX_INTERFACES"),
    ("Workers", "MAX_WORKERS"),
    ("Entries in a configured", "MAX_LIST"),
    ("Routes in the table", "MAX_ROUTES"),
    ("Paths of one", "MAX_PATHS"),
    ("A configuration file", "MAX_FILE"),
    ("A route file, unpacked", "MAX_FILE"),
    ("A route file for", "MAX_ROUTE_FILE_BYTES"),
    ("A key file", "MAX_FILE"),
    ("A line", "MAX_LINE"),
    ("How much gzip", "MAX_EXPANSION"),
    ("A request", "MAX_REQUEST_BYTES"),
];

fn sources(folder: &Path) -> String {
    let text = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => sources(&path),
        Some(extension) if extension == "rs" => fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    fs::read_dir(folder).unwrap().map(|entry| text(entry.unwrap().path())).collect()
}

/// The value of a number, a shifted number or a number of seconds.
fn value(expression: &str) -> Option<u64> {
    let plain = expression.trim_start_matches("Duration::from_secs(").trim_end_matches([')', ';']);
    let (number, shift) = plain.split_once(" << ").unwrap_or((plain, "0"));
    Some(number.replace('_', "").parse::<u64>().ok()? << shift.parse::<u32>().ok()?)
}

#[test]
fn the_fixed_bounds_are_the_codes() {
    let code = ["stack", "drivers", "apps"].map(|it| sources(&root().join(it))).concat();
    for (row, constant) in CONSTANTS {
        let start = format!("const {constant}: ");
        let expressions = code.split(&start).skip(1).filter_map(|it| it.lines().next()?.split_once(" = "));
        let values: Vec<_> = expressions.filter_map(|(_, it)| value(it)).collect();
        let stated = stated(row, |cells| cells[0].starts_with(row));
        assert!(values.contains(&stated), "{row}: the page has {stated}, {constant} {values:?}");
    }
}
