//! Numbers the next-hop groups, shares each among its routes, and publishes them to workers.

use std::{collections::VecDeque, sync::Arc};

use arc_swap::ArcSwap;
use hashbrown::{HashMap, HashSet};
use sixhop_fib::Epoch;

use super::{NextHopGroup, Path, Target, fib::Fib, next_hop_group::Ecmp};
use crate::{base::time::Instant, config::InterfaceId, interface::Interfaces};

pub(super) type NextHopGroups = Vec<NextHopGroup>;

/// What the routes of one group do.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Local(InterfaceId),
    Route(Target),
    /// The same for routes that are copied from the kernel.
    Kernel(Target),
}

/// The next-hop groups, by number.
pub(super) struct Groups {
    numbers: HashMap<Action, u16>,
    /// For each number in use, its action and how many routes have it.
    uses: Vec<Option<(Action, usize)>>,
    pub hops: NextHopGroups,
    changed: bool,
    /// Until it has, the operator's routes need not look for any to hide.
    pub has_had_kernel_routes: bool,
    pub published: Arc<ArcSwap<NextHopGroups>>,
    /// Earlier lists, kept until the workers have let go, so that no worker has to free one.
    outdated: Vec<Arc<NextHopGroups>>,
    /// Numbers that a worker may still have looked up.
    retired: VecDeque<(Epoch, u16)>,
    free: Vec<u16>,
}

impl Groups {
    pub fn new() -> Self {
        Self {
            numbers: HashMap::new(),
            uses: vec![None],
            hops: vec![NextHopGroup::NoRoute],
            changed: false,
            has_had_kernel_routes: false,
            published: Arc::new(ArcSwap::from_pointee(vec![NextHopGroup::NoRoute])),
            outdated: Vec::new(),
            retired: VecDeque::new(),
            free: Vec::new(),
        }
    }

    /// The group for one more route. It must be published before the FIB points at it.
    pub fn acquire(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        action: Action,
    ) -> Option<u16> {
        if let Some(&number) = self.numbers.get(&action) {
            self.share(number.into());
            return Some(number);
        }
        let number = self.free.pop().or_else(|| u16::try_from(self.hops.len()).ok())?;
        let index = usize::from(number);
        if index == self.hops.len() {
            self.hops.push(NextHopGroup::NoRoute);
            self.uses.push(None);
        }
        self.has_had_kernel_routes |= matches!(action, Action::Kernel(_));
        self.hops[index] = hop_for(interfaces, now, &action);
        self.uses[index] = Some((action.clone(), 1));
        self.numbers.insert(action, number);
        self.changed = true;
        Some(number)
    }

    /// Counts one more route for a group that is in use.
    pub fn share(&mut self, number: usize) {
        self.uses[number].iter_mut().for_each(|(_, uses)| *uses += 1);
    }

    pub fn is_kernels(&self, number: usize) -> bool {
        matches!(self.uses[number], Some((Action::Kernel(_), _)))
    }

    /// What the routes of a group do, if they are the operator's or a connected prefix's.
    pub fn target(&self, number: usize) -> Option<&Target> {
        match &self.uses[number] {
            Some((Action::Route(target), _)) => Some(target),
            _ => None,
        }
    }

    pub fn has_room_for<'a>(&self, targets: impl Iterator<Item = &'a Target>) -> bool {
        let distinct = targets.collect::<HashSet<_>>().into_iter();
        let new = distinct.filter(|it| !self.numbers.contains_key(&Action::Route((*it).clone())));
        new.count() <= self.free.len() + (1 << u16::BITS) - self.hops.len()
    }

    pub fn release(&mut self, number: usize, fib: &Fib) {
        let is_last = |(_, uses): &mut (Action, usize)| {
            *uses -= 1;
            *uses == 0
        };
        if let Some((action, _)) = self.uses[number].take_if(is_last) {
            self.numbers.remove(&action);
            self.retired.push_back((fib.start_grace_period(), number as u16));
        }
    }

    /// Says whether any gateway may have lost its last route.
    pub fn recycle(&mut self, fib: &Fib) -> bool {
        while let Some(&(epoch, number)) = self.retired.front()
            && fib.has_elapsed(epoch)
        {
            self.retired.pop_front();
            self.hops[usize::from(number)] = NextHopGroup::NoRoute;
            self.free.push(number);
            self.changed = true;
        }
        self.publish();
        self.outdated.extract_if(.., |hops| Arc::strong_count(hops) == 1).count() > 0
    }

    pub fn publish(&mut self) {
        if std::mem::take(&mut self.changed) {
            self.outdated.push(self.published.swap(Arc::new(self.hops.clone())));
        }
    }
}

fn hop_for(interfaces: &Interfaces, now: Instant, action: &Action) -> NextHopGroup {
    let watch = |path: &Path| {
        let interface = &interfaces[path.interface];
        interface.change(now, |link| link.nd.neighbors.watch(&link.cx, path.gateway))
    };
    let target = match action {
        Action::Local(interface) => return NextHopGroup::Local(*interface),
        Action::Route(target) | Action::Kernel(target) => target,
    };
    match target {
        Target::OnLink(interface) => NextHopGroup::OnLink(*interface),
        Target::Via(paths) => match &paths[..] {
            [] => NextHopGroup::NoRoute,
            [path] => NextHopGroup::Gateway(watch(path)),
            _ => NextHopGroup::Ecmp(Arc::new(Ecmp::new(
                paths.iter().map(|it| (watch(it), it.weight)).collect(),
            ))),
        },
        Target::Blackhole => NextHopGroup::Blackhole,
        Target::Unreachable => NextHopGroup::Unreachable,
        Target::Prohibit => NextHopGroup::Prohibit,
    }
}
