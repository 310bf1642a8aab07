//! `sixhop run`: a node's life, from its configuration to a clean stop.

mod devices;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_shutdown;
use signal_hook::iterator::Signals;
use sixhop::{Config, Node};
use tracing::info;

pub use devices::Devices;

use crate::arguments::RunOptions;
use crate::control::{Server, SocketPath};
use crate::failure::wrong_call;
use crate::show::printable;

pub fn run(options: &RunOptions, socket: &SocketPath) -> Result<()> {
    // A signal ends the program at once while there is nothing to put back. After that it waits
    // its turn in `signals`.
    let nothing_to_undo = Arc::new(AtomicBool::new(true));
    for signal in [SIGTERM, SIGINT] {
        register_conditional_shutdown(signal, 0, nothing_to_undo.clone())?;
    }
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    tracing_subscriber::fmt()
        .with_max_level(options.log)
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();

    let config = read_config(options)?;
    let names = config.interface_names().collect::<Vec<_>>().join(", ");
    nothing_to_undo.store(false, Ordering::SeqCst);

    allow_many_descriptors();

    // The socket comes first: it is what keeps a second instance away from the devices.
    let server = Server::bind(socket)?;
    let node = Arc::new(Node::start(config)?);
    server.serve(node.clone())?;

    let signals_handle = signals.handle();
    let watcher = thread::Builder::new().name("watcher".into()).spawn({
        let node = node.clone();
        let ready = printable(&format!("sixhop is ready on {names} (control socket {socket})"));
        move || {
            if node.wait_ready().is_ok() {
                // Forwarding goes on even if nobody reads this.
                let _ = writeln!(io::stdout(), "{ready}");
            }
            let end = node.wait();
            signals_handle.close();
            end
        }
    })?;

    for signal in &mut signals {
        if signal != SIGHUP {
            info!("stopping");
            break;
        }
        // The outcome is in the log.
        _ = node.reload_file();
    }
    node.stop();
    Ok(watcher.join().unwrap_or_else(|why| panic::resume_unwind(why))?)
}

/// Forwarded connections must not use up the descriptors that the control socket needs.
fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn read_config(options: &RunOptions) -> Result<Config> {
    match &options.config {
        Some(file) => Ok(Config::from_file(file)?),
        None if options.devices.is_empty() => Err(wrong_call(
            "nothing to run on: name a configuration file, or a device as in `sixhop run --tap tap0`",
        )),
        None => options.devices.to_config(options.router),
    }
}
