//! Entry points for the fuzz targets.

use std::{io::Cursor, path::PathBuf, sync::Arc};

use anyhow::Result;
use sixhop::Node;

use crate::protocol::SocketPath;
use crate::server::Server;

/// Returns the report of `sixhop replay` for `capture`, as text and as JSON.
pub fn replay(capture: Vec<u8>) -> Result<(String, serde_json::Value)> {
    crate::command::replay::both_reports(Box::new(Cursor::new(capture)))
}

/// Serves a control socket until the process exits.
pub fn serve(node: Arc<Node>, socket: PathBuf) -> Result<()> {
    Box::leak(Box::new(Server::bind(&SocketPath::new(Some(socket)))?)).serve(node)
}
