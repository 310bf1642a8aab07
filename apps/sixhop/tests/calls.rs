//! Tests of the program that need no node, device or privilege.

use std::fs;
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_netns::{Output, PATIENCE, command, output};
use tempfile::TempDir;

fn sixhop(directory: &Path, arguments: &str) -> Result<Output> {
    let mut sixhop = command(env!("CARGO_BIN_EXE_sixhop"));
    sixhop.current_dir(directory).env("SIXHOP_SOCKET", "absent.sock");
    output(sixhop.args(arguments.split(' ')), PATIENCE)
}

#[test]
fn every_sample_configuration_is_valid() -> Result<()> {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    let mut paths = vec![samples.clone()];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path)?.flatten().map(|entry| entry.path()));
        } else if path.extension() == Some("toml".as_ref()) {
            let arguments = format!("check {}", path.strip_prefix(&samples)?.display());
            assert!(sixhop(&samples, &arguments)?.success()?.contains("is valid"));
        }
    }
    // Run from another directory, because the route file's path is relative to the configuration.
    let report =
        sixhop(&samples.join(".."), "check examples/core-router.toml --json")?.success()?;
    assert_eq!(report.parse::<Value>()?, json!({ "interfaces": ["east", "west"], "routes": 4 }));
    Ok(())
}

#[test]
fn each_failure_has_its_status_and_advice() -> Result<()> {
    let directory = TempDir::new()?;
    fs::write(directory.path().join("wrong.toml"), "\nroll = 'router'\n")?;
    let too_long = format!("status --socket {}", "x".repeat(200));
    for (arguments, status, advice) in [
        ("status", 1, "no node is running on absent.sock"),
        ("--socket other.sock route --json", 1, "no node is running on other.sock"),
        ("counters", 1, "sixhop run"),
        (&too_long, 2, "at most 107 bytes"),
        ("stauts", 2, "status"),
        ("check wrong.toml", 2, "wrong.toml:2"),
        ("check wrong.toml --json", 2, "role"),
        ("check absent.toml", 2, "absent.toml"),
        ("check \x1b[2J", 2, "\\u{1b}[2J"),
        ("run", 2, "--tap"),
        ("run wrong.toml --tap tap0", 2, "cannot be used with"),
        ("run --tap a --xdp a", 2, "named twice"),
        ("run --tap a --address fd00::1", 2, "write fd00::1/64"),
        ("run --address fd00::1/64 --tap a --tap b", 2, "after the --tap"),
        ("run --tap a-name-that-is-too-long", 2, "a-name-that-is-too-long"),
        ("route get 192.0.2.1", 2, "IPv6"),
        ("neighbor add fd00::1 dev lan", 2, "lladdr MAC dev NAME"),
        ("neighbor add fd00::1 dev lan lladdr 2:0", 2, "six pairs"),
        ("address add fd00::1/64 lan", 2, "dev NAME"),
        ("-4 address", 2, "only IPv6"),
        ("a add 192.0.2.1/24 dev lan", 2, "only IPv6"),
        ("a add fd00::1/64 dev lan valid_lft 60", 2, "until it is removed"),
        ("a add fd00::1/64 dev lan noprefixroute", 2, "/128"),
        ("a add fd00::1/64 dev lan dev wan", 2, "given twice"),
        ("a add fd00::1/64 dev lan nodab", 2, "did you mean `nodad`"),
        ("n add fd00::1 dev lan lladdr 02:00:00:00:00:01 nud stale", 2, "always permanent"),
        ("n add proxy fd00::1 dev lan", 2, "`proxy` key"),
        ("r flush", 2, "route flush all"),
        ("r flush cache", 2, "sixhop destination"),
        ("r s table 100", 2, "main"),
        ("r s proto bird", 2, "origin kernel"),
        ("r del via fe80::1 dev lan", 2, "`PREFIX` is missing"),
        ("r get fd00::1 mark 7", 2, "by destination only"),
        ("-br ping ::1", 2, "apply only"),
        ("demo --json", 2, "no --json"),
    ] {
        let output = sixhop(directory.path(), arguments)?;
        assert_eq!(output.status.code(), Some(status), "{output}");
        assert!(output.stdout.is_empty() && output.stderr.contains(advice), "{output}");
    }
    Ok(())
}
