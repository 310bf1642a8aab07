//! Routers and a host on one lossy link.

use proptest::{prelude::*, test_runner::RngSeed};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

struct Network {
    now: Instant,
    host: Host,
    routers: Vec<Router>,
    rng: StdRng,
}

impl Network {
    fn run(&mut self, time: Duration, loss: f64) {
        let end = self.now + time;
        loop {
            let due = self.routers.iter().map(Router::deadline).fold(end, Instant::min);
            self.now = due.min(self.host.deadline());
            let mut sent = Vec::from_iter(self.host.poll(self.now));
            sent.extend(self.routers.iter_mut().flat_map(|router| router.poll(self.now)));
            for packet in sent.iter().map(Datagram::emit) {
                if !self.rng.random_bool(loss) {
                    _ = self.host.receive(self.now, &packet);
                    self.routers.iter_mut().for_each(|it| _ = it.receive(self.now, &packet));
                }
            }
            if self.now == end {
                return;
            }
        }
    }

    /// Whether the host lists exactly the living routers, and uses one of the best.
    fn has_converged(&self) -> bool {
        let living: Vec<_> = self.routers.iter().map(|router| router.entries()[0]).collect();
        let best = living.iter().map(|it| it.preference).max().filter(|it| *it != NEVER_DEFAULT);
        let used = living.iter().find(|it| Some(it.address) == self.host.best());
        self.host.routers().len() == living.len() && used.map(|it| it.preference) == best
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_host_follows_the_best_living_router_after_any_loss(
        seed: u64,
        loss in 0.0..1.0,
        max_interval in 4..=1800u64,
        preferences in prop::collection::vec(prop_oneof![Just(NEVER_DEFAULT), -2..2, any::<i32>()], 1..6),
    ) {
        let mut rng = StdRng::seed_from_u64(seed);
        let interval = secs(max_interval);
        let timing = Timing::new(Some(interval), None, None).unwrap();
        let routers = (1..).zip(preferences).map(|(host, preference)| {
            let config = RouterConfig { timing, preference, ..router_config() };
            let mut router = Router::new(config, rng.random());
            router.set_link(START, link(&[host]));
            router
        });
        let (routers, host) = (routers.collect(), Host::new(host_config(), rng.random()));
        let mut network = Network { now: START, host, routers, rng };

        // A host that starts late need not wait for a periodic advertisement.
        network.run(interval * 5, 0.0);
        network.host.set_link(network.now, link(&[9]));
        network.run(secs(3), 0.0);
        let any_usable = network.routers.iter().any(|it| it.entries()[0].preference != NEVER_DEFAULT);
        prop_assert_eq!(network.host.best().is_some(), any_usable);

        while !network.routers.is_empty() {
            network.run(interval * 10, loss);
            network.run(interval, 0.0);
            prop_assert!(network.has_converged());
            let leaving = network.routers.remove(0);
            if network.rng.random() {
                network.host.receive(network.now, &leaving.stop()[0].emit()).unwrap();
            } else {
                network.run(interval * 3, 0.0);
            }
            prop_assert!(network.has_converged());
        }
        prop_assert_eq!(network.host.deadline(), Instant::NEVER);
    }
}
