//! The routes that are copied from the kernel.
//!
//! For one prefix, a connected route hides the operator's, and that hides the kernel's. A hidden
//! route is kept, and takes over when the one above it goes.

use super::{GroupId, RouteTable};
use crate::{
    base::time::Instant,
    interface::Interfaces,
    route::{Action, MAX_ROUTES, Target},
    wire::Prefix,
};

impl RouteTable {
    pub fn set_kernel(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        routes: Vec<(Prefix, Option<Target>)>,
    ) -> usize {
        let (mut set, mut removed, mut replaced) = (Vec::new(), Vec::new(), Vec::new());
        let (mut room, mut refused) = (MAX_ROUTES.saturating_sub(self.fib.len()), 0);
        for (prefix, target) in routes {
            let present = self.unconnected(prefix);
            let new = target.and_then(|target| {
                let fits = present.is_some() || room > 0;
                let group =
                    fits.then(|| self.groups.acquire(interfaces, now, Action::Kernel(target)));
                refused += usize::from(group.flatten().is_none());
                Some(GroupId(group??.into()))
            });
            room -= usize::from(present.is_none() && new.is_some());
            let old = if present.is_some_and(|it| !self.is_kernels(it)) {
                match new {
                    Some(new) => self.overruled.insert(prefix, new),
                    None => self.overruled.remove(&prefix),
                }
            } else if let Some(hidden) = self.connected.get_mut(&prefix) {
                std::mem::replace(hidden, new)
            } else {
                match new {
                    Some(new) => set.push((prefix, new.0)),
                    None => removed.push(prefix),
                }
                None
            };
            replaced.extend(old.map(|it| it.0));
        }
        self.groups.publish();
        // New routes go in before old ones go out, so that no packet falls between the two.
        replaced.extend(self.fib.insert_all(set));
        replaced.extend(self.fib.remove_all(removed));
        self.release(interfaces, now, replaced);
        refused
    }

    /// Keeps the kernel's route for `prefix`, which the operator's is about to replace.
    pub(super) fn overrule(&mut self, prefix: Prefix) {
        if self.is_from_kernel(prefix)
            && let Some(route) = self.unconnected(prefix)
            && self.overruled.insert(prefix, route).is_none()
        {
            self.groups.share(route.group());
        }
    }

    /// Whether the route for `prefix` is the kernel's, or would be if that were not connected.
    pub(super) fn is_from_kernel(&self, prefix: Prefix) -> bool {
        self.groups.has_had_kernel_routes
            && self.unconnected(prefix).is_some_and(|it| self.is_kernels(it))
    }

    fn is_kernels(&self, route: GroupId) -> bool {
        self.groups.is_kernels(route.group())
    }
}
