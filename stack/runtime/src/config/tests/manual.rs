//! Checks the configuration reference against the reader. The program's own tests check the
//! manual's examples.

use std::{fs, path::PathBuf};

use super::SECTIONS;

fn project() -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../.."].iter().collect()
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let page = fs::read_to_string(project().join("docs/configuration.md")).unwrap();
    for section in &SECTIONS {
        let heading = match section.title.starts_with('[') {
            true => format!("# `{}`\n", section.title),
            false => "# The top level\n".into(),
        };
        let (_, rest) = page.split_once(&heading).expect(&heading);
        let rows = rest.lines().take_while(|line| !line.starts_with("##"));
        let mut listed: Vec<_> =
            rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
        let mut known = section.keys.to_vec();
        listed.sort_unstable();
        known.sort_unstable();
        assert_eq!(listed, known, "{}", section.title);
    }
}
