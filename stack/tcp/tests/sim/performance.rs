//! How well congestion control uses and shares a bottleneck, in virtual time.

use std::time::Duration;

use sixhop_bottleneck::Profile;

use crate::{
    millis,
    network::{CLIENT, MSS, Network, SERVER, Tally},
    secs,
};

const PATHS: [(u32, u64); 4] = [(20, 20), (20, 100), (100, 20), (100, 100)];
const ENDLESS: usize = usize::MAX;

fn paths() -> impl Iterator<Item = Profile> {
    PATHS.into_iter().map(|(megabits, round_trip)| Profile::new(megabits, millis(round_trip)))
}

/// Returns the goodput of ten seconds, as a share of the link's rate.
fn goodput(profile: Profile) -> f64 {
    let mut network = Network::downloading(profile, 1, ENDLESS);
    let goodput = network.goodputs(secs(10))[0];
    let Tally { needless, sent, .. } = network.tally;
    assert!(needless * 100 < sent, "{needless} of {sent} segments were needless");
    goodput
}

#[test]
fn a_flow_fills_a_clean_path() {
    for profile in paths() {
        assert!(goodput(profile) > 0.88, "{profile:?}");
    }
}

#[test]
fn a_flow_fills_a_path_that_reorders() {
    for profile in paths() {
        assert!(goodput(Profile { late: 0.01, ..profile }) > 0.85, "{profile:?}");
    }
}

#[test]
fn random_loss_leaves_at_least_the_goodput_of_reno() {
    for (profile, loss) in paths().flat_map(|profile| [(profile, 0.001), (profile, 0.01)]) {
        // The model of RFC 9438 §4.3, for AIMD(1, 0.5).
        let segments_a_second = (1.5_f64 / loss).sqrt() / (2 * profile.delay).as_secs_f64();
        let reno = (segments_a_second * 1500.0 * 8.0 / profile.rate).min(1.0);
        assert!(
            goodput(Profile { loss, ..profile }) > 0.8 * reno,
            "{reno} for {loss} on {profile:?}"
        );
    }
}

#[test]
fn two_flows_share_a_bottleneck_fairly() {
    for round_trip in [20, 100] {
        let mut network = Network::downloading(Profile::new(20, millis(round_trip)), 1, ENDLESS);
        network.run(secs(3));
        network.add_flow(false)[SERVER].to_write = ENDLESS;
        network.run(secs(40));
        let shares = network.goodputs(secs(30));
        assert!(shares.iter().all(|share| (0.38..0.62).contains(share)), "{shares:?}");
    }
}

#[test]
fn an_answer_takes_the_round_trips_of_slow_start_from_ten_segments() {
    // The handshake takes one and a half round trips, and the last flight half of one. Pacing
    // spreads that flight over less than one more.
    for (bytes, flights) in [(10_000, 1), (100_000, 4), (1_000_000, 7)] {
        let time = Network::downloading(Profile::new(1000, millis(100)), 1, bytes).finish();
        assert!(time < millis(100) * (flights + 1) + millis(50), "{time:?} for {bytes}");
    }
}

#[test]
fn a_lost_syn_ack_costs_only_its_timeout() {
    let [clean, delayed] = [0, 1].map(|mut losses| {
        let mut network = Network::downloading(Profile::new(100, millis(100)), 1, 1_000_000);
        network.middlebox =
            Box::new(move |_, side, _| side == CLIENT || std::mem::take(&mut losses) == 0);
        network.finish()
    });
    assert!(delayed < clean + millis(1060), "{delayed:?} against {clean:?}");
}

#[test]
fn hystart_ends_slow_start_before_a_deep_queue_overflows() {
    let profile = Profile { queue: secs(1), ..Profile::new(20, millis(50)) };
    let mut network = Network::downloading(profile, 1, ENDLESS);
    assert!(network.goodputs(secs(4))[0] > 0.85);
    assert_eq!(network.tally.dropped, 0);
}

#[test]
fn pacing_gets_slow_start_through_a_shallow_queue() {
    let profile = Profile { queue: millis(2), ..Profile::new(100, millis(100)) };
    let mut network = Network::downloading(profile, 1, 600_000);
    network.finish();
    assert_eq!(network.tally.dropped, 0);
}

#[test]
fn ecn_controls_a_flow_without_loss() {
    let mut network =
        Network::new(Profile { queue: millis(200), ..Profile::new(20, millis(20)) }, 1);
    network.marks_above = millis(15);
    network.add_flow(true)[SERVER].to_write = ENDLESS;
    assert!(network.goodputs(secs(20))[0] > 0.95);
    assert_eq!(network.tally.dropped, 0);
    assert!((5..100).contains(&network.statistics().ecn_reductions));
}

#[test]
fn buffers_grow_with_the_path() {
    let [short, long] = [2, 100].map(|round_trip| {
        let mut network = Network::downloading(Profile::new(100, millis(round_trip)), 1, ENDLESS);
        network.run(secs(2));
        network.budgets[SERVER].used()
    });
    assert!(short <= 256 << 10 && long >= 4 << 20, "{short} and {long}");
}

#[test]
fn a_window_that_is_not_used_does_not_grow() {
    let mut network = Network::downloading(Profile::new(100, millis(20)), 1, 0);
    network.run(millis(100));
    for _ in 0..200 {
        network.host(SERVER).to_write += 2 * MSS;
        network.run(millis(30));
    }
    assert_eq!(network.host(SERVER).connection().congestion_window(), 10 * MSS as u64);
}

#[test]
fn an_idle_connection_restarts_from_the_initial_window() {
    let mut network = Network::downloading(Profile::new(100, millis(20)), 1, 2_000_000);
    network.finish();
    network.run(secs(10));
    let before = network.tally.sent;
    network.host(SERVER).to_write += 1_000_000;
    network.run(millis(20) - Duration::from_nanos(1));
    assert_eq!(network.tally.sent - before, 10);
}

#[test]
fn buffers_stay_small_on_a_very_short_path() {
    let profile =
        Profile { queue: millis(10), ..Profile::new(100_000, Duration::from_micros(200)) };
    let mut network = Network::downloading(profile, 1, 20_000_000);
    network.finish();
    assert!(network.budgets[SERVER].used() <= 1 << 20);
}
