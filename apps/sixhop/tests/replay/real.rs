//! Captures from real devices, which are not part of the project.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use crate::replay_path;

#[test]
fn every_real_capture_replays() -> Result<()> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data/captures");
    let Ok(entries) = fs::read_dir(directory) else {
        writeln!(io::stderr(), "skipped every_real_capture_replays: no ../shared/data/captures")?;
        return Ok(());
    };
    let mut reports = BTreeMap::new();
    for entry in entries {
        let path = entry?.path();
        if let Some(name) = path.file_name().and_then(|it| it.to_str()?.strip_suffix(".pcap")) {
            replay_path(&path, "")?.success()?;
            let report: Value = replay_path(&path, "--json")?.success()?.parse()?;
            reports.insert(name.to_owned(), report);
        }
    }
    for (name, place, expected) in [
        ("ah-ospfv3", "/refused", json!({ "unknown_key": 9 })),
        ("dhcpv6-prefix-delegation", "/dhcp/0/kind", json!("solicit")),
        ("dhcpv6-prefix-delegation", "/dhcp/3/prefixes/0/value", json!("2a00:1:1:100::/56")),
        ("fragments-dns", "/accepted", json!(3)),
        ("host-startup-dad-rs-mld", "/mac", json!("08:00:27:46:e8:84")),
        ("icmpv4-router-discovery", "/forgotten/0/value", json!("14.80.84.66")),
        ("icmpv4-router-discovery", "/refused", json!({ "bad_code": 1 })),
        ("nd-echo-errors", "/addresses/0/origin", json!("slaac")),
        ("nd-echo-errors", "/neighbors/1/state", json!("reachable")),
        ("nd-echo-errors", "/refused", json!({})),
        ("ra-many-options-mldv2", "/forgotten/2/value", json!("2222:3333:4444:5555:6600::/72")),
        ("ra-pref64", "/learned/nat64/0/value", json!("2001:db8:0:64:ff9b::/96")),
        ("routing-header-type0", "/refused", json!({ "routing_header": 4 })),
        ("slaac-router-and-host", "/addresses/0/address", json!("2001:db8:0:1:20c:29ff:fe0e:4c67")),
        ("slaac-router-and-host", "/learned/routes/0/router", json!("fe80::c000:54ff:fef5:0")),
    ] {
        let found = reports.get(name).and_then(|report| report.pointer(place));
        assert_eq!(found, Some(&expected), "{name}{place}");
    }
    Ok(())
}
