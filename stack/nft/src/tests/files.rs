//! Includes, encodings, and the rule files of real systems.

use std::{fs, path::Path};

use sixhop_text::InputError;

use super::{in_chain, read};
use crate::{RuleFile, read_file};

/// Writes `files` into a new directory, and reads the first.
pub fn read_files<N: AsRef<Path>, T: AsRef<[u8]>>(
    files: &[(N, T)],
) -> Result<RuleFile, InputError> {
    let directory = tempfile::Builder::new().prefix("[rules]").tempdir().unwrap();
    for (name, text) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    read_file(&directory.path().join(&files[0].0))
}

#[test]
fn a_pattern_includes_visible_files_in_alphabetical_order() {
    let file = read_files(&[
        ("main", "table ip6 t { chain c {\ninclude \"./d/*.nft\"\ninclude \"empty/*\"\n} }"),
        ("d/2.nft", "\nth dport $port"),
        ("d/1.nft", "include \"ports\"\nlog"),
        ("d/ports", "define port = 22"),
        ("d/.hidden.nft", "nonsense"),
        ("d/3.nft/inside", "nonsense"),
    ]);
    let RuleFile { rules, files } = file.unwrap();
    let places = Vec::from_iter(rules.tables[0].chains[0].rules.iter().map(|it| &it.location));
    assert!(places[0].to_string().ends_with("/d/1.nft:2"), "{places:?}");
    assert!(places[1].to_string().ends_with("/d/2.nft:2"), "{places:?}");
    let names = Vec::from_iter(files.iter().map(|path| path.file_name().unwrap()));
    assert_eq!(names, ["main", "1.nft", "ports", "2.nft"]);
}

#[test]
fn an_empty_main_file_is_refused() {
    let error = read_files(&[("main", "\n")]).unwrap_err();
    assert!(error.to_string().contains("main:1: the file is empty"), "{error}");
}

#[test]
fn an_include_cycle_is_refused() {
    let error = read_files(&[("a", "include \"d/b\""), ("d/b", "\ninclude \"../a\"")]).unwrap_err();
    assert!(error.to_string().contains("d/b:2: "), "{error}");
    assert!(error.to_string().contains("includes itself"), "{error}");
}

#[test]
fn a_missing_include_is_not_reported_again_for_its_variables() {
    let text = format!("include \"./ports\"\n{}", in_chain("th dport $port"));
    let error = read_files(&[("main", text)]).unwrap_err();
    assert!(error.to_string().ends_with("ports: there is no such file: check the path"), "{error}");
}

#[test]
fn a_file_saved_on_windows_has_the_same_rules() {
    let text = in_chain("tcp dport 22 \\\n accept # für alle");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [windows.as_bytes(), &utf16] {
        assert_eq!(crate::read(bytes, "rules.nft").unwrap(), read(&text));
    }
}

/// Returns the directory of real rule files, if it exists.
fn samples() -> Option<&'static Path> {
    let path = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/nftables"));
    if !path.exists() {
        use std::io::Write;
        _ = writeln!(std::io::stderr(), "skipped: ../shared/data/nftables is missing");
    }
    path.exists().then_some(path)
}

#[test]
fn real_files_are_read() {
    let Some(samples) = samples() else { return };
    for (name, count) in
        [("home-router-bridges", 18), ("home-router-vlans", 26), ("server", 6), ("ipv4-only", 0)]
    {
        let tables = read_file(&samples.join(format!("{name}.conf"))).unwrap().rules.tables;
        let rules = tables.iter().flat_map(|table| &table.chains).flat_map(|chain| &chain.rules);
        assert_eq!(rules.count(), count, "{name}");
    }
}

#[test]
fn a_real_file_with_dynamic_sets_is_refused_for_ipv6_alone() {
    let Some(samples) = samples() else { return };
    let error = read_file(&samples.join("dynamic-sets.conf")).unwrap_err();
    let errors = Vec::from_iter(error.errors().map(|error| error.to_string()));
    let expected = [":10: cannot include", ":99: a set that rules", ":100: a set that rules"];
    assert_eq!(errors.len(), expected.len(), "{errors:#?}");
    assert!(errors.iter().zip(expected).all(|(error, it)| error.contains(it)), "{errors:#?}");
}
