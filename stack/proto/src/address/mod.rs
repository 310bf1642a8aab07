//! An interface's addresses: their generation, Duplicate Address Detection (DAD), lifetimes, and
//! source address selection.

mod dad;
mod delegated;
mod entry;
mod identifier;
mod leased;
mod list;
pub(crate) mod slaac;
pub(crate) mod source;

pub(crate) use list::Addresses;
