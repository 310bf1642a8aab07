//! The product's files, and empty substitutes for the modules around them. Everything is at the
//! crate's root, where those files expect it.

#[path = "../../../drivers/src/base/mapping.rs"]
pub mod mapping;
#[path = "../../../drivers/src/port/poller.rs"]
pub mod poller;
#[path = "../../../drivers/src/port/ring.rs"]
pub mod ring;

pub(crate) use mapping::Mapping;
pub use poller::Waker;

#[path = "../../../stack/proto/src/base"]
pub mod base {
    #[path = "../../../conntrack/src/base/ct.rs"]
    pub mod ct;
    pub mod hash;
    #[path = "../../../conntrack/src/base/key.rs"]
    pub mod key;
    pub mod memory;
    mod named;
    pub mod time;
    pub mod timer_queue;

    pub(crate) use named::named;
}

#[path = "../../../stack/proto/src/link"]
pub mod link {
    mod adjacency;
    mod adjacency_table;

    pub(crate) use self::{adjacency::Adjacency, adjacency_table::AdjacencyTable};
    pub use crate::interface::Context;
}

#[path = "../../../stack/conntrack/src/table/slot.rs"]
pub mod slot;

pub mod protocol {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Summary(pub [u64; 2]);

    impl Summary {
        pub const NONE: Self = Self([0; 2]);
    }
}

pub mod metadata {
    pub struct MatchedRoute {
        pub length: u8,
        pub kind: crate::report::RouteKind,
        pub paths: Option<u8>,
    }
}

#[path = "../../../stack/proto/src/route"]
pub mod route {
    mod candidate;
    mod entry;
    mod fib;
    mod groups;
    mod next_hop_group;
    mod reader;
    mod rib;
    mod selector;

    pub(crate) use self::{
        candidate::*, entry::*, next_hop_group::*, reader::*, rib::*, selector::*,
    };
}

#[path = "../../../stack/proto/src/nd"]
pub mod nd {
    pub mod neighbor_cache {
        pub mod gateway;

        pub(crate) use self::gateway::Gateway;
        use crate::link::Adjacency;

        /// Those of `gateway` that only the Neighbor Cache may name.
        pub(crate) fn gateway_and_its_setter(
            address: std::net::Ipv6Addr,
        ) -> (std::sync::Arc<Gateway>, impl Fn(Adjacency)) {
            let mut gateways = gateway::Gateways::default();
            let gateway = gateways.watch(crate::config::InterfaceId(0), address);
            let cx = crate::interface::Context::UP;
            (gateway, move |adjacency| gateways.publish(&cx, address, Some(adjacency)))
        }
    }
}

#[path = "../../../stack/proto/src/wire"]
pub mod wire {
    mod mac;
    mod prefix;

    pub use self::{mac::Mac, prefix::Prefix};

    macro_rules! serde_as_text {
        ($type:ty) => {
            impl std::fmt::Debug for $type {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    std::fmt::Display::fmt(self, f)
                }
            }
        };
    }
    use serde_as_text;
}

pub mod report {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub enum RouteKind {
        Local,
        OnLink,
        Gateway,
        Blackhole,
        Unreachable,
        Prohibit,
    }

    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub enum RouteOrigin {
        Connected,
        Static,
        Advertised,
        Kernel,
        Delegated,
    }
}

pub mod config {
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub enum Preference {
        Medium,
    }

    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct InterfaceId(pub u16);

    impl InterfaceId {
        pub fn index(self) -> usize {
            self.0.into()
        }
    }
}

/// No model has a route through a gateway, so none needs a real interface.
pub mod interface {
    use std::{net::Ipv6Addr, ops::Index, sync::Arc};

    use crate::{base::time::Instant, nd::neighbor_cache::Gateway};

    pub struct Interfaces;
    pub struct Interface {
        pub fast_path: FastPathState,
    }
    pub struct FastPathState;
    pub struct Neighbors;
    pub struct SharedState;

    pub struct Link {
        pub nd: NeighborDiscovery,
        pub cx: Context,
    }

    pub struct NeighborDiscovery {
        pub neighbors: Neighbors,
    }

    pub struct Context {
        pub now: Instant,
        pub up: bool,
        pub shared: SharedState,
    }

    impl Interfaces {
        pub fn with_removed(&self) -> &[Interface] {
            &[]
        }
    }

    impl Index<crate::config::InterfaceId> for Interfaces {
        type Output = Interface;

        fn index(&self, _: crate::config::InterfaceId) -> &Interface {
            &Interface { fast_path: FastPathState }
        }
    }

    impl Interface {
        pub fn change<R>(&self, _: Instant, _: impl FnOnce(&mut Link) -> R) -> R {
            unreachable!()
        }
    }

    impl FastPathState {
        pub fn mac_and_mtu(&self) -> &Self {
            self
        }

        pub fn can_resolve(&self) -> bool {
            true
        }

        pub fn is_up(&self) -> bool {
            true
        }
    }

    impl Neighbors {
        pub(crate) fn watch(&mut self, _: &Context, _: Ipv6Addr) -> Arc<Gateway> {
            unreachable!()
        }

        pub fn release_gateways(&mut self) {}
    }

    impl Context {
        pub const UP: Self = Self { now: Instant::START, up: true, shared: SharedState };

        pub fn is_router(&self) -> bool {
            true
        }

        pub fn warn(&mut self, _: std::fmt::Arguments) {}
    }

    impl SharedState {
        pub fn paths_changed(&self) {}
    }
}

pub const BATCH: usize = 64;
pub type Frame = Vec<u8>;
pub struct Pool;

impl Pool {
    pub const LARGEST_FRAME: usize = 65_536;

    pub fn copy(&mut self, bytes: &[u8]) -> Option<Frame> {
        Some(bytes.into())
    }

    pub fn give_all(&mut self, frames: &mut Vec<Frame>) -> usize {
        frames.drain(..).count()
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Pending {
    Nothing,
    Soon,
    Now,
}

pub trait Port {
    fn pending(&self) -> Pending;
    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(std::os::fd::BorrowedFd<'a>));
}
