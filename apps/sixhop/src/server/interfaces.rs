//! Converts between the names and the ids of interfaces.

use anyhow::Result;
use sixhop_proto::{Stack, config::InterfaceId};

use crate::output::failure::usage_error;

pub fn interface_id(stack: &Stack, name: &str) -> Result<InterfaceId> {
    stack.interface_id(name).ok_or_else(|| {
        let names = stack.interfaces().map(|(_, name)| name).collect::<Vec<_>>().join(", ");
        usage_error(format!("there is no interface {name:?}: the node has {names}"))
    })
}

/// Also of one that has been removed.
pub fn interface_name(stack: &Stack, id: InterfaceId) -> String {
    stack.interface_name(id)
}
