//! The entry points for the fuzz targets. They are not part of the stable interface.

use sixhop_proto::{Downtime, SavedState, config::StackConfig, route::Route, time::Instant};

use crate::{
    InputError,
    config::{Config, route_file},
    state,
};

/// Reads the routes of a route file, for a node with these interfaces.
pub fn read_routes(file: &[u8], interfaces: &[&str]) -> Result<Vec<Route>, InputError> {
    let interfaces = route_file::InterfaceList::new(interfaces.iter().copied());
    route_file::read(file, "routes", &interfaces).map(|parsed| parsed.routes)
}

/// Returns the part of a configuration that the protocol engine uses.
pub fn engine_settings(config: Config) -> (StackConfig, Vec<Route>) {
    (config.stack, config.routes)
}

/// Reads a state file. Returns its state, the time at which that was saved, and the time from then
/// until the state file `later` was saved.
pub fn read_state(file: &[u8], later: &[u8]) -> Result<(SavedState, Instant, Downtime), String> {
    let parse = |bytes| state::parse(bytes, "state").map_err(|error| error.to_string());
    let ((stamp, state), (now, _)) = (parse(file)?, parse(later)?);
    Ok((state, stamp.node_time(), stamp.until(&now)))
}
