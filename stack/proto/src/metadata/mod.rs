//! Plain values that accompany a packet from one layer to the next.

mod ingress;
mod received;
mod route;

pub use ingress::{Ingress, RxInterface};
pub use received::Forward;
pub(crate) use received::{LocalPacket, ReceivedIcmpError, RxMeta};
pub use route::MatchedRoute;
pub(crate) use route::{CachePriority, ResolvedRoute, RouteKey};
