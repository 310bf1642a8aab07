//! `sixhop demo`: a router between two Linux hosts, in namespaces that end with this process.

mod network;
mod rate;
mod shell;
mod steps;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, process, thread};

use anyhow::{Context, Result};
use rustix::thread::{CapabilitySet, capabilities};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use sixhop_netns::{Need, enter_user_namespace};

use crate::output::Format;
use crate::output::failure::usage_error;

pub fn demo(with_shell: bool, format: Format) -> Result<()> {
    if format == Format::Json {
        return Err(usage_error("the demo has no --json"));
    }
    Need::Program("ip").check()?;
    Need::Program("ping").check()?;
    let may_make_namespaces = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN;
    if !capabilities(None)?.effective.contains(may_make_namespaces) {
        enter_user_namespace()?;
    }
    Need::Tap.check()?;
    let no_xdp = if cfg!(not(feature = "xdp")) {
        Some("This build has no AF_XDP, so both hosts are on TAP.")
    } else {
        Need::Xdp.check().err().map(|_| "AF_XDP needs root, so both hosts are on TAP. Try sudo.")
    };

    let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let directory = tempfile::Builder::new().prefix("sixhop-demo-").tempdir();
    let directory = directory
        .context("cannot create a directory for the demo: set TMPDIR to a writable one")?;
    let in_shell = clean_up_on(signals, directory.path());

    let mut network = steps::run(directory.path(), no_xdp)?;
    if with_shell {
        in_shell.store(true, Ordering::SeqCst);
        shell::run(&network, directory.path())?;
    }
    network.router.stop()?;
    steps::finish(with_shell)
}

/// Removes `directory` when a signal ends the program. Child processes and namespaces end by
/// themselves. While the returned flag is set, Ctrl-C is left to the shell.
fn clean_up_on(mut signals: Signals, directory: &Path) -> Arc<AtomicBool> {
    let in_shell = Arc::new(AtomicBool::new(false));
    let (flag, directory) = (in_shell.clone(), directory.to_owned());
    thread::spawn(move || {
        let is_ours = |signal: &i32| *signal != SIGINT || !flag.load(Ordering::SeqCst);
        if let Some(signal) = signals.forever().find(is_ours) {
            let _ = fs::remove_dir_all(directory);
            let _ = emulate_default_handler(signal);
            process::exit(1);
        }
    });
    in_shell
}
