//! Configurations, read in a folder of their own and then run in the simulator.

use std::{fs, path::PathBuf, sync::LazyLock};

use sixhop::{Config, InputError};
use sixhop_tests::sim::{Net, secs};

use crate::assert_printable;

/// The files that a configuration may name.
const FILES: [(&str, &str); 3] = [
    ("routes", "blackhole fd0d::/32\n"),
    ("secret", "sixteen bytes or more\n"),
    ("keys", "256 000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n"),
];

/// A folder of this process's own. libFuzzer ends without unwinding, so nothing could remove it:
/// whoever starts a target gives it a `TMPDIR` to throw away.
pub static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap().keep();
    FILES.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
    folder
});

/// Reads a configuration. The engine trusts what the reader lets through, so it must run with it.
pub fn check_configuration(text: &str) -> Result<(), InputError> {
    let path = FOLDER.join("sixhop.toml");
    fs::write(&path, text).unwrap();
    let config =
        Config::from_file(path).inspect_err(|error| assert_printable(&error.to_string()))?;
    let (stack, routes) = sixhop::fuzzing::engine_settings(config);
    let mut net = Net::new(1);
    let links = Vec::from_iter(stack.interfaces.iter().map(|_| net.link()));
    let node = net.add(stack, &links);
    net.stack(node).add_routes(net.now(), routes).unwrap();
    net.run(secs(20));
    Ok(())
}
