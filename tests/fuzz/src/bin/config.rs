//! A configuration file. The target `route_file` covers encodings, because both use the same
//! decoder.

#![cfg_attr(fuzzing, no_main)]

use sixhop_fuzz::{check_configuration, words};
use toml::de::{DeTable, DeValue};

sixhop_fuzz::target!(check, seeds, dictionary);

const EVERY_KEY: &str = include_str!("../../../../stack/runtime/src/config/tests/every_key.toml");

fn seeds() -> Vec<Vec<u8>> {
    let memif = "[interface.fast]\ndriver = 'memif'\nsocket = 'socket'\nside = 'client'\nid = 1\n\
        queues = 2\nsecret_file = 'secret'\n";
    let programs = "[interface.lan]\ndriver = 'tap'\n[socks5]\nlisten = '[::1]:1080'\n";
    let host = include_str!("../../../../apps/examples/host.toml");
    let router = include_str!("../../../../apps/examples/router.toml");
    [host, router, memif, programs].map(Vec::from).into_iter().chain([EVERY_KEY.into()]).collect()
}

fn dictionary() -> Vec<Vec<u8>> {
    words(&format!("{EVERY_KEY} [[forward]] [dns] inf nan 1e99 -1 4294967296 \"100y\" 0.000000001"))
}

fn check(input: &[u8]) -> bool {
    // With these characters removed, the product parses exactly the text that is examined here.
    let text = String::from_utf8_lossy(input).replace(['\0', '\r', '\u{feff}'], "") + "\n";
    let leaves = |table: DeTable| table.values().any(|it| may_leave_the_directory(it.get_ref()));
    !DeTable::parse(&text).is_ok_and(|table| leaves(table.into_inner()))
        && check_configuration(&text).is_ok()
}

/// Returns whether `value` could name a file outside the temporary directory, which the fuzzer must
/// not open.
fn may_leave_the_directory(value: &DeValue) -> bool {
    match value {
        DeValue::String(text) => text.starts_with('/') || text.contains(".."),
        DeValue::Array(items) => items.iter().any(|it| may_leave_the_directory(it.get_ref())),
        DeValue::Table(table) => table.values().any(|it| may_leave_the_directory(it.get_ref())),
        _ => false,
    }
}
