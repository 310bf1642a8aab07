//! Tests the copy of the kernel's table against a scripted kernel, for events that a real kernel
//! cannot be made to produce on demand.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use sixhop_drivers::kernel::{
    Action, Attributes, Change, Link, NextHop, NextHopObject, Received, Route,
};
use sixhop_proto::{
    config::InterfaceId,
    route::{self, Target},
    wire::Prefix,
};

use super::{
    replica::{Replica, Source},
    warning::{Cause, Warning},
};

/// The index of the node's kernel interface.
const OWN: u32 = 7;

#[derive(Default)]
struct Kernel {
    /// `None` is an overrun.
    notifications: VecDeque<Option<Change>>,
    /// What the next dump shows, unless it fails, and what is announced meanwhile.
    dump: Option<Vec<Change>>,
    meanwhile: Vec<Option<Change>>,
}

impl Source for Kernel {
    fn receive(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Received> {
        let Some(next) = self.notifications.pop_front() else { return Ok(Received::Nothing) };
        Ok(next.map(each).map_or(Received::Overrun, |()| Received::Message))
    }

    fn dump(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()> {
        each(link(OWN, true));
        self.notifications.extend(self.meanwhile.drain(..));
        self.dump.take().ok_or(io::ErrorKind::OutOfMemory)?.into_iter().for_each(each);
        Ok(())
    }
}

struct Testbed {
    replica: Replica,
    now: Instant,
    installed: BTreeMap<Prefix, Vec<route::Route>>,
    warnings: Vec<Warning>,
}

impl Testbed {
    fn with(routes: &[u16]) -> Self {
        let (now, installed, warnings) = (Instant::now(), BTreeMap::new(), Vec::new());
        let mut testbed = Self { replica: Replica::new(now), now, installed, warnings };
        testbed.replica.set_kernel_interfaces([(OWN, InterfaceId(0))].into());
        testbed.dump(Some(routes), []);
        testbed
    }

    fn notify(&mut self, changes: impl IntoIterator<Item = Option<Change>>) {
        let mut kernel =
            Kernel { notifications: changes.into_iter().collect(), ..Kernel::default() };
        self.replica.listen(self.now, &mut kernel, usize::MAX, &mut |it| self.warnings.push(it));
        self.install();
    }

    /// Waits for the next dump, and returns the number of prefixes that it changed.
    fn dump(
        &mut self,
        routes: Option<&[u16]>,
        meanwhile: impl IntoIterator<Item = Option<Change>>,
    ) -> usize {
        let dump = routes.map(|all| all.iter().map(|it| Change::Added(route(*it))).collect());
        self.dump_of(Kernel {
            dump,
            meanwhile: meanwhile.into_iter().collect(),
            ..Kernel::default()
        })
    }

    fn dump_of(&mut self, mut kernel: Kernel) -> usize {
        self.now = self.now.max(self.replica.deadline().expect("a dump is due"));
        self.replica.dump(|| self.now, &mut kernel, &mut |it| self.warnings.push(it));
        self.install()
    }

    fn install(&mut self) -> usize {
        let changes =
            self.replica.take_changes(self.now, usize::MAX, &mut |it| self.warnings.push(it));
        let count = changes.len();
        self.installed.extend(changes);
        self.installed.retain(|_, routes| !routes.is_empty());
        count
    }

    fn routes(&self) -> Vec<u16> {
        self.installed.keys().map(|prefix| prefix.address().segments()[1]).collect()
    }

    fn targets(&self) -> Vec<Target> {
        self.installed.values().flatten().map(|route| route.target.clone()).collect()
    }
}

fn link(index: u32, is_up: bool) -> Change {
    Change::Link(index, Some(Link { name: format!("link{index}"), is_up, has_carrier: is_up }))
}

/// Returns the next hop fe80::`gateway` on `link`, or for 0 an on-link one.
fn hop(link: u32, gateway: u16) -> NextHop {
    let gateway = (gateway != 0).then(|| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, gateway));
    NextHop { link, gateway, weight: 1, encapsulates: false }
}

fn route(number: u16) -> Route {
    let (address, action) =
        (Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 0), Action::Device(hop(OWN, 0)));
    Route { address, length: 32, metric: 1, action, attributes: Attributes::default() }
}

fn expiring(seconds: u64) -> Change {
    let attributes =
        Attributes { expires: Some(Duration::from_secs(seconds)), ..Attributes::default() };
    Change::Added(Route { attributes, ..route(1) })
}

#[test]
fn a_dump_after_an_overrun_changes_only_what_differs() {
    let mut testbed = Testbed::with(&[1, 2, 3]);
    assert_eq!(testbed.replica.deadline(), None);
    testbed.notify([None]);
    assert_eq!(testbed.routes(), [1, 2, 3]);
    assert_eq!(testbed.dump(Some(&[1, 3, 4]), [Some(Change::Added(route(5)))]), 3);
    assert_eq!((testbed.routes(), testbed.replica.deadline()), (vec![1, 3, 4, 5], None));
}

#[test]
fn a_route_that_one_disturbed_dump_skips_is_kept() {
    let mut testbed = Testbed::with(&[1, 2, 3, 4, 5]);
    testbed.notify([None]);
    // Route 2 was removed without a notification. Route 3 exists, but the dump skips it.
    testbed.dump(Some(&[1, 4, 5]), [Some(Change::Removed(route(4)))]);
    assert_eq!(testbed.routes(), [1, 2, 3, 5]);
    testbed.dump(Some(&[3]), [Some(Change::Removed(route(5)))]);
    assert_eq!(testbed.routes(), [1, 3]);
    testbed.dump(Some(&[1, 3]), []);
    assert_eq!((testbed.routes(), testbed.replica.deadline()), (vec![1, 3], None));
}

#[test]
fn a_failed_dump_is_retried_ever_more_rarely() {
    let mut testbed = Testbed::with(&[1]);
    testbed.notify([None]);
    for seconds in [1, 2, 4] {
        testbed.dump(None, []);
        assert_eq!(testbed.replica.deadline(), Some(testbed.now + Duration::from_secs(seconds)));
    }
    assert_eq!(testbed.routes(), [1]);
}

#[test]
fn endless_notifications_do_not_postpone_a_dump_forever() {
    let mut testbed = Testbed::with(&[]);
    let overrun = testbed.now;
    testbed.notify([None]);
    while testbed.replica.deadline().unwrap() > testbed.now {
        testbed.now += Duration::from_millis(50);
        testbed.notify([Some(Change::Added(route(1)))]);
        assert!(testbed.now <= overrun + Duration::from_secs(5));
    }
    assert!(testbed.now > overrun + Duration::from_secs(1));
}

#[test]
fn only_a_link_that_routes_use_calls_for_a_dump() {
    let mut testbed = Testbed::with(&[1]);
    testbed.notify([link(OWN + 1, true), link(OWN + 1, false), link(OWN, true)].map(Some));
    assert_eq!(testbed.replica.deadline(), None);
    testbed.notify([Some(link(OWN, false))]);
    assert!(testbed.replica.deadline().is_some() && testbed.routes().is_empty());
}

#[test]
fn a_group_is_cut_to_the_paths_and_weights_that_a_route_can_have() {
    let mut testbed = Testbed::with(&[]);
    let object = |id: u32| {
        let hop = NextHop { encapsulates: id == 1, ..hop(OWN, id as u16) };
        Some(Change::Object(id, Some(NextHopObject::Single(hop))))
    };
    testbed.notify((1..=100).map(object));
    let weights = [1, 65_536, 32_768].into_iter().chain(std::iter::repeat(1));
    let group = Change::Object(200, Some(NextHopObject::Group((1..=100).zip(weights).collect())));
    testbed.notify(
        [group, Change::Added(Route { action: Action::Object(200), ..route(1) })].map(Some),
    );
    let weights: Vec<_> = testbed.targets()[0].paths().map(|path| path.weight).collect();
    assert_eq!((weights.len(), &weights[..3]), (64, &[256, 128, 1][..]));
    assert!(testbed.warnings.iter().any(|it| it.cause == Cause::TooManyPaths));
}

#[test]
fn a_lifetime_that_the_kernel_renews_silently_is_renewed_before_it_ends() {
    let mut testbed = Testbed::with(&[]);
    let added = testbed.now;
    testbed.notify([Some(expiring(1800))]);
    testbed.dump_of(Kernel { dump: Some(vec![expiring(1500)]), ..Kernel::default() });
    assert_eq!(testbed.now - added, Duration::from_secs(1790));
    assert_eq!(testbed.installed.values().next().unwrap()[0].lifetime.seconds(), Some(1500));
}

#[test]
fn an_expired_route_that_the_kernel_still_lists_is_left_out() {
    let mut testbed = Testbed::with(&[]);
    testbed.notify([None]);
    testbed.dump_of(Kernel { dump: Some(vec![expiring(0)]), ..Kernel::default() });
    assert_eq!((testbed.routes(), testbed.replica.deadline()), (vec![], None));
}

#[test]
fn gateways_that_the_kernel_has_not_joined_stay_separate_routes() {
    let mut testbed = Testbed::with(&[]);
    let via = |gateway| Route { action: Action::Gateways(vec![hop(OWN, gateway)]), ..route(1) };
    testbed.notify([1, 2].map(|gateway| Some(Change::Added(via(gateway)))));
    assert_eq!(Vec::from_iter(testbed.targets().iter().map(|it| it.paths().count())), [1, 1]);
}

#[test]
fn a_route_that_a_disturbed_dump_repeats_is_one_route() {
    let mut testbed = Testbed::with(&[1]);
    testbed.notify([None]);
    testbed.dump(Some(&[1, 1]), [Some(Change::Added(route(2)))]);
    testbed.notify([Some(Change::Removed(route(1)))]);
    assert_eq!(testbed.routes(), [2]);
}

#[test]
fn a_kernel_interface_that_is_being_deleted_is_not_a_foreign_device() {
    let mut testbed = Testbed::with(&[1]);
    testbed.replica.set_kernel_interfaces([].into());
    testbed.install();
    assert_eq!((testbed.targets(), testbed.warnings), (vec![], vec![]));
}
