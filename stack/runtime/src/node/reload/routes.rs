//! The routes' part of a reload.

use sixhop_proto::route::Route;

use crate::{Prefix, base::Error, handle::Handle, node::manager::Manager, report::Reload};

impl Manager {
    /// New routes go in before old ones go out, so that no packet falls between the two.
    pub(super) fn set_routes(
        &self,
        old: &[Prefix],
        changed: Vec<Route>,
        report: &mut Reload,
    ) -> Result<(), Error> {
        let (Handle { stack, clock, .. }, set) = (&self.node.handle, changed.len());
        let added = stack.add_routes(clock.now(), changed).map_err(Error::table);
        let dropped = old.iter().filter(|it| self.applied.prefixes.binary_search(it).is_err());
        let removed = dropped.filter(|&&prefix| stack.remove_route(clock.now(), prefix).is_ok());
        report.tally("routes", set, removed.count());
        added
    }
}

pub(super) fn last_of_each_prefix(mut routes: Vec<Route>) -> Vec<Route> {
    routes.reverse();
    routes.sort_by_key(|route| route.prefix);
    routes.dedup_by_key(|route| route.prefix);
    routes
}
