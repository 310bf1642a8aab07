//! The changes in each round of a soak test, and the next hops that are correct during them.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sixhop::{Config, Error, Node};
use sixhop_proto::wire::{Mac, Prefix};

use crate::tester::{Check, NextHops, covers};
use crate::traffic::neighbors::{self, ROUTER_ADDRESS, mac_of};
use crate::traffic::table::Table;
use crate::traffic::{
    DESTINATIONS, GATEWAYS, ROUTER_IN_MAC, ROUTER_OUT_MAC, Sizes, Traffic, gateway,
};

/// The number of route changes in each round, and in each reload.
const ROUTE_CHANGES: usize = 500;
const ROUNDS_TO_A_RELOAD: u64 = 8;
const ROUNDS_TO_A_FLUSH: u64 = 100;
/// The number of on-link destinations, and how many of them are replaced in each round. The
/// replaced ones soon fill the Neighbor Cache and are then evicted.
const NEIGHBORS: usize = 2048;
const NEW_NEIGHBORS: usize = 128;
/// The number of different names for the interface that reloads add and remove.
const SPARE_NAMES: u64 = 3;

/// Returns whether the frame at `index` is sent to an on-link neighbor rather than a gateway.
pub fn is_on_link(index: usize) -> bool {
    index.is_multiple_of(4)
}

/// Returns whether the route at this index is changed by library calls rather than by reloads. The
/// default route, at index 0, never changes.
fn is_changed_by_api(route: usize) -> bool {
    route % 4 == 1
}

pub enum Change {
    /// Sets the route at this index to its planned state.
    Route(usize),
    RemoveNeighbor(Ipv6Addr),
    FlushNeighbors,
    Reload,
}

/// The traffic and the changes of one round.
pub struct Round {
    pub traffic: Traffic,
    /// The check for the frames that are sent to gateways.
    pub check: Check,
    pub changes: Vec<Change>,
}

#[derive(Default)]
pub struct Totals {
    routes: u64,
    neighbors: usize,
    pub reloads: u64,
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { routes, neighbors, reloads } = self;
        write!(f, "{routes} route changes, {neighbors} new neighbors, {reloads} reloads")
    }
}

/// Plans and applies the changes of a soak test.
pub struct Churn {
    directory: PathBuf,
    random: StdRng,
    prefixes: Vec<Prefix>,
    /// The number of each prefix's gateway, or `None` if the prefix is withdrawn.
    gateways: Vec<Option<usize>>,
    destinations: Vec<Ipv6Addr>,
    /// For each destination, the indices of the prefixes that cover it, longest first.
    matches: Vec<Vec<usize>>,
    rounds: u64,
    pub totals: Totals,
}

impl Churn {
    pub fn new(directory: &Path, routes: usize, seed: u64) -> Self {
        let mut table = Table::generate();
        table.prefixes.truncate(routes - 1);
        let destinations = table.destinations(DESTINATIONS);
        let prefixes = [&[Prefix::DEFAULT], &table.prefixes[..]].concat();
        let lengths = prefixes.iter().map(|prefix| prefix.length()).collect();
        let indices =
            |&to| covers(to, &lengths).flat_map(|it| prefixes.binary_search(&it)).collect();
        Self {
            directory: directory.into(),
            random: StdRng::seed_from_u64(seed),
            gateways: (0..routes)
                .map(|it| (!is_changed_by_api(it)).then_some(it % GATEWAYS))
                .collect(),
            matches: destinations.iter().map(indices).collect(),
            prefixes,
            destinations,
            rounds: 0,
            totals: Totals::default(),
        }
    }

    pub fn plan(&mut self) -> Round {
        self.rounds += 1;
        let before = self.gateways.clone();
        let mut changes: Vec<_> = self.change_routes(1).into_iter().map(Change::Route).collect();
        let neighbors = self.renew_neighbors();
        let routers = [gateway(self.random.random_range(..GATEWAYS)), neighbors[0]];
        changes.extend(routers.map(Change::RemoveNeighbor));
        if self.rounds.is_multiple_of(ROUNDS_TO_A_FLUSH) {
            changes.push(Change::FlushNeighbors);
        }
        if self.rounds % ROUNDS_TO_A_RELOAD == 2 {
            self.change_routes(2);
            changes.insert(changes.len() / 2, Change::Reload);
        }
        let allowed = self.matches.iter().map(|it| allowed_gateways(it, [&before, &self.gateways]));
        let check = Check::routed(NextHops::Gateways(allowed.collect()));
        Round { traffic: Traffic::to(&self.destinations, Sizes::Mixed), check, changes }
    }

    /// Adds, moves or withdraws some of the routes whose index is `class` modulo 4.
    fn change_routes(&mut self, class: usize) -> BTreeSet<usize> {
        let pick = |_| 4 * self.random.random_range(..self.prefixes.len() / 4) + class;
        let indices: BTreeSet<_> = (0..ROUTE_CHANGES).map(pick).collect();
        for &index in &indices {
            let step = self.random.random_range(1..GATEWAYS);
            self.gateways[index] = match self.gateways[index] {
                Some(_) if self.random.random_bool(0.5) => None,
                old => Some((old.unwrap_or(0) + step) % GATEWAYS),
            };
        }
        self.totals.routes += indices.len() as u64;
        indices
    }

    fn renew_neighbors(&mut self) -> Vec<Ipv6Addr> {
        let first = self.totals.neighbors;
        let neighbors: Vec<_> = (first..first + NEIGHBORS).map(neighbors::neighbor).collect();
        let indices = (0..DESTINATIONS).filter(|index| is_on_link(*index));
        indices.zip(neighbors.iter().cycle()).for_each(|(at, it)| self.destinations[at] = *it);
        self.totals.neighbors += NEW_NEIGHBORS;
        neighbors
    }

    /// Applies the changes, spread over most of a round.
    pub fn apply(&mut self, node: &Node, changes: &[Change]) -> Result<()> {
        for burst in changes.chunks(4) {
            burst.iter().try_for_each(|change| self.make(node, change))?;
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn make(&mut self, node: &Node, change: &Change) -> Result<()> {
        match *change {
            Change::Route(index) => match self.line(index) {
                Some(line) => node.add_route(&line)?,
                None => node.remove_route(self.prefixes[index])?,
            },
            Change::RemoveNeighbor(address) => match node.remove_neighbor("out", address) {
                Err(Error::NotFound(_)) => {}
                other => other?,
            },
            Change::FlushNeighbors => _ = node.flush_neighbors(None)?,
            Change::Reload => {
                self.totals.reloads += 1;
                let report = node.reload(Config::from_file(self.write_files()?)?)?;
                ensure!(
                    report.needs_restart.is_empty() && !report.changes.is_empty(),
                    "{report:?}"
                );
            }
        }
        Ok(())
    }

    fn line(&self, index: usize) -> Option<String> {
        Some(format!("{} via {} dev out", self.prefixes[index], gateway(self.gateways[index]?)))
    }

    /// Writes the configuration and the route file, and returns the configuration's path. Each
    /// reload changes an address, a static neighbor and the advertisements, and adds or removes an
    /// interface.
    pub fn write_files(&self) -> Result<PathBuf> {
        let in_the_file = (0..self.prefixes.len()).filter(|index| !is_changed_by_api(*index));
        let lines: Vec<_> = in_the_file.filter_map(|index| self.line(index)).collect();
        fs::write(self.directory.join("routes"), lines.join("\n"))?;

        let (turn, [inward, outward]) =
            (self.totals.reloads, [ROUTER_IN_MAC, ROUTER_OUT_MAC].map(Mac));
        let (subnet, fixed) = (turn % 1000, gateway(turn as usize));
        let mut text = format!(
            "role = 'router'\nroute_files = ['routes']\nlimits.neighbors = {}\n\
             [interface.in]\ndriver = 'memif'\nsocket = 'memif'\nmac = '{inward}'\nnd.dad_transmits = 0\n\
             [interface.out]\ndriver = 'memif'\nsocket = 'memif'\nid = 1\nmac = '{outward}'\n\
             addresses = ['{ROUTER_ADDRESS}', 'fdff:2:{subnet}::1/64']\nadvertise.hop_limit = {}\n\
             nd = {{ dad_transmits = 0, base_reachable_time = '1s', delay_first_probe = '200ms' }}\n\
             [[neighbor]]\ninterface = 'out'\naddress = '{fixed}'\nmac = '{}'\n",
            3 * NEIGHBORS,
            64 + turn % 2,
            Mac(mac_of(fixed)),
        );
        if turn % 2 == 1 {
            let number = turn / 2 % SPARE_NAMES;
            writeln!(text, "[interface.spare{number}]\ndriver = 'memif'\nsocket = 'spare'")?;
        }
        fs::write(self.directory.join("sixhop.toml"), text)?;
        Ok(self.directory.join("sixhop.toml"))
    }
}

/// Returns a bitmap of the gateways that the longest of `matches` can have while the table changes
/// from one of `states` to the other, one route at a time.
fn allowed_gateways(matches: &[usize], states: [&[Option<usize>]; 2]) -> u64 {
    let mut allowed = 0;
    for &index in matches {
        let gateways = states.map(|state| state[index]);
        allowed |= gateways.iter().flatten().fold(0, |bits, number| bits | 1 << number);
        if !gateways.contains(&None) {
            break;
        }
    }
    allowed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shorter_prefix_is_allowed_only_while_the_longer_one_comes_or_goes() {
        let allowed =
            |before, after| allowed_gateways(&[1, 0], [&[Some(0), before], &[Some(0), after]]);
        assert_eq!([allowed(Some(1), Some(1)), allowed(Some(1), Some(2))], [0b010, 0b110]);
        assert_eq!([allowed(None, Some(2)), allowed(None, None)], [0b101, 0b001]);
    }
}
