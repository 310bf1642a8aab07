//! A packet filter for IPv6 with the semantics of nftables. It has no I/O, clock or randomness.
//!
//! A [`model::RuleSet`] is compiled into a [`Filter`], which all workers share. Evaluating a packet
//! takes no lock and allocates nothing.

mod check;
mod evaluate;
mod filter;
mod lookup;
pub mod model;
mod packet;
mod program;
#[cfg(test)]
mod tests;

pub use check::{CheckedInterface, Direction, Message, Warning, check};
pub use filter::{Count, Counters, Filter, NamedCount, Origin, RuleCount};
pub use packet::{Action, Ct, Decision, Environment, Packet, RuleId, Stage, clamp_mss};
pub use program::{CompileError, MAX_DEPTH, MAX_NAMES, MAX_RULES_PER_PACKET, Problem, validate};
