//! The file readers number interfaces by their position in a list of names. After a reload, those
//! numbers may differ from the interfaces' ids in the stack.

use std::{collections::HashMap, sync::Arc};

use sixhop_proto::{
    config::InterfaceId,
    route::{Path, Route, Target},
};

/// Replaces each position in `routes` with the id at that position in `ids`.
pub(super) fn map_interface_ids(routes: &mut [Route], ids: &[InterfaceId]) {
    if ids.iter().enumerate().all(|(place, id)| id.index() == place) {
        return;
    }
    let mut shared = HashMap::<Arc<[Path]>, Arc<[Path]>>::new();
    let path = |path: &Path| Path { interface: ids[path.interface.index()], ..*path };
    for route in routes {
        match &mut route.target {
            Target::OnLink(interface) => *interface = ids[interface.index()],
            Target::Via(paths) => {
                let mapped = || paths.iter().map(path).collect();
                *paths = shared.entry(paths.clone()).or_insert_with(mapped).clone();
            }
            _ => {}
        }
    }
}
