//! Each limit admits what is just below it, and refuses what is beyond it.

use super::{assert_refused, files::read_files, in_chain, read, table_with};
use crate::limits::*;

#[test]
fn nesting_is_limited() {
    let nested = |open: &str, close: &str, depth| {
        in_chain(&format!("th dport {}1{}", open.repeat(depth), close.repeat(depth)))
    };
    read(&nested("{", "}", NESTING - 2));
    assert_refused(&nested("{", "}", NESTING - 1), 3, "nested over 32");
    read(&nested("(", ")", NESTING));
    assert_refused(&nested("(", ")", 100_000), 3, "nested over 32");
}

#[test]
fn nesting_through_variables_is_limited() {
    let text = format!("define a = 1; {}", "redefine a = { $a };".repeat(10_000));
    assert_refused(&text, 1, "nests braces over 32");
}

#[test]
fn variables_that_multiply_are_refused() {
    let text = format!("define a = 1; {}", "redefine a = { $a, $a, $a, $a };".repeat(30));
    assert_refused(&text, 1, "over 5 million words");
}

#[test]
fn words_are_limited() {
    let rule = |length| in_chain(&format!("log prefix \"{}\"", "x".repeat(length)));
    read(&rule(WORD_BYTES));
    assert_refused(&rule(WORD_BYTES + 1), 3, "longer than 1024 bytes");
    assert_refused(&in_chain(&"a".repeat(WORD_BYTES + 1)), 3, "longer than 1024 bytes");
}

#[test]
fn concatenations_are_limited() {
    let rule = |count| {
        let [key, value] = ["th dport", "1"].map(|part| vec![part; count].join(" . "));
        in_chain(&format!("{key} {{ {value} }}"))
    };
    read(&rule(CONCATENATED_FIELDS));
    assert_refused(&rule(CONCATENATED_FIELDS + 1), 3, "over 16 fields");
}

#[test]
fn the_depth_of_includes_is_limited() {
    let chain = |depth: usize| {
        let including = (0..depth).map(|it| (it.to_string(), format!("include \"{}\"", it + 1)));
        read_files(&Vec::from_iter(including.chain([(depth.to_string(), String::new())])))
    };
    assert_eq!(chain(INCLUDE_DEPTH).unwrap().files.len(), INCLUDE_DEPTH + 1);
    assert!(chain(INCLUDE_DEPTH + 1).unwrap_err().to_string().contains("nested over 16"));
}

#[test]
fn the_number_of_includes_is_limited() {
    let repeated = |count| read_files(&[("a", &*"include \"b\"\n".repeat(count)), ("b", "")]);
    repeated(INCLUDED_FILES).unwrap();
    assert!(repeated(INCLUDED_FILES + 1).unwrap_err().to_string().contains("over 4096 files"));
}

#[test]
fn the_text_of_all_files_is_limited() {
    let mebibyte = format!("#{}\n", "x".repeat((1 << 20) - 2));
    let error = read_files(&[("a", &"include \"b\"\n".repeat(64)), ("b", &mebibyte)]).unwrap_err();
    assert!(error.to_string().contains("a:64: "), "{error}");
    assert!(error.to_string().contains("larger than 64 MiB"), "{error}");
}

#[test]
fn a_large_set_is_read_whole() {
    let prefixes = (0..100_000).map(|it| format!("2001:{:x}:{:x}::/48,\n", it >> 8, it & 255));
    let table = table_with(&format!("ip6 saddr {{ {} }} drop", String::from_iter(prefixes)));
    assert_eq!(table.sets[0].elements.len(), 100_000);
    assert!(table.chains[1].rules[0].text.ends_with("... } drop"));
}
