//! Checks, before a reload changes anything, that every table has room for the new configuration
//! beside the entries that commands have added.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::Ipv6Addr,
};

use sixhop_proto::config::{InterfaceId, MAX_LIST};

use crate::{
    base::Error,
    config::Config,
    handle::Handle,
    report::{AddressOrigin, NeighborState},
};

/// The neighbors of both configurations must have the engine's interface ids, and `new` must have
/// the limits that are in force.
pub(super) fn check(handle: &Handle, old: &Config, new: &Config) -> Result<(), Error> {
    check_neighbors(handle, old, new)?;
    check_addresses(handle, old, new)
}

fn check_neighbors(handle: &Handle, old: &Config, new: &Config) -> Result<(), Error> {
    let (limit, now) = (new.stack.limits.neighbors, handle.clock.now());
    let dropped: BTreeSet<_> = old.neighbors.iter().map(|it| (it.interface, it.address)).collect();
    let mut wanted = BTreeMap::<InterfaceId, BTreeSet<Ipv6Addr>>::new();
    for neighbor in &new.neighbors {
        wanted.entry(neighbor.interface).or_default().insert(neighbor.address);
    }
    for (id, mut addresses) in wanted {
        if addresses.len() > limit {
            let problem = format!("an interface holds {limit} neighbors until sixhop is restarted");
            return Err(Error::Refused(problem));
        }
        let present = handle.stack.neighbors(now, id).into_iter();
        let fixed = present.filter(|it| it.state == NeighborState::Static).map(|it| it.address);
        addresses.extend(fixed.filter(|address| !dropped.contains(&(id, *address))));
        if addresses.len() > limit {
            let name = handle.stack.interface_name(id);
            let fix = "delete some, or raise limits.neighbors and restart sixhop";
            return Err(no_room(&name, addresses.len(), "static neighbors", limit, fix));
        }
    }
    Ok(())
}

fn check_addresses(handle: &Handle, old: &Config, new: &Config) -> Result<(), Error> {
    let mut after = HashMap::<String, BTreeSet<Ipv6Addr>>::new();
    for present in handle.stack.addresses(handle.clock.now()) {
        if present.origin == AddressOrigin::Static {
            after.entry(present.interface).or_default().insert(present.address);
        }
    }
    for interface in &old.stack.interfaces {
        let addresses = after.entry(interface.name.clone()).or_default();
        interface.addresses.iter().for_each(|it| _ = addresses.remove(&it.address()));
    }
    for interface in new.stack.interfaces.iter() {
        let is_present = handle.stack.interface_id(&interface.name).is_some();
        let mut addresses =
            after.remove(&interface.name).filter(|_| is_present).unwrap_or_default();
        addresses.extend(interface.addresses.iter().map(|it| it.address()));
        if addresses.len() > MAX_LIST {
            let count = addresses.len();
            return Err(no_room(&interface.name, count, "addresses", MAX_LIST, "delete some"));
        }
    }
    Ok(())
}

fn no_room(interface: &str, count: usize, entries: &str, limit: usize, fix: &str) -> Error {
    Error::Refused(format!(
        "there is no room on {interface} for {count} {entries}, counting those that commands have \
         added. The limit is {limit}, and nothing has changed: {fix}"
    ))
}
