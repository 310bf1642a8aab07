//! The manual's lists and links agree with the code and with each other.

use std::fs;
use std::path::{Path, PathBuf};

use sixhop_proto::counters::{DropReason, Event};

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Returns the text of a file, given its path within the project.
pub fn read(path: impl AsRef<Path>) -> String {
    let path = project().join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Returns the files in a directory of the project that have this extension.
fn files(directory: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(project().join(directory)).unwrap().map(|it| it.unwrap().path());
    paths.filter(|path| path.extension() == Some(extension.as_ref())).collect()
}

/// Returns the text from a heading to the next heading of the second level.
fn section(page: &str, heading: &str) -> String {
    read(page).split("\n## ").find(|it| it.starts_with(heading)).expect(heading).into()
}

fn code_spans(markdown: &str) -> impl Iterator<Item = &str> {
    markdown.split('`').skip(1).step_by(2)
}

#[test]
fn the_conformance_page_names_tests_that_exist() {
    let page = read("docs/conformance.md");
    let tests: Vec<_> = code_spans(&page)
        .filter_map(|it| it.rsplit_once("::"))
        .filter(|(module, _)| !module.ends_with("module"))
        .collect();
    assert!(tests.len() > 50);
    for (module, test) in tests {
        let source = read(match module.strip_prefix("linux::") {
            Some(module) => format!("tests/tests/linux/{}.rs", module.replace("::", "/")),
            None => format!("tests/tests/sim/{}.rs", module.replace("::", "/")),
        });
        assert!(test == "*" || source.contains(&format!("fn {test}(")), "{module}::{test}");
    }
}

#[test]
fn the_conformance_page_names_irdp_tests_that_exist() {
    let mut sources = read("tests/tests/linux/irdp.rs");
    sources.extend(files("stack/irdp/src/tests", "rs").iter().map(read));
    let section = section("docs/conformance.md", "RFC 1256");
    let tests: Vec<_> = code_spans(&section).filter(|it| !it.contains('/')).collect();
    assert!(tests.len() > 20);
    for test in tests {
        assert!(sources.contains(&format!("fn {test}(")), "{test}");
    }
}

#[test]
fn the_monitoring_page_lists_exactly_the_counters_that_exist() {
    let reasons = DropReason::ALL.iter().map(|it| (it.name(), it.meaning()));
    let all = reasons.chain(Event::ALL.iter().map(|it| (it.name(), it.meaning())));
    let wanted: Vec<_> = all.map(|(name, meaning)| format!("| `{name}` | {meaning} |")).collect();
    let section = section("docs/monitoring.md", "Counters");
    let rows: Vec<_> = section.lines().filter(|line| line.starts_with("| `")).collect();
    let is_listed = |start: &&String| rows.iter().any(|row| row.starts_with(start.as_str()));
    let missing: Vec<_> = wanted.iter().filter(|start| !is_listed(start)).collect();
    assert!(missing.is_empty(), "docs/monitoring.md lacks rows that start with {missing:#?}");
    assert_eq!(rows.len(), wanted.len(), "docs/monitoring.md lists a counter that does not exist");
}

/// Returns the anchor that GitHub generates for a heading.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    text.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect()
}

#[test]
fn every_link_within_the_manual_has_a_target() {
    let (mut checked, mut broken) = (0, Vec::new());
    for page in files("docs", "md").into_iter().chain([project().join("README.md")]) {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_heading = |line: &str| line.starts_with('#') && anchor(line) == fragment;
            if !target.exists() || !(fragment.is_empty() || read(&target).lines().any(is_heading)) {
                broken.push(format!("{}: {link}", page.display()));
            }
            checked += 1;
        }
    }
    assert!(checked > 100);
    assert!(broken.is_empty(), "{broken:#?}");
}
