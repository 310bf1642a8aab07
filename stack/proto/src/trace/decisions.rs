//! The filter's decisions about one packet, for its trace and for `explain`.

use sixhop_filter::{Decision, model::Hook};

/// The rule or the chain policy that ended each hook for one packet.
#[derive(Debug, Clone, Copy, Default)]
pub struct Decisions {
    /// The generation of the rule set to which the rules belong.
    pub(crate) generation: u32,
    by_hook: [Option<Decision>; Hook::ALL.len()],
}

impl Decisions {
    #[inline]
    pub(crate) fn record(&mut self, generation: u32, hook: Hook, decision: Decision) {
        if self.generation != generation {
            *self = Self { generation, ..Self::default() };
        }
        self.by_hook[hook as usize] = Some(decision);
    }

    /// Adds the decisions of later hooks.
    pub(crate) fn extend(&mut self, later: Self) {
        later.iter().for_each(|(hook, decision)| self.record(later.generation, hook, decision));
    }

    /// Returns the decisions in the order in which the packet passed the hooks.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Hook, Decision)> {
        use Hook::*;
        let order = match self.by_hook[Output as usize].or(self.by_hook[Input as usize]) {
            Some(_) => [Output, Postrouting, Prerouting, Input, Forward],
            None => [Prerouting, Forward, Postrouting, Output, Input],
        };
        order.into_iter().filter_map(|hook| Some((hook, self.by_hook[hook as usize]?)))
    }
}
