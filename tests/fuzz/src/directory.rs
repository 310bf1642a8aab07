//! Reads configurations in a temporary directory, and runs them in the simulator.

use std::{fs, path::PathBuf, sync::LazyLock};

use sixhop::{Config, InputError};
use sixhop_tests::sim::{Net, secs};

use crate::assert_printable;

/// The files that a configuration may name.
const FILES: [(&str, &str); 4] = [
    ("rules", "flush ruleset\n"),
    ("routes", "blackhole fd0d::/32\n"),
    ("secret", "sixteen bytes or more\n"),
    ("keys", "256 000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n"),
];

/// A temporary directory for this process. libFuzzer exits without unwinding, so it is never
/// removed: whoever starts a target must give it a disposable `TMPDIR`.
pub static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap().keep();
    FILES.iter().for_each(|(name, text)| fs::write(directory.join(name), text).unwrap());
    directory
});

/// Reads a configuration and runs it. The stack trusts whatever the reader accepts, so it must not
/// panic.
pub fn check_configuration(text: &str) -> Result<(), InputError> {
    let path = DIRECTORY.join("sixhop.toml");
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
