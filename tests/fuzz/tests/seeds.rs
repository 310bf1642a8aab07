//! Every target runs, and the product accepts its seeds.

use std::{fs, path::Path, process::Command};

#[test]
fn every_target_passes_on_its_seeds() {
    let programs = Path::new(env!("CARGO_BIN_EXE_node")).parent().unwrap();
    let scratch = tempfile::tempdir().unwrap();
    for source in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/bin")).unwrap() {
        let program = programs.join(source.unwrap().path().file_stem().unwrap());
        let output = Command::new(&program).env("TMPDIR", scratch.path()).output().unwrap();
        assert!(
            output.status.success(),
            "{program:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}
