//! Running `scapy_peer.py`.

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, output};

pub const SCAPY: Need = Need::Python(&["scapy", "cryptography"]);

/// Runs one of the script's jobs, which must succeed, and returns its output.
pub fn scapy(namespace: &Namespace, arguments: &[&str]) -> Result<String> {
    let mut python = namespace.command(sixhop_netns::SYSTEM_PYTHON);
    python.args(["-c", include_str!("scapy_peer.py")]).args(arguments);
    output(&mut python, PATIENCE * 2)?.success()
}
