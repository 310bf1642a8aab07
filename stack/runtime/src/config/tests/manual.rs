//! The manual says what the reader does.

use std::{fs, path::PathBuf};

use super::{KEY, SECTIONS, read_beside};

fn project() -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../.."].iter().collect()
}

#[test]
fn every_example_is_a_valid_configuration() {
    let docs = fs::read_dir(project().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain([project().join("README.md")]);
    let keys = format!("256 {KEY}");
    let files = [("routes", ""), ("nd.keys", &keys), ("secret", KEY)];
    let mut examples = 0;
    for page in pages.filter(|page| page.exists() && page.extension() == Some("md".as_ref())) {
        for rest in fs::read_to_string(&page).unwrap().split("```toml\n").skip(1) {
            let (example, _) = rest.split_once("```").unwrap();
            // Any other is a part of a Cargo.toml.
            if !example.contains("[dependencies]") {
                let outcome = read_beside(example, &files);
                assert!(outcome.is_ok(), "{}: {outcome:?}\n{example}", page.display());
                examples += 1;
            }
        }
    }
    assert!(examples > 0);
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
