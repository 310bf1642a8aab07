//! The router is killed, and starts again from its saved state.

use super::*;

/// A reboot after which the wall clock starts in 1970.
const UNSET_CLOCK: Downtime = Downtime { at_least: secs(20), estimate: None };

/// Asserts that the next minute's advertisements take nothing from the hosts.
#[track_caller]
fn assert_undisturbed(home: &mut Home) {
    let advertisements = home.advertisements(secs(60));
    assert!(!advertisements.is_empty());
    for it in advertisements.iter() {
        assert_eq!((lifetimes(it, OLD_LAN), router_lifetime(it)), (Some((2700, 5400)), 1800));
    }
    assert!(home.host_reaches_the_provider());
}

/// Asserts that the old subnet is invalid from the first advertisement on.
#[track_caller]
fn assert_invalidated(home: &mut Home) {
    let advertisements = home.advertisements(secs(11));
    assert!(!advertisements.is_empty());
    advertisements.iter().for_each(|it| assert_eq!(lifetimes(it, OLD_LAN), Some((0, 0))));
    assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Deprecated));
}

fn killed() -> Home {
    let mut home = Home::new();
    home.kill();
    home.run(secs(30));
    home
}

#[test]
fn a_restart_with_an_unchanged_lease_does_not_disturb_hosts() {
    let mut home = killed();
    home.start(edge_config());
    assert_undisturbed(&mut home);
}

#[test]
fn a_valid_lease_is_used_while_the_provider_is_away() {
    let mut home = killed();
    home.provider().away = true;
    home.start(edge_config());
    assert_undisturbed(&mut home);
}

#[test]
fn a_provider_that_has_forgotten_the_lease_can_give_the_same_prefix() {
    let mut home = killed();
    home.provider().knows_client = false;
    home.start(edge_config());
    assert_undisturbed(&mut home);
}

#[test]
fn a_wrong_wall_clock_does_not_disturb_hosts() {
    let a_decade_ahead = Downtime { estimate: Some(secs(87_600 * HOUR)), ..UNSET_CLOCK };
    for downtime in [UNSET_CLOCK, a_decade_ahead] {
        let mut home = killed();
        home.start_after(edge_config(), downtime);
        assert_undisturbed(&mut home);
    }
}

#[test]
fn a_lease_of_unknown_age_is_not_used_without_the_provider() {
    let mut home = killed();
    home.provider().away = true;
    home.start_after(edge_config(), UNSET_CLOCK);
    assert_invalidated(&mut home);
}

#[test]
fn a_prefix_that_changed_while_the_router_was_stopped_is_invalidated() {
    for (knows_client, downtime) in [(true, None), (false, None), (true, Some(UNSET_CLOCK))] {
        let mut home = killed();
        home.provider().renumber(NEW);
        home.provider().knows_client = knows_client;
        match downtime {
            Some(downtime) => home.start_after(edge_config(), downtime),
            None => home.start(edge_config()),
        }
        assert_invalidated(&mut home);
        assert!(home.host_reaches_the_provider());
    }
}

#[test]
fn a_subnet_that_the_new_configuration_lacks_is_invalidated() {
    for config in [
        router([uplink(), inside(5), inside(1)]),
        router([uplink(), advertising("fe80::1"), inside(2)]),
        router([interface(""), advertising("fe80::1"), interface("")]),
    ] {
        let mut home = killed();
        home.start(config);
        assert_invalidated(&mut home);
    }
}

#[test]
fn a_link_is_recognized_by_its_name_or_its_mac_address() {
    for (old, new) in [("eth1", "former"), ("02:00:00:00:02:02", "02:00:00:00:09:09")] {
        let mut home = killed();
        assert!(home.saved.0.contains(old));
        home.saved.0 = home.saved.0.replace(old, new);
        home.provider().renumber(NEW);
        home.start(edge_config());
        assert_invalidated(&mut home);
    }
}

#[test]
fn renaming_an_interface_does_not_disturb_hosts() {
    let mut home = killed();
    home.saved.0 = home.saved.0.replace("eth1", "former");
    home.start(edge_config());
    assert_undisturbed(&mut home);
}

#[test]
fn a_withdrawal_continues_after_a_restart_whatever_the_wall_clock_shows() {
    let mut home = Home::new();
    home.renumber(NEW);
    home.run(secs(HOUR));
    home.kill();
    home.start_after(
        edge_config(),
        Downtime { at_least: secs(0), estimate: Some(secs(99 * HOUR)) },
    );
    let during = home.advertisements(secs(1790));
    assert!(during.len() > 3 && during.iter().all(|it| lifetimes(it, OLD_LAN) == Some((0, 0))));
    home.watch(secs(20));
    assert_eq!(lifetimes(&home.advertisement(), OLD_LAN), None);
}

#[test]
fn no_time_in_the_saved_state_keeps_the_router_from_recovering() {
    for extreme in [0, u32::MAX.into(), u64::MAX] {
        let mut home = Home::new();
        home.renumber(NEW);
        home.kill();
        let state: serde_json::Value = home.saved.0.parse().unwrap();
        home.saved.0 = with_times(state, extreme).to_string();
        home.provider().renumber(OLD);
        home.start(edge_config());
        home.run(secs(20));
        assert!(home.host_reaches_the_provider(), "{extreme}");
    }
}

/// Returns `value` with each of its points in time set to `seconds`.
fn with_times(mut value: serde_json::Value, seconds: u64) -> serde_json::Value {
    for item in value.as_array_mut().into_iter().flatten() {
        *item = with_times(item.take(), seconds);
    }
    for (key, inner) in value.as_object_mut().into_iter().flatten() {
        let is_time = inner.is_number() && (key.ends_with("_until") || key.ends_with("_at"));
        *inner = if is_time { seconds.into() } else { with_times(inner.take(), seconds) };
    }
    value
}

#[test]
fn a_new_prefix_is_advertised_only_once_it_is_saved() {
    let mut home = killed();
    home.start(edge_config());
    home.watch(secs(60));
    assert!(home.renumber(NEW).is_empty());
    let (revision, state) = home.stack(home.edge).take_state(home.now()).unwrap();
    assert!(serde_json::to_string(&state).unwrap().contains(NEW_LAN));
    home.stack(home.edge).state_saved(revision);
    assert!(lifetimes(&home.advertisements(millis(1)).one(), NEW_LAN).is_some());
}

#[test]
fn a_write_that_hangs_delays_a_new_prefix_by_two_seconds() {
    let mut home = killed();
    home.start(edge_config());
    home.watch(secs(60));
    home.renumber(NEW);
    assert!(lifetimes(&home.advertisements(millis(1100)).one(), NEW_LAN).is_some());
}

#[test]
fn a_renewal_only_extends_the_saved_state() {
    let mut home = Home::new();
    let state_after = |home: &mut Home, prefix| {
        home.watch(secs(60));
        home.renumber(prefix);
        home.stack(home.edge).take_state(home.now()).unwrap().1
    };
    let [first, renewed, renumbered] = [OLD, OLD, NEW].map(|it| state_after(&mut home, it));
    assert!(renewed != first && renewed.only_extends(&first));
    assert!(!first.only_extends(&renewed) && !renumbered.only_extends(&renewed));
}
