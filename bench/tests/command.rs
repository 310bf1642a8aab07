//! The benchmark runs from end to end. How fast is not the test's concern.

use anyhow::Result;
use serde_json::Value;
use sixhop_lab::{Need, Output, PATIENCE, command, output, require};

fn bench(table: &str, arguments: &str) -> Result<Output> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, table)?;
    let mut bench = command(env!("CARGO_BIN_EXE_sixhop-bench"));
    output(bench.arg("--table").arg(file.path()).args(arguments.split(' ')), PATIENCE)
}

#[test]
fn the_peers_route_a_table_of_the_users_own() -> Result<()> {
    if !require(&[Need::Xdp, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case full-table --subject linux,bare-loop --rounds 1 --seconds 0.5 --json";
    let report: Value =
        serde_json::from_str(&bench("fd01::/32\nfd02::/48\n", arguments)?.success()?)?;
    let case = &report["cases"][0];
    assert_eq!(case["routes"], 2);
    for subject in [0, 1] {
        assert!(case["subjects"][subject]["routed_mpps"]["median"].as_f64() > Some(0.0), "{case}");
    }
    Ok(())
}

#[test]
fn every_tcp_server_carries_a_stream_both_ways() -> Result<()> {
    if !require(&[Need::Tap, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case tcp --idle 100 --rounds 1 --seconds 0.05 --json";
    let report: Value = serde_json::from_str(&bench("fd01::/32\n", arguments)?.success()?)?;
    let figures = report["sheets"][0]["figures"].as_array().expect("a list of figures");
    assert_eq!(figures.iter().filter(|it| it["unit"] == "Gbit/s").count(), 10);
    assert!(figures.iter().all(|it| it["median"].as_f64() > Some(0.0)), "{report}");
    Ok(())
}

#[test]
fn a_wrong_table_is_refused_with_its_line() -> Result<()> {
    let refusal = bench("fd01::/32\nfd02::/129\n", "--json")?;
    assert!(refusal.status.code() == Some(2) && refusal.stderr.contains("line 2"), "{refusal}");
    Ok(())
}
