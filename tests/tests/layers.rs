//! The directories of each crate are layers that import one way.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// Each crate's source directory, with its top-level modules from the lowest layer to the highest.
/// A module may import only from those before it.
#[rustfmt::skip]
const CRATES: &[(&str, &[&str])] = &[
    ("drivers/src", &[
        "base", "buffer", "port", "device", "netlink", "bpf", "memory", "memif", "tap", "xdp",
        "kernel", "ipv4", "driver",
    ]),
    ("stack/conntrack/src", &["base", "packet", "protocol", "table", "tracker"]),
    ("stack/fib/src", &["base", "lookup", "update", "fib"]),
    ("stack/filter/src", &["model", "packet", "lookup", "program", "evaluate", "filter", "check"]),
    ("stack/proto/src", &[
        "base", "wire", "config", "report", "counters", "metadata", "trace", "link", "address",
        "mld", "nd", "dhcp", "interface", "route", "ip", "transport", "pipeline", "stack",
    ]),
    ("stack/nft/src", &["limits", "syntax", "script", "lower"]),
    ("stack/dhcp/src", &["wire", "base", "stateful", "stateless", "client"]),
    ("stack/tcp/src", &["base", "congestion", "receiver", "sender", "connection"]),
    ("stack/runtime/src", &[
        "base", "config", "handle", "state", "report", "worker", "device", "kernel", "socket", "dns",
        "service", "node", "tokio", "fuzzing",
    ]),
    ("apps/sixhop/src", &["output", "protocol", "client", "server", "command", "cli", "fuzzing"]),
    ("bench/src", &["measure", "traffic", "results", "tester", "testbed", "subject", "case"]),
    ("tests/cards/src", &[
        "catalog", "guest", "network", "config", "testbed", "router", "checks", "steps", "table",
        "runner",
    ]),
];

#[test]
fn every_module_imports_only_from_lower_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let faults: Vec<_> =
        CRATES.iter().flat_map(|(source, layers)| faults(&root.join(source), layers)).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn an_import_from_a_higher_layer_is_found_in_each_form() {
    let directory = tempfile::tempdir().unwrap();
    let write = |file: &str, text: &str| {
        let path = directory.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    };
    write("lib.rs", "pub use high::{Exported, inner::Other as Renamed};");
    write("high.rs", "use crate::low::Thing;");
    for (code, count) in [
        ("// crate::high\nuse super::sibling;", 0),
        ("use crate::{low::A, high::{B, C}};", 1),
        ("fn f() { crate::high::g() }", 1),
        ("use super::super::high;", 1),
        ("use crate::Exported;", 1),
        ("use crate::Renamed;", 1),
    ] {
        write("low/file.rs", code);
        assert_eq!(faults(directory.path(), &["low", "high"]).len(), count, "{code}");
    }
}

/// Returns the imports in `source` that go against the order of `layers`, and the modules that
/// `layers` does not agree with.
fn faults(source: &Path, layers: &[&str]) -> Vec<String> {
    let crate_root: String = ["lib.rs", "main.rs"]
        .iter()
        .filter_map(|it| fs::read_to_string(source.join(it)).ok())
        .collect();
    let layer_of = |name: &str| {
        let re_exports = |layer: &&str| re_exported_names(&crate_root, layer).contains(name);
        layers.iter().position(|it| *it == name).or_else(|| layers.iter().position(re_exports))
    };
    let (mut faults, mut unseen) = (Vec::new(), BTreeSet::from_iter(layers.iter().copied()));
    for file in rust_files(source) {
        let relative = file.strip_prefix(source).unwrap().with_extension("");
        let module: Vec<_> =
            relative.iter().map(|it| it.to_str().unwrap()).filter(|it| *it != "mod").collect();
        if ["lib", "main", "bin"].contains(&module[0]) || module.contains(&"tests") {
            continue;
        }
        let Some(own) = layers.iter().position(|it| *it == module[0]) else {
            faults.push(format!("{}: add its module to the list of layers", file.display()));
            continue;
        };
        unseen.remove(layers[own]);
        for name in names_from_root(&fs::read_to_string(&file).unwrap(), module.len()) {
            if layer_of(&name).is_some_and(|layer| layer > own) {
                faults.push(format!("{} imports {name} from a higher layer", file.display()));
            }
        }
    }
    faults.extend(unseen.iter().map(|it| format!("{} has no module {it}", source.display())));
    faults
}

fn rust_files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|it| it == "rs")).collect()
}

/// Returns the names in the crate root's `use` statements that start with `layer`.
fn re_exported_names<'a>(crate_root: &'a str, layer: &str) -> BTreeSet<&'a str> {
    let start = format!("use {layer}::");
    let statements =
        crate_root.match_indices(&start).map(|(at, _)| &crate_root[at + start.len()..]);
    let statements = statements.filter_map(|rest| rest.split(';').next());
    statements.flat_map(|it| it.split(|c| !is_in_name(c))).collect()
}

/// Returns the items of the crate root that a file names, whose module is `depth` levels below the
/// root. Comments and the file's unit tests are left out.
fn names_from_root(file: &str, depth: usize) -> BTreeSet<String> {
    let product = file.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = product.lines().filter_map(|line| line.split("//").next()).collect();
    let to_root = "super::".repeat(depth);
    let paths = ["crate::", &to_root].map(|root| code.split(root).skip(1).collect::<Vec<_>>());
    paths.into_iter().flatten().flat_map(first_segments).collect()
}

/// Returns the first segment of the path at the start of `text`, or of each path in its braces.
fn first_segments(text: &str) -> Vec<String> {
    let name_at =
        |at: usize| text[at..].trim_start().chars().take_while(|c| is_in_name(*c)).collect();
    if !text.starts_with('{') {
        return vec![name_at(0)];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, character) in text.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        match (depth, character) {
            (0, _) => break,
            (1, '{' | ',') => names.push(name_at(at + 1)),
            _ => {}
        }
    }
    names
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}
