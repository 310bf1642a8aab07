//! The replica against a scripted kernel, for what a real one cannot be made to do on cue.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use sixhop_drivers::kernel::{Change, Condition, Heard, Leg, NextHop, Route, Way};
use sixhop_proto::{config::InterfaceId, route::Target, wire::Prefix};

use super::replica::{Replica, Source};

const IFINDEX: u32 = 7;

#[derive(Default)]
struct Kernel {
    /// `None` is an overrun.
    news: VecDeque<Option<Change>>,
    /// What the next reading shows, unless it fails, and what is announced meanwhile.
    reading: Option<Vec<Change>>,
    meanwhile: Vec<Option<Change>>,
}

impl Source for Kernel {
    fn listen(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Heard> {
        let Some(news) = self.news.pop_front() else { return Ok(Heard::Nothing) };
        Ok(news.map(each).map_or(Heard::Overrun, |()| Heard::News))
    }

    fn read_all(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()> {
        each(Change::Link(IFINDEX, Condition::WORKING));
        self.news.extend(self.meanwhile.drain(..));
        self.reading.take().ok_or(io::ErrorKind::OutOfMemory)?.into_iter().for_each(each);
        Ok(())
    }
}

struct Testbed {
    replica: Replica,
    now: Instant,
    installed: BTreeMap<Prefix, Target>,
}

impl Testbed {
    fn with(routes: &[u16]) -> Self {
        let now = Instant::now();
        let mut testbed = Self { replica: Replica::new(now), now, installed: BTreeMap::new() };
        testbed.read(Some(routes), []);
        testbed
    }

    fn hear(&mut self, news: impl IntoIterator<Item = Option<Change>>) {
        let mut kernel = Kernel { news: news.into_iter().collect(), ..Kernel::default() };
        self.replica.listen(self.now, &mut kernel, usize::MAX);
        self.install();
    }

    /// Waits for the next reading, and says how many routes it changed.
    fn read(
        &mut self,
        routes: Option<&[u16]>,
        meanwhile: impl IntoIterator<Item = Option<Change>>,
    ) -> usize {
        self.now = self.replica.deadline().expect("a reading is due");
        let reading = routes.map(|all| all.iter().map(|it| Change::Added(route(*it))).collect());
        let meanwhile = meanwhile.into_iter().collect();
        self.replica.read(|| self.now, &mut Kernel { reading, meanwhile, ..Kernel::default() });
        self.install()
    }

    fn install(&mut self) -> usize {
        self.replica.set_kernel_interfaces([(IFINDEX, InterfaceId(0))].into());
        let changes = self.replica.take_changes(usize::MAX);
        for (prefix, target) in changes.iter().cloned() {
            self.installed.remove(&prefix);
            self.installed.extend(target.map(|target| (prefix, target)));
        }
        changes.len()
    }

    fn routes(&self) -> Vec<u16> {
        self.installed.keys().map(|prefix| prefix.address().segments()[1]).collect()
    }
}

fn route(number: u16) -> Route {
    let address = Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 0);
    Route { address, length: 32, metric: 1, way: Way::Device(IFINDEX) }
}

#[test]
fn a_reading_after_an_overrun_changes_only_what_differs() {
    let mut testbed = Testbed::with(&[1, 2, 3]);
    assert_eq!(testbed.replica.deadline(), None);
    testbed.hear([None]);
    assert_eq!(testbed.routes(), [1, 2, 3]);
    assert_eq!(testbed.read(Some(&[1, 3, 4]), [Some(Change::Added(route(5)))]), 3);
    assert_eq!((testbed.routes(), testbed.replica.deadline()), (vec![1, 3, 4, 5], None));
}

#[test]
fn a_route_that_one_disturbed_reading_skips_is_kept() {
    let mut testbed = Testbed::with(&[1, 2, 3, 4, 5]);
    testbed.hear([None]);
    // 2 has gone unannounced. 3 is there, but skipped.
    testbed.read(Some(&[1, 4, 5]), [Some(Change::Removed(route(4)))]);
    assert_eq!(testbed.routes(), [1, 2, 3, 5]);
    testbed.read(Some(&[3]), [Some(Change::Removed(route(5)))]);
    assert_eq!(testbed.routes(), [1, 3]);
    testbed.read(Some(&[1, 3]), []);
    assert_eq!((testbed.routes(), testbed.replica.deadline()), (vec![1, 3], None));
}

#[test]
fn a_failed_reading_removes_nothing_and_is_tried_ever_more_rarely() {
    let mut testbed = Testbed::with(&[1]);
    testbed.hear([None]);
    for seconds in [1, 2, 4] {
        testbed.read(None, []);
        assert_eq!(testbed.replica.deadline(), Some(testbed.now + Duration::from_secs(seconds)));
    }
    assert_eq!(testbed.routes(), [1]);
}

#[test]
fn endless_news_does_not_put_a_reading_off_for_ever() {
    let mut testbed = Testbed::with(&[]);
    let overrun = testbed.now;
    testbed.hear([None]);
    while testbed.replica.deadline().unwrap() > testbed.now {
        testbed.now += Duration::from_millis(50);
        testbed.hear([Some(Change::Added(route(1)))]);
        assert!(testbed.now <= overrun + Duration::from_secs(5));
    }
    assert!(testbed.now > overrun + Duration::from_secs(1));
}

#[test]
fn only_a_link_that_routes_use_calls_for_a_reading() {
    let mut testbed = Testbed::with(&[1]);
    testbed
        .hear([Condition::WORKING, Condition::OFF].map(|it| Some(Change::Link(IFINDEX + 1, it))));
    testbed.hear([Some(Change::Link(IFINDEX, Condition::WORKING))]);
    assert_eq!(testbed.replica.deadline(), None);
    testbed.hear([Some(Change::Link(IFINDEX, Condition::OFF))]);
    assert!(testbed.replica.deadline().is_some() && testbed.routes().is_empty());
}

#[test]
fn a_group_is_cut_to_the_paths_and_weights_that_a_route_can_have() {
    let mut testbed = Testbed::with(&[]);
    let object = |id: u32| {
        let gateway = Some(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, id as u16));
        let leg = Leg { link: IFINDEX, gateway, weight: 1, encapsulates: id == 1 };
        Some(Change::NextHop(id, Some(NextHop::Leg(leg))))
    };
    testbed.hear((1..=100).map(object));
    let weights = [1, 65_536, 32_768].into_iter().chain(std::iter::repeat(1));
    let group = Change::NextHop(200, Some(NextHop::Group((1..=100).zip(weights).collect())));
    testbed.hear([group, Change::Added(Route { way: Way::Object(200), ..route(1) })].map(Some));
    let Some(Target::Via(paths)) = testbed.installed.values().next() else { panic!("no gateways") };
    let weights: Vec<_> = paths.iter().map(|path| path.weight).collect();
    assert_eq!((weights.len(), &weights[..3]), (64, &[256, 128, 1][..]));
}
