//! The manual's lists agree with the code.

use std::{fs, path::Path};

use sixhop_proto::counters::{DropReason, Event};

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).expect(path)
}

#[test]
fn the_conformance_page_names_tests_that_exist() {
    let page = read("../docs/conformance.md");
    let quoted = page.split('`').skip(1).step_by(2);
    let tests: Vec<_> = quoted
        .filter_map(|it| it.rsplit_once("::"))
        .filter(|(module, _)| !module.ends_with("module"))
        .collect();
    assert!(tests.len() > 50);
    for (module, test) in tests {
        let source = read(&match module.strip_prefix("linux::") {
            Some(module) => format!("tests/linux/{module}.rs"),
            None => format!("tests/sim/{module}.rs"),
        });
        assert!(test == "*" || source.contains(&format!("fn {test}(")), "{module}::{test}");
    }
}

#[test]
fn the_counters_page_has_every_counter_and_no_other() {
    let reasons = DropReason::ALL.iter().map(|it| (it.name(), it.meaning()));
    let all = reasons.chain(Event::ALL.iter().map(|it| (it.name(), it.meaning())));
    let wanted: Vec<_> = all.map(|(name, meaning)| format!("| `{name}` | {meaning} |")).collect();
    let page = read("../docs/counters.md");
    let rows: Vec<_> = page.lines().filter(|line| line.starts_with("| `")).collect();
    let missing: Vec<_> = wanted.iter().filter(|row| !rows.contains(&row.as_str())).collect();
    assert!(
        missing.is_empty() && rows.len() == wanted.len(),
        "docs/counters.md lacks {missing:#?}"
    );
}
