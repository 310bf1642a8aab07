//! The real `sixhop` program, with the Linux kernel as its peer, in private namespaces.

mod accounting;
mod branch;
mod embedded;
mod lan;
mod network;
mod node;
mod ping;
pub mod privileges;
mod provider;
mod udp_flood;
mod user;

pub use accounting::{AccountingCheck, check_accounting};
pub use branch::Branch;
pub use embedded::Embedded;
pub use lan::{Lan, wait_for_no_output, wait_for_output, wait_for_ping};
pub use network::{Host, Link, Network, Setup};
pub use node::{Node, Site, example, program};
pub use ping::{SteadyPing, ping};
pub use provider::Provider;
pub use udp_flood::UdpFlood;
pub use user::OrdinaryUser;

use sixhop_netns::Output;

/// Returns the path of a file in `apps/examples`.
pub fn sample(name: &str) -> String {
    format!("{}/../apps/examples/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Asserts that a program exited with `status`, and that its standard error contains all of
/// `words`.
#[track_caller]
pub fn assert_fails(output: &Output, status: i32, words: &[&str]) {
    assert_eq!(output.status.code(), Some(status), "{output}");
    assert_has(&output.stderr, words);
}

/// Asserts that `text` contains all of `words`. Any run of white space counts as one space.
#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for word in words {
        assert!(squeezed.contains(word), "`{word}` is not in:\n{text}");
    }
}
