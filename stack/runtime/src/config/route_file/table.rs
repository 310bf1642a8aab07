//! Gathers a file's routes, and chooses between those for one prefix as Linux does.

use std::collections::HashMap;

use sixhop_proto::{
    route::{MAX_ROUTES, Route, Target},
    wire::Prefix,
};

use super::line::{self, Draft, Rank};

/// Sorts by its fields in order, so the route that wins comes first among those for its prefix.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    prefix: Prefix,
    rank: Rank,
    /// The limit on the file's size keeps it in range.
    line: u32,
    target: u32,
}

#[derive(Default)]
pub struct Table {
    rows: Vec<Row>,
    /// Each target once, so that routes share its paths.
    targets: Vec<Target>,
    places: HashMap<Target, u32>,
}

impl Table {
    pub fn add(&mut self, line: usize, draft: Draft) -> Result<(), String> {
        let (prefix, rank) = (draft.prefix, draft.rank());
        let Some(target) = draft.into_target()? else { return Ok(()) };
        if self.rows.len() == MAX_ROUTES {
            return Err(format!("there are more than {MAX_ROUTES} routes: leave some out"));
        }
        let target = self.place_of(target);
        self.rows.push(Row { prefix, rank, line: line as u32, target });
        Ok(())
    }

    /// The route for each prefix, or a line's number and what is wrong with it.
    pub fn into_routes(mut self) -> Result<Vec<Route>, (usize, String)> {
        let mut rows = std::mem::take(&mut self.rows);
        rows.sort_unstable();
        let mut routes = Vec::with_capacity(rows.len());
        for rivals in rows.chunk_by(|a, b| a.prefix == b.prefix) {
            let target = self.choose(rivals).map_err(|error| (rivals[0].line as usize, error))?;
            let target = self.targets[target as usize].clone();
            routes.push(Route { prefix: rivals[0].prefix, target });
        }
        Ok(routes)
    }

    /// The first route wins. If it has a gateway, those of the same rank join it as equal-cost paths.
    fn choose(&mut self, rivals: &[Row]) -> Result<u32, String> {
        let best = &rivals[0];
        let paths_of = |row: &Row| match &self.targets[row.target as usize] {
            Target::Via(paths) => &paths[..],
            _ => &[],
        };
        if rivals.len() == 1 || paths_of(best).is_empty() {
            return Ok(best.target);
        }
        let equals = rivals.iter().take_while(|row| row.rank == best.rank);
        let target = line::via(best.prefix, equals.flat_map(paths_of).copied().collect())?;
        Ok(self.place_of(target))
    }

    fn place_of(&mut self, target: Target) -> u32 {
        *self.places.entry(target).or_insert_with_key(|target| {
            self.targets.push(target.clone());
            self.targets.len() as u32 - 1
        })
    }
}
