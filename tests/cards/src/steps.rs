//! Steps from the command line, for looking into a failure.

use anyhow::Result;
use sixhop_netns::{Namespace, PATIENCE, output};

use crate::checks::carries;
use crate::config::Config;
use crate::router::Router;

pub const HELP: &str = "\
Runs this step in place of the checks, and goes on if it fails. Repeatable. A step is one of:
  start               (re)starts sixhop, and waits until it forwards
  start: KEYS         the same, with KEYS in both interfaces
  start-global: KEYS  the same, with KEYS at the top of the file
  stop                stops sixhop
  traffic             sends a sample of sizes, flows and TCP both ways
  lan: COMMAND        runs a shell command on the LAN's host; also `wan:`
  qemu: COMMAND       runs a monitor command, such as `set_link lan off`
  COMMAND             runs a shell command in the guest. The log is /run/router.log";

/// Runs one step, and returns what it printed.
pub fn run(router: &mut Router, step: &str) -> Result<String> {
    let (word, rest) = step.split_once(':').unwrap_or((step, ""));
    let rest = rest.trim();
    let mut restart = |config| router.stop().and_then(|()| router.use_config(&config));
    let done = match word {
        "start" => restart(Config::interface(rest)),
        "start-global" => restart(Config::global(rest)),
        "stop" => router.stop(),
        "traffic" => carries(router, 1500),
        "lan" => return shell(&router.testbed.lan.namespace, rest),
        "wan" => return shell(&router.testbed.wan.namespace, rest),
        "qemu" => return router.testbed.guest.monitor(rest),
        _ => return router.testbed.guest.run(step),
    };
    done.map(|()| String::new())
}

fn shell(host: &Namespace, script: &str) -> Result<String> {
    output(host.command("sh").args(["-c", script]), PATIENCE)?.success()
}
