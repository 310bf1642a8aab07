//! End-to-end tests of the benchmark. They do not check speed.

use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use sixhop_netns::{Namespace, Need, Output, PATIENCE, Veth, command, output, require};
use sixhop_tests::linux::program;

const PROGRAM: &str = env!("CARGO_BIN_EXE_sixhop-bench");

fn bench(table: &str, arguments: &str) -> Result<Output> {
    run(command(PROGRAM), table, arguments)
}

fn run(mut bench: Command, table: &str, arguments: &str) -> Result<Output> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, table)?;
    bench.arg("--sixhop").arg(program());
    output(bench.arg("--table").arg(file.path()).args(arguments.split(' ')), 3 * PATIENCE)
}

/// Returns the labels and medians of the figures in `unit`, from all the cases in `report`.
fn labeled_figures(report: &str, unit: &str) -> Result<Vec<(String, f64)>> {
    let report: Value = serde_json::from_str(report)?;
    let cases = report["cases"].as_array().into_iter().flatten();
    let figures = cases.flat_map(|case| case["figures"].as_array().into_iter().flatten());
    Ok(figures
        .filter(|it| it["unit"] == unit)
        .filter_map(|it| Some((it["label"].as_str()?.into(), it["median"].as_f64()?)))
        .collect())
}

fn figures(report: &str, unit: &str) -> Result<Vec<f64>> {
    Ok(labeled_figures(report, unit)?.into_iter().map(|(_, median)| median).collect())
}

/// Returns the labels of the figures in `unit` that are above zero.
fn measured(report: &str, unit: &str) -> Result<Vec<String>> {
    let figures = labeled_figures(report, unit)?.into_iter();
    Ok(figures.filter(|(_, median)| *median > 0.0).map(|(label, _)| label).collect())
}

const TABLE: &str = "fd01::/32\nfd01:0:7::/48\nfd02::/48\n";

#[test]
fn each_subject_routes_the_users_table_on_veth() -> Result<()> {
    if !require(&[Need::Xdp, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case veth --subject sixhop,linux,bare-loop --rounds 1 --seconds 0.5 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop", "Linux", "bare loop"]);
    Ok(())
}

#[test]
fn sixhop_routes_the_users_table_on_memif() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case memif,memif-sizes --subject sixhop --rounds 1 --seconds 0.3 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop", "mixed: sixhop", "1500 bytes: sixhop"]);
    Ok(())
}

#[test]
fn each_subject_routes_the_users_table_between_taps() -> Result<()> {
    if !require(&[Need::Xdp, Need::Tap, Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case tap --subject sixhop,bare-loop --rounds 1 --seconds 0.5 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop", "bare loop"]);
    Ok(())
}

#[test]
fn a_flow_is_measured_during_a_flood_on_memif() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let arguments = "--case memif-floods --flood scan --rounds 1 --seconds 0.3 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop's highest rate"]);
    let losses = figures(&report, "% lost")?;
    assert!(losses.len() == 2 && losses.iter().all(|&lost| lost < 100.0), "{report}");
    Ok(())
}

#[test]
fn the_filter_is_measured_on_memif() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let arguments =
        "--case memif-filter,filter-loading --subject sixhop --rounds 1 --seconds 0.2 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop", "sixhop without a filter"]);
    assert_eq!(measured(&report, "s")?, ["a set of 100,000 prefixes", "10,000 rules"]);
    Ok(())
}

#[test]
fn the_in_memory_cases_save_their_charts() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let directory = tempfile::tempdir()?;
    let arguments = format!(
        "--case memif-sizes,updates,pipeline --subject bare-loop --rounds 1 --seconds 0.3 --json --output {}",
        directory.path().display()
    );
    let rates = figures(&bench(TABLE, &arguments)?.success()?, "Mpps")?;
    assert!(rates.len() == 7 && rates.iter().all(|&rate| rate > 0.0), "{rates:?}");
    assert!(
        std::fs::read_to_string(directory.path().join("pipeline.svg"))?.contains("two workers")
    );
    Ok(())
}

#[test]
fn a_flow_is_measured_during_floods() -> Result<()> {
    if !require(&[Need::Xdp, Need::Cores(2)]) {
        return Ok(());
    }
    // Neither flood fills the neighbor table, which Linux shares with the other tests.
    let arguments =
        "--case flood --subject sixhop,linux --flood syns,errors --rounds 1 --seconds 0.3 --json";
    let report = bench(TABLE, arguments)?.success()?;
    assert_eq!(measured(&report, "Mpps")?, ["sixhop", "Linux"]);
    let (losses, answers) = (figures(&report, "% lost")?, figures(&report, "answers")?);
    assert_eq!(losses.len(), 6, "{report}");
    // Both floods make sixhop reply, so the replies show that the floods reached it.
    assert!(answers[2] > 0.0 && answers[4] > 0.0, "{report}");
    Ok(())
}

#[test]
fn every_flood_is_timed_in_memory() -> Result<()> {
    if !require(&[Need::Cores(2)]) {
        return Ok(());
    }
    let report =
        bench(TABLE, "--case pipeline-floods --rounds 1 --seconds 0.02 --json")?.success()?;
    let costs = figures(&report, "ns a frame")?;
    assert!(costs.len() >= 10 && costs.iter().all(|&cost| cost > 0.0), "{report}");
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
    let rates = figures(&run(tester.command(PROGRAM), TABLE, arguments)?.success()?, "Mpps")?;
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

#[test]
fn two_tcp_streams_are_measured_through_a_relay() -> Result<()> {
    if !require(&[Need::Tap, Need::Program("ping"), Need::Cores(2)]) {
        return Ok(());
    }
    let report = bench(TABLE, "--case tcp-fairness --rounds 1 --seconds 0.05 --json")?.success()?;
    let shares = figures(&report, "% of the goodput")?;
    assert!(shares.len() == 6 && shares.iter().any(|&share| share > 0.0), "{report}");
    Ok(())
}
