//! Mirror interfaces, through which routing daemons on the machine use the node's ports.
//!
//! Each mirror is a TUN with a thread of its own. While there is any, one more thread follows the
//! kernel's routes. Workers never wait for either.

mod carrier;
mod follower;
mod replica;
mod table;
mod task;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use carrier::Opened;
use follower::{Follower, Roster};
use sixhop_drivers::kernel::Routes;
use sixhop_proto::{Stack, config::InterfaceId};
use task::Task;

use super::{Node, life::Life};
use crate::{Config, Error, clock::Clock};

/// What the threads of the mirrors share.
struct Surroundings {
    stack: Arc<Stack>,
    life: Arc<Life>,
    clock: Clock,
    roster: Roster,
    changes: AtomicU64,
}

impl Surroundings {
    /// A number that changes whenever an interface has.
    fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }
}

/// A node's mirrors. Dropping this deletes them.
pub(super) struct Mirrors {
    around: Arc<Surroundings>,
    /// By the mirror's name and its interface.
    running: BTreeMap<(String, InterfaceId), Task>,
    /// With the number of the table that it follows.
    follower: Option<(u32, Task)>,
}

/// What a configuration's mirrors need beyond what is running. Dropping it changes nothing.
pub(super) struct Plan {
    /// A mirror that exists already has no device here.
    mirrors: BTreeMap<(String, InterfaceId), Option<Opened>>,
    table: u32,
    follower: Option<Follower>,
}

impl Plan {
    /// The plan for a node that is starting.
    pub fn first(config: &Config, ids: &[InterfaceId]) -> Result<Self, Error> {
        Self::new(config, ids, None)
    }

    fn new(config: &Config, ids: &[InterfaceId], now: Option<&Mirrors>) -> Result<Self, Error> {
        let mut mirrors = BTreeMap::new();
        for (device, &id) in config.devices.iter().zip(ids) {
            let Some(name) = &device.mirror else { continue };
            let exists = now.is_some_and(|now| now.running.keys().any(|(it, _)| it == name));
            mirrors.insert((name.clone(), id), (!exists).then(|| Opened::new(name)).transpose()?);
        }
        let table = config.kernel_table.unwrap_or(Routes::MAIN_TABLE);
        let followed = now.and_then(|now| now.follower.as_ref()).map(|(table, _)| *table);
        let needs_follower = !mirrors.is_empty() && followed != Some(table);
        let follower = needs_follower.then(|| Follower::open(table)).transpose()?;
        Ok(Self { mirrors, table, follower })
    }
}

impl Mirrors {
    /// None yet.
    pub fn new(node: &Node) -> Self {
        let around = Arc::new(Surroundings {
            stack: node.stack.clone(),
            life: node.life.clone(),
            clock: node.clock,
            roster: Roster::default(),
            changes: AtomicU64::new(0),
        });
        Self { around, running: BTreeMap::new(), follower: None }
    }

    /// Makes the new devices of `config`, whose interfaces have or will get `ids`.
    pub fn prepare(&self, config: &Config, ids: &[InterfaceId]) -> Result<Plan, Error> {
        Plan::new(config, ids, Some(self))
    }

    /// Stops the mirrors that `plan` lacks and starts its new ones, whose interfaces must exist.
    /// Each change is added to `changes` in words.
    pub fn apply(&mut self, plan: Plan, changes: &mut Vec<String>) -> Result<(), Error> {
        let Plan { mirrors, table, follower } = plan;
        let removed = self.running.extract_if(.., |key, _| !mirrors.contains_key(key));
        changes.extend(removed.map(|((name, _), _)| format!("mirror {name}: removed")));
        changes
            .extend(follower.as_ref().and(self.follower.as_ref()).map(|_| "kernel_table".into()));
        if mirrors.is_empty() || follower.is_some() {
            self.follower = None;
        }
        if let Some(follower) = follower {
            self.follower = Some((table, follower.start(&self.around)?));
        }
        for (key, opened) in mirrors {
            if !self.running.contains_key(&key) {
                // A name that has moved to another interface has only now become free.
                let opened = opened.map_or_else(|| Opened::new(&key.0), Ok)?;
                let task = opened.start(&self.around, key.1)?;
                changes.push(format!("mirror {}: added", key.0));
                self.running.insert(key, task);
            }
        }
        Ok(())
    }

    /// Has each mirror catch up with its interface.
    pub fn refresh(&self) {
        self.around.changes.fetch_add(1, Ordering::Release);
        self.running.values().for_each(Task::wake);
    }
}
