//! The fuzz targets' way in.

use std::{io::Cursor, path::PathBuf, sync::Arc};

use anyhow::Result;
use sixhop::Node;

use crate::protocol::SocketPath;
use crate::server::Server;

/// What `sixhop replay` says of a capture, as text and as JSON.
pub fn replay(capture: Vec<u8>) -> Result<(String, serde_json::Value)> {
    crate::command::replay::both_reports(Box::new(Cursor::new(capture)))
}

/// Answers on a control socket for as long as the process lives.
pub fn serve(node: Arc<Node>, socket: PathBuf) -> Result<()> {
    Box::leak(Box::new(Server::bind(&SocketPath::new(Some(socket)))?)).serve(node)
}
