//! A mistake on the command line must not look like a table without failures.

use anyhow::Result;
use sixhop_netns::{Output, PATIENCE, command, output};

fn run(arguments: &str) -> Result<Output> {
    output(command(env!("CARGO_BIN_EXE_sixhop-cards")).args(arguments.split(' ')), PATIENCE)
}

#[test]
fn an_unknown_selection_is_refused_with_the_known_names() -> Result<()> {
    for (option, known) in [("--kernel", "newest"), ("--card", "igb"), ("--check", "systemd")] {
        let refused = run(&format!("--program absent {option} unknown"))?;
        assert!(refused.status.code() == Some(2) && refused.stderr.contains(known), "{refused}");
    }
    Ok(())
}

#[test]
fn a_missing_program_is_refused_before_any_download() -> Result<()> {
    let refused = run("--program absent")?;
    assert!(!refused.status.success() && refused.stderr.contains("no program absent"), "{refused}");
    Ok(())
}
