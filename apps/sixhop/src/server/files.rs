//! The thread that keeps root's access to other users' files.
//!
//! `sudo sixhop run router.toml` in a private home directory must still be able to reload that file
//! and to remove a control socket there, although the threads that request it hold no capabilities.

use std::sync::{Arc, OnceLock};
use std::thread;

use anyhow::{Context, Result};
use sixhop::{Node, report::Reload};
use sixhop_drivers::CapabilityProfile;

use super::Server;

type Task = Box<dyn FnOnce(&Node) + Send>;

static TASKS: OnceLock<crossbeam_channel::Sender<Task>> = OnceLock::new();

/// Starts the thread. Call this before the calling thread drops its own capabilities.
pub fn start(node: Arc<Node>) -> Result<()> {
    let (sender, tasks) = crossbeam_channel::unbounded::<Task>();
    TASKS.get_or_init(|| sender);
    thread::Builder::new().name("sixhop-files".into()).spawn(move || {
        CapabilityProfile::Files.confine_this_thread();
        tasks.into_iter().for_each(|task| task(&node));
    })?;
    Ok(())
}

/// Reads the node's configuration again, and applies it.
pub fn reload() -> Result<Reload> {
    Ok(run_on_thread(Node::reload_file).context("the thread that reads files has failed")??)
}

/// Removes the control socket.
pub fn close(server: Server) {
    run_on_thread(move |_| drop(server));
}

fn run_on_thread<T: Send + 'static>(task: impl FnOnce(&Node) -> T + Send + 'static) -> Option<T> {
    let (outcome, answer) = crossbeam_channel::unbounded();
    TASKS.get()?.send(Box::new(move |node| _ = outcome.send(task(node)))).ok()?;
    answer.recv().ok()
}
