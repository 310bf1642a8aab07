//! Collects a file's routes, orders those of each prefix, and joins equal ones into ECMP routes.

use std::{cmp::Reverse, collections::HashMap};

use sixhop_proto::{
    config::Preference,
    route::{DEFAULT_METRIC, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Route, Target},
    time::Lifetime,
    wire::Prefix,
};

use super::{
    caveat::{Caveat, Caveats},
    line,
};

/// One route in 32 bytes. Rows sort by their fields, so the best route of a prefix is its first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    prefix: Prefix,
    metric: u32,
    preference: Reverse<Preference>,
    /// The limit on the file's size keeps it in range.
    line: u32,
    has_metric: bool,
    /// An index into [`Table::actions`].
    action: u32,
}

/// The parts of a route that many routes have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Action {
    target: Target,
    mtu: Option<u16>,
    lifetime: Lifetime,
}

impl Action {
    fn has_only_gateways(&self) -> bool {
        matches!(&self.target, Target::Via(paths) if paths.iter().all(|it| it.gateway.is_some()))
    }
}

/// The routes of one file.
#[derive(Default)]
pub struct Table {
    rows: Vec<Row>,
    /// Each action once, so that routes share their paths.
    actions: Vec<Action>,
    indexes: HashMap<Action, u32>,
}

impl Table {
    pub fn is_full(&self) -> bool {
        self.rows.len() == MAX_ROUTES
    }

    pub fn add(&mut self, line: usize, route: Route) {
        let Route { prefix, target, metric, preference, mtu, lifetime } = route;
        let row = Row {
            prefix,
            metric: metric.unwrap_or(DEFAULT_METRIC),
            preference: Reverse(preference),
            line: line as u32,
            has_metric: metric.is_some(),
            action: self.index_of(Action { target, mtu, lifetime }),
        };
        self.rows.push(row);
    }

    /// Returns the routes, sorted by prefix and then by rank. `fail` gets each error and its line.
    pub fn into_routes(
        mut self,
        caveats: &mut Caveats,
        mut fail: impl FnMut(usize, String),
    ) -> Vec<Route> {
        let mut rows = std::mem::take(&mut self.rows);
        rows.sort_unstable();
        let mut routes = Vec::with_capacity(rows.len());
        for of_prefix in rows.chunk_by(|a, b| a.prefix == b.prefix) {
            let first = routes.len();
            for equals in
                of_prefix.chunk_by(|a, b| (a.metric, a.preference) == (b.metric, b.preference))
            {
                if let [row] = equals
                    && routes.len() - first < MAX_ROUTES_PER_PREFIX
                {
                    routes.push(self.route(row, row.action));
                    continue;
                }
                let room = MAX_ROUTES_PER_PREFIX - (routes.len() - first);
                for joined in self.join(equals, room, caveats) {
                    match self.ecmp(&joined) {
                        Ok(action) => routes.push(self.route(joined[0], action)),
                        Err(problem) => fail(joined[0].line as usize, problem),
                    }
                }
            }
        }
        routes
    }

    /// Divides rows of equal rank into at most `room` routes. As in Linux, routes with gateways
    /// become the paths of one route, and the others stay separate. Routes that expire at different
    /// times stay separate too.
    fn join<'a>(&self, equals: &'a [Row], room: usize, caveats: &mut Caveats) -> Vec<Vec<&'a Row>> {
        let mut routes: Vec<Vec<&Row>> = Vec::new();
        for row in equals {
            let action = &self.actions[row.action as usize];
            let can_join = |first: &Row| {
                let other = &self.actions[first.action as usize];
                first.action == row.action
                    || (action.lifetime == other.lifetime
                        && action.has_only_gateways()
                        && other.has_only_gateways())
            };
            match routes.iter().position(|route| can_join(route[0])) {
                Some(index) => routes[index].push(row),
                None if routes.len() < room => routes.push(vec![row]),
                None => caveats.add(row.line as usize, Caveat::TooManyForPrefix),
            }
        }
        routes
    }

    /// Returns the action that has the paths of all `rows`, and the smallest of their MTUs.
    fn ecmp(&mut self, rows: &[&Row]) -> Result<u32, String> {
        if rows.iter().all(|row| row.action == rows[0].action) {
            return Ok(rows[0].action);
        }
        let actions = || rows.iter().map(|row| &self.actions[row.action as usize]);
        let paths = actions().flat_map(|action| action.target.paths()).collect();
        let joined = Action {
            target: line::with_paths(rows[0].prefix, paths)?,
            mtu: actions().filter_map(|action| action.mtu).min(),
            lifetime: self.actions[rows[0].action as usize].lifetime,
        };
        Ok(self.index_of(joined))
    }

    fn route(&self, row: &Row, action: u32) -> Route {
        let Action { target, mtu, lifetime } = self.actions[action as usize].clone();
        let metric = row.has_metric.then_some(row.metric);
        Route { prefix: row.prefix, target, metric, preference: row.preference.0, mtu, lifetime }
    }

    fn index_of(&mut self, action: Action) -> u32 {
        *self.indexes.entry(action).or_insert_with_key(|action| {
            self.actions.push(action.clone());
            self.actions.len() as u32 - 1
        })
    }
}
