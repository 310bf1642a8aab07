//! The product's files, and empty shells for their surroundings. All stands at the crate's root,
//! where those files look for it.

#[path = "../../../stack/proto/src/hash.rs"]
pub mod hash;
#[path = "../../../drivers/src/mapping.rs"]
pub mod mapping;
#[path = "../../../stack/proto/src/memory.rs"]
pub mod memory;
#[path = "../../../drivers/src/ring.rs"]
pub mod ring;
#[path = "../../../stack/proto/src/schedule.rs"]
pub mod schedule;
#[path = "../../../drivers/src/sleep.rs"]
pub mod sleep;
#[path = "../../../stack/proto/src/time.rs"]
pub mod time;

pub use sleep::Waker;

#[path = "../../../stack/proto/src/route"]
pub mod route {
    mod entry;
    mod groups;
    mod hop;
    mod table;
    pub mod trie;

    pub(crate) use self::{entry::*, groups::*, hop::*, table::*};
}

#[path = "../../../stack/proto/src/nd"]
pub mod nd {
    pub mod neighbor {
        pub mod gateway;
        pub mod index;
        pub mod word;

        pub(crate) use self::{gateway::Gateway, word::Word};

        /// Those of `gateway` that only the Neighbor Cache may name.
        pub(crate) fn gateway_and_its_setter(
            address: std::net::Ipv6Addr,
        ) -> (std::sync::Arc<Gateway>, impl Fn(Word)) {
            let mut gateways = gateway::Gateways::default();
            let gateway = gateways.watch(crate::config::InterfaceId(0), address);
            let cx = crate::interface::Context::UP;
            (gateway, move |word| gateways.publish(&cx, address, Some(word)))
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
    pub enum RouteOrigin {
        Connected,
        Static,
        Kernel,
    }
}

pub struct Stack {
    pub(crate) routes: std::Mutex<route::RouteTable>,
    pub interfaces: interface::Interfaces,
    pub signals: interface::Signals,
}

pub mod config {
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

    use crate::{nd::neighbor::Gateway, time::Instant};

    pub struct Interfaces;
    pub struct Interface;
    pub struct Neighbors;
    pub struct Signals;

    pub struct Link {
        pub neighbors: Neighbors,
        pub cx: Context,
    }

    pub struct Context {
        pub now: Instant,
        pub up: bool,
        pub signals: Signals,
    }

    impl Interfaces {
        pub fn with_removed(&self) -> &[Interface] {
            &[]
        }
    }

    impl Index<usize> for Interfaces {
        type Output = Interface;

        fn index(&self, _: usize) -> &Interface {
            &Interface
        }
    }

    impl Interface {
        pub fn change<R>(&self, _: Instant, _: impl FnOnce(&mut Link) -> R) -> R {
            unreachable!()
        }
    }

    impl Neighbors {
        pub(crate) fn watch(&mut self, _: &Context, _: Ipv6Addr) -> Arc<Gateway> {
            unreachable!()
        }

        pub fn release_gateways(&mut self) {}
    }

    impl Context {
        pub const UP: Self = Self { now: Instant::START, up: true, signals: Signals };

        pub fn is_router(&self) -> bool {
            true
        }

        pub fn warn(&mut self, _: std::fmt::Arguments) {}
    }

    impl Signals {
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
