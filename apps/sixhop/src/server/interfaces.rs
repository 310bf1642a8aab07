//! Converts between the names and the ids of interfaces.

use anyhow::Result;
use sixhop_proto::{Stack, config::InterfaceId};

use crate::output::failure::usage_error;

pub fn interface_id(stack: &Stack, name: &str) -> Result<InterfaceId> {
    let found = stack.interfaces().find(|(_, its_name)| *its_name == name);
    found.map(|(id, _)| id).ok_or_else(|| {
        let names = stack.interfaces().map(|(_, name)| name).collect::<Vec<_>>().join(", ");
        usage_error(format!("there is no interface {name:?}: the node has {names}"))
    })
}

/// Also of one that has been removed.
pub fn interface_name(stack: &Stack, id: InterfaceId) -> &str {
    stack.interface_places().nth(id.index()).unwrap_or_default()
}
