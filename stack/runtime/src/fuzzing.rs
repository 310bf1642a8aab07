//! The entry points for the fuzz targets. They are not part of the stable interface.

use sixhop_proto::{config::StackConfig, route::Route};

use crate::{
    InputError,
    config::{Config, route_file},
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
