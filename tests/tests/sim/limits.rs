//! The manual's page of limits agrees with the code.

use std::{fs, path::Path};

use sixhop_proto::config::{IcmpConfig, Limits, NdConfig};

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).expect(path)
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
    let sections = ["Neighbors", "What a host", "Paths", "Sockets", "Devices", "Files"];
    sections.into_iter().flat_map(rows).filter(|row| row[0] != "Bound").collect()
}

#[test]
fn the_defaults_of_the_settings_are_the_codes() {
    let Limits {
        neighbors,
        unresolved_neighbors,
        destinations,
        reassemblies,
        connections,
        tcp_buffer_megabytes,
        policer_rate,
    } = Limits::default();
    let IcmpConfig { error_rate, error_burst } = IcmpConfig::default();
    for (setting, default) in [
        ("limits.neighbors", neighbors),
        ("limits.unresolved_neighbors", unresolved_neighbors),
        ("limits.destinations", destinations),
        ("limits.reassemblies", reassemblies),
        ("limits.connections", connections),
        ("limits.tcp_buffer_megabytes", tcp_buffer_megabytes),
        ("limits.policer_rate", policer_rate),
        ("icmp.error_rate", error_rate as usize),
        ("icmp.error_burst", error_burst as usize),
        ("nd.queue_length", NdConfig::default().queue_length),
    ] {
        let has_it = |row: &Vec<String>| row.get(2) == Some(&format!("`{setting}`"));
        let stated = bounds().into_iter().find(has_it).expect(setting)[1].replace(',', "");
        assert_eq!(stated.split(' ').next(), Some(default.to_string().as_str()), "{setting}");
    }
}

#[test]
fn the_counters_that_it_names_exist() {
    let (page, mut named) = (read("docs/monitoring.md"), 0);
    for row in bounds().iter().filter(|row| row.len() == 5) {
        for counter in row[4].split(", ").filter(|it| !it.is_empty()) {
            assert!(page.contains(&format!("| {counter} |")), "{counter}");
            named += 1;
        }
    }
    assert!(named > 30);
}
