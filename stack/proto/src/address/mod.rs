//! An interface's addresses: how they are made, checked, aged and chosen between.

mod dad;
mod entry;
mod identifier;
mod list;
pub(crate) mod slaac;
pub(crate) mod source;

pub(crate) use list::Addresses;
