//! The calls that list and remove tracked connections.

use super::Node;
use crate::report::{ConnectionFilter, Conntrack};

impl Node {
    /// Counts the tracked connections that `filter` selects, and lists up to `most` of them. It
    /// visits the whole table, while the workers go on.
    pub fn conntrack(&self, filter: &ConnectionFilter, most: usize) -> Conntrack {
        self.handle().stack.conntrack(self.handle().clock.now(), filter, most)
    }

    /// Removes the tracked connections that `filter` selects, and returns their number.
    pub fn flush_conntrack(&self, filter: &ConnectionFilter) -> usize {
        self.handle().stack.flush_conntrack(self.handle().clock.now(), filter)
    }
}
