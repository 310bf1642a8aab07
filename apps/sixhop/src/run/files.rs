//! The thread that keeps root's access to other users' files.
//!
//! `sudo sixhop run router.toml` in a private home folder must still be able to reload that file,
//! and to remove a control socket there, though the threads that ask for it hold no capability.

use std::sync::{Arc, OnceLock, mpsc};
use std::thread;

use anyhow::{Context, Result};
use sixhop::{Node, report::Reload};
use sixhop_drivers::CapabilityProfile;

use crate::control::Server;

type Errand = Box<dyn FnOnce(&Node) + Send>;

static ERRANDS: OnceLock<mpsc::Sender<Errand>> = OnceLock::new();

/// Starts the thread. Call it before the caller gives up its own capabilities.
pub fn start(node: Arc<Node>) -> Result<()> {
    let (sender, errands) = mpsc::channel::<Errand>();
    ERRANDS.get_or_init(|| sender);
    thread::Builder::new().name("sixhop-files".into()).spawn(move || {
        CapabilityProfile::Files.confine_this_thread();
        errands.into_iter().for_each(|errand| errand(&node));
    })?;
    Ok(())
}

/// Reads the node's configuration again, and applies it.
pub fn reload() -> Result<Reload> {
    Ok(ask(Node::reload_file).context("the thread that reads files has failed")??)
}

/// Removes the control socket.
pub fn close(server: Server) {
    ask(move |_| drop(server));
}

fn ask<T: Send + 'static>(errand: impl FnOnce(&Node) -> T + Send + 'static) -> Option<T> {
    let (outcome, answer) = mpsc::channel();
    ERRANDS.get()?.send(Box::new(move |node| _ = outcome.send(errand(node)))).ok()?;
    answer.recv().ok()
}
