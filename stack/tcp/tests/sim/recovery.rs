//! Particular losses and delays, and what each costs.

use std::time::Duration;

use sixhop_bottleneck::Profile;
use sixhop_tcp::Statistics;

use crate::{
    millis,
    network::{CLIENT, MSS, Network, SERVER, editing_syns},
    secs,
};

fn path() -> Profile {
    Profile { queue: secs(1), ..Profile::new(100, millis(20)) }
}

/// Sends `segments`, of which the link drops the transmissions that are numbered in `lost`.
fn transfer(segments: usize, lost: impl IntoIterator<Item = usize>) -> (Duration, Statistics) {
    let mut network = Network::downloading(path(), 1, segments * MSS);
    network.drop_segments(lost);
    (network.finish(), network.statistics())
}

#[test]
fn many_losses_in_one_window_are_repaired_by_one_recovery() {
    let (_, statistics) = transfer(2000, (700..1100).step_by(2));
    let expected =
        Statistics { retransmitted_segments: 200, fast_recoveries: 1, ..Statistics::default() };
    assert_eq!(statistics, expected);
}

#[test]
fn a_lost_tail_is_repaired_without_a_timeout() {
    for lost in 1..=10 {
        let (time, statistics) = transfer(10, 10 - lost..10);
        assert_eq!((statistics.timeouts, statistics.retransmitted_segments), (0, lost as u32));
        assert_eq!(statistics.loss_probes, 1, "{lost} lost, {time:?}");
    }
}

#[test]
fn a_lost_retransmission_is_repaired_without_a_timeout() {
    let (time, statistics) = transfer(10, [3, 10]);
    assert_eq!((statistics.timeouts, statistics.retransmitted_segments), (0, 2));
    assert!(time < millis(150), "{time:?}");
}

#[test]
fn a_loss_that_the_probe_repairs_still_reduces_the_window() {
    let mut network = Network::downloading(path(), 1, 10 * MSS);
    network.drop_segments([9]);
    network.finish();
    network.run(millis(20));
    let before = network.host(SERVER).connection().congestion_window();
    network.host(SERVER).to_write += MSS;
    network.run(millis(30));
    assert!(network.host(SERVER).connection().congestion_window() < before);
}

#[test]
fn proportional_rate_reduction_keeps_sending_throughout_a_recovery() {
    let mut network = Network::downloading(Profile::new(20, millis(100)), 1, usize::MAX);
    network.run(secs(3));
    let before = network.host(SERVER).connection().congestion_window() as usize / MSS;
    network.statistics();
    network.drop_segments([0]);
    while network.statistics().fast_recoveries == 0 {
        network.run(millis(1));
    }
    // The link delivers 33 segments in 20 ms, and 0.7 of that is to be sent.
    for _ in 0..5 {
        let sent = network.tally.sent;
        network.run(millis(20));
        assert!(
            (20..28).contains(&(network.tally.sent - sent)),
            "{} of {before}",
            network.tally.sent - sent
        );
    }
}

/// Delays one segment by 8 ms, and returns the window afterwards as a share of that before.
fn window_after_a_late_segment(mut network: Network) -> f64 {
    network.run(secs(1));
    network.statistics();
    let before = network.host(SERVER).connection().congestion_window();
    let (sent, profile) = (network.tally.sent, network.links[SERVER].profile);
    network.links[SERVER].profile = Profile { late: 1.0, lateness: millis(8), ..profile };
    network.run_until(secs(1), |it| it.tally.sent > sent);
    network.links[SERVER].profile = profile;
    network.run(millis(300));
    let statistics = network.statistics();
    assert_eq!((statistics.fast_recoveries, statistics.undos), (1, 1));
    network.host(SERVER).connection().congestion_window() as f64 / before as f64
}

#[test]
fn timestamps_undo_the_reduction_for_a_late_segment() {
    let mut network = Network::downloading(path(), 1, usize::MAX);
    network.middlebox = editing_syns(|syn| syn.sack_permitted = false);
    assert!(window_after_a_late_segment(network) >= 1.0);
}

#[test]
fn dsack_undoes_the_reduction_for_a_late_segment() {
    let mut network = Network::downloading(path(), 1, usize::MAX);
    network.middlebox = editing_syns(|syn| syn.timestamp = None);
    assert!(window_after_a_late_segment(network) >= 1.0);
}

#[test]
fn duplicated_packets_do_not_undo_a_real_reduction() {
    let mut network = Network::downloading(Profile { duplication: 0.2, ..path() }, 1, 300 * MSS);
    network.drop_segments([100]);
    network.finish();
    let statistics = network.statistics();
    assert_eq!((statistics.fast_recoveries, statistics.undos), (1, 0));
}

#[test]
fn a_spurious_timeout_is_undone_without_resending_the_window() {
    let mut network = Network::downloading(path(), 1, usize::MAX);
    network.run(secs(1));
    let before = network.host(SERVER).connection().congestion_window();
    network.links[SERVER].profile.delay = millis(900);
    network.run(millis(1500));
    let statistics = network.statistics();
    assert_eq!((statistics.timeouts, statistics.undos), (1, 1));
    assert!(statistics.retransmitted_segments < 5, "{statistics:?}");
    assert!(network.host(SERVER).connection().congestion_window() >= before);
}

#[test]
fn a_peer_without_sack_gets_newreno() {
    let mut network = Network::downloading(path(), 1, 0);
    network.middlebox = editing_syns(|syn| syn.sack_permitted = false);
    network.run(millis(100));
    network.drop_segments([40, 45, 50]);
    network.host(SERVER).to_write = 300 * MSS;
    network.finish();
    let expected =
        Statistics { retransmitted_segments: 3, fast_recoveries: 1, ..Statistics::default() };
    assert_eq!(network.statistics(), expected);
}

#[test]
fn a_lost_window_update_is_made_good_by_the_persist_timer() {
    let mut network = Network::downloading(path(), 1, 500_000);
    network.host(CLIENT).reads_from = secs(5);
    network.middlebox = Box::new(|now, side, _| !(side == CLIENT && now == secs(5)));
    assert!(network.finish() < secs(10));
    assert_eq!(network.statistics().timeouts, 0);
}
