//! `sixhop run`: starts a node, supervises it, and stops it cleanly.

mod devices;
mod notify;

use std::io::{self, Write};
use std::panic;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_shutdown;
use signal_hook::iterator::Signals;
use sixhop::{Config, Node};
use sixhop_drivers::CapabilityProfile;
use tracing::info;

use self::devices::Devices;
use crate::output::failure::usage_error;
use crate::output::printable;
use crate::protocol::SocketPath;
use crate::server::{Server, files};

#[derive(Debug, Args)]
#[command(
    override_usage = "sixhop run [OPTIONS] CONFIG\n       \
        sixhop run [OPTIONS] [--router] (--tap NAME | --xdp NAME) [--address ADDRESS/LENGTH]... ...",
    after_help = "Example: sixhop run --router --xdp eth1 --address fd00:1::1/64 \
        --tap tap0 --address fd00:2::1/64"
)]
pub struct RunOptions {
    /// The configuration file
    #[arg(conflicts_with_all = ["tap", "xdp", "address", "router"])]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    devices: Devices,
    /// Forward between the interfaces, and advertise their prefixes
    #[arg(long)]
    pub router: bool,
    /// The minimum level to log: off, error, warn, info, debug or trace
    #[arg(long, env = "SIXHOP_LOG", value_name = "LEVEL", default_value = "info")]
    pub log: tracing::level_filters::LevelFilter,
}

pub fn run(options: &RunOptions, socket: &SocketPath) -> Result<()> {
    // While there is nothing to restore, a signal ends the program at once. After that, signals are
    // queued in `signals`.
    let nothing_to_undo = Arc::new(AtomicBool::new(true));
    for signal in [SIGTERM, SIGINT] {
        register_conditional_shutdown(signal, 0, nothing_to_undo.clone())?;
    }
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;

    let config = read_config(options)?;
    let names = config.interface_names().collect::<Vec<_>>().join(", ");
    nothing_to_undo.store(false, Ordering::SeqCst);

    allow_many_descriptors();

    // Bind the socket first, because that keeps a second instance away from the devices.
    let server = Server::bind(socket)?;
    let node = Arc::new(Node::start(config)?);
    let ready = printable(&format!("sixhop is ready on {names} (control socket {socket})"));
    let served = files::start(node.clone()).and_then(|()| {
        // The node's threads keep what they need. Threads created from here on have no
        // capabilities.
        CapabilityProfile::Unprivileged.confine_this_thread();
        server.serve(node.clone())?;
        supervise(&node, signals, ready)
    });
    notify::stopping();
    node.stop();
    files::close(server);
    served?.join().unwrap_or_else(|why| panic::resume_unwind(why))
}

/// Prints `ready` when the node is ready, and handles signals until the node must stop or has
/// failed. After the node has stopped, the returned thread yields its result.
fn supervise(
    node: &Arc<Node>,
    mut signals: Signals,
    ready: String,
) -> Result<JoinHandle<Result<()>>> {
    let signals_handle = signals.handle();
    let watcher = thread::Builder::new().name("watcher".into()).spawn({
        let node = node.clone();
        move || {
            if node.wait_ready().is_ok() {
                notify::ready(&ready);
                // Forwarding continues even if standard output is closed.
                let _ = writeln!(io::stdout(), "{ready}");
            }
            let end = node.wait();
            signals_handle.close();
            Ok(end?)
        }
    })?;

    for signal in &mut signals {
        if signal != SIGHUP {
            info!("stopping");
            break;
        }
        // The outcome is in the log.
        _ = files::reload();
    }
    Ok(watcher)
}

/// Raises the limit on descriptors, so that port forwards cannot starve the control socket.
fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn read_config(options: &RunOptions) -> Result<Config> {
    match &options.config {
        Some(file) => Ok(Config::from_file(file)?),
        None if options.devices.is_empty() => Err(usage_error(
            "nothing to run on: name a configuration file, or a device as in `sixhop run --tap tap0`",
        )),
        None => options.devices.to_config(options.router),
    }
}
