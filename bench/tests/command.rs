//! The benchmark runs from end to end. How fast is not the test's concern.

use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use sixhop_lab::{Namespace, Need, Output, PATIENCE, Veth, command, output, require};

const PROGRAM: &str = env!("CARGO_BIN_EXE_sixhop-bench");

fn bench(table: &str, arguments: &str) -> Result<Output> {
    run(command(PROGRAM), table, arguments)
}

fn run(mut bench: Command, table: &str, arguments: &str) -> Result<Output> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, table)?;
    output(bench.arg("--table").arg(file.path()).args(arguments.split(' ')), PATIENCE)
}

/// Each case's figures in `unit`.
fn figures(output: Output, unit: &str) -> Result<Vec<Vec<f64>>> {
    let report: Value = serde_json::from_str(&output.success()?)?;
    let of_case = |case: &Value| {
        let figures = case["figures"].as_array().into_iter().flatten();
        figures.filter(|it| it["unit"] == unit).filter_map(|it| it["median"].as_f64()).collect()
    };
    Ok(report["cases"].as_array().into_iter().flatten().map(of_case).collect())
}

const TABLE: &str = "fd01::/32\nfd01:0:7::/48\nfd02::/48\n";

#[test]
fn the_peers_route_a_table_of_the_users_own() -> Result<()> {
    if !require(&[Need::Xdp, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case veth --subject linux,bare-loop --rounds 1 --seconds 0.5 --json";
    let rates = figures(bench(TABLE, arguments)?, "Mpps")?.concat();
    assert!(rates.len() == 2 && rates.iter().all(|&rate| rate > 0.0), "{rates:?}");
    Ok(())
}

#[test]
fn the_cases_in_memory_run_and_leave_their_charts() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let folder = tempfile::tempdir()?;
    let arguments = format!(
        "--case memif-sizes,updates,pipeline --subject bare-loop --rounds 1 --seconds 0.3 --json --output {}",
        folder.path().display()
    );
    let rates = figures(bench(TABLE, &arguments)?, "Mpps")?.concat();
    assert!(rates.len() == 6 && rates.iter().all(|&rate| rate > 0.0), "{rates:?}");
    assert!(std::fs::read_to_string(folder.path().join("pipeline.svg"))?.contains("two workers"));
    Ok(())
}

#[test]
fn a_router_between_two_ports_is_measured() -> Result<()> {
    if !require(&[Need::Xdp, Need::Cores(2)]) {
        return Ok(());
    }
    let (tester, router) = (Namespace::new()?, Namespace::new()?);
    router.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
    router.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
    Veth::default().join((&tester, "there"), (&router, "in"))?;
    Veth::default().join((&tester, "back"), (&router, "out"))?;
    router.run("ip link set in address 02:00:00:00:00:77")?;
    for route in bench(TABLE, "--print-routes")?.success()?.lines() {
        router.run(&format!("ip -6 route add {route}"))?;
    }
    let arguments = "--ports there back --router 02:00:00:00:00:77 --rounds 1 --seconds 0.2 --json";
    let rates = figures(run(tester.command(PROGRAM), TABLE, arguments)?, "Mpps")?.concat();
    assert!(rates.len() == 4 && rates[..3].iter().all(|&rate| rate > 0.0), "{rates:?}");
    Ok(())
}

#[test]
fn every_tcp_server_carries_a_stream_both_ways() -> Result<()> {
    if !require(&[Need::Tap, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case tcp --idle 100 --rounds 1 --seconds 0.05 --json";
    let report: Value = serde_json::from_str(&bench("fd01::/32\n", arguments)?.success()?)?;
    let figures = report["cases"][0]["figures"].as_array().expect("a list of figures");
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
