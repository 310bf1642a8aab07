//! A node's interfaces, to which more can be added while workers read them.

use std::{
    ops::Index,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::Interface;
use crate::config::MAX_INTERFACES;

/// An interface keeps its place for good, also once it is removed. So an id in a route, a socket or
/// a queued frame never dangles, and never comes to mean another interface.
pub(crate) struct Interfaces {
    places: Box<[OnceLock<Box<Interface>>; MAX_INTERFACES]>,
    taken: AtomicUsize,
}

impl Interfaces {
    pub fn new() -> Self {
        Self { places: Box::new([const { OnceLock::new() }; _]), taken: AtomicUsize::new(0) }
    }

    /// Puts an interface in the first free place, which its id must name.
    pub fn push(&self, interface: Interface) {
        let place = interface.id.index();
        assert_eq!(place, self.taken.load(Ordering::Acquire), "interfaces are added in order");
        self.places[place].get_or_init(|| Box::new(interface));
        self.taken.store(place + 1, Ordering::Release);
    }

    /// Those that the node has now.
    pub fn iter(&self) -> impl Iterator<Item = &Interface> + Clone {
        self.with_removed().filter(|interface| !interface.is_removed())
    }

    /// All that it has ever had.
    #[inline]
    pub fn with_removed(&self) -> impl Iterator<Item = &Interface> + Clone {
        (0..self.taken.load(Ordering::Acquire)).map(|place| &self[place])
    }
}

impl Index<usize> for Interfaces {
    type Output = Interface;

    #[inline]
    fn index(&self, place: usize) -> &Interface {
        self.places[place].get().expect("ids are given out by the stack")
    }
}
