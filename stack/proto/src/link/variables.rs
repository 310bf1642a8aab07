//! The host variables of RFC 4861 §6.3.2, which routers keep too.

use std::time::Duration;

use rand::Rng;

use crate::{
    base::time::Instant,
    config::{InterfaceConfig, NdConfig, Role},
    wire::nd::RouterAdvertisement,
};

/// How long ReachableTime is kept before a new random value is drawn.
const REDRAW_AFTER: Duration = Duration::from_secs(2 * 3600);
const LONGEST_TIMER: Duration = Duration::from_secs(3600);
/// A shorter RetransTimer from the wire would turn solicitations into a flood.
const SHORTEST_RETRANS_TIMER: Duration = Duration::from_millis(10);

/// The values of a link that Router Advertisements can change (RFC 4861 §6.3.2).
#[derive(Debug)]
pub(crate) struct Variables {
    pub hop_limit: u8,
    /// The MTU that a router has advertised.
    pub link_mtu: Option<u16>,
    pub base_reachable_time: Duration,
    pub retrans_timer: Duration,
    reachable_time: Duration,
    redraw_at: Instant,
}

impl Variables {
    pub fn new(config: &InterfaceConfig, role: Role) -> Self {
        let mut variables = Self {
            hop_limit: config.nd.hop_limit,
            link_mtu: None,
            base_reachable_time: config.nd.base_reachable_time,
            retrans_timer: config.nd.retrans_timer,
            reachable_time: Duration::ZERO,
            redraw_at: Instant::START,
        };
        // A router itself uses the values that it advertises (§6.2.1).
        if let (Role::Router, Some(advertise)) = (role, &config.advertise) {
            variables.adopt_timers(advertise.reachable_time, advertise.retrans_timer);
            // Zero means "unspecified". The default value must not override `nd.hop_limit`.
            if ![0, NdConfig::default().hop_limit].contains(&advertise.hop_limit) {
                variables.hop_limit = advertise.hop_limit;
            }
        }
        variables
    }

    /// Copies the values that an advertisement specifies (§6.3.4).
    pub fn adopt(&mut self, advertisement: &RouterAdvertisement) {
        if advertisement.hop_limit != 0 {
            self.hop_limit = advertisement.hop_limit;
        }
        self.adopt_timers(advertisement.reachable_time, advertisement.retrans_timer);
    }

    fn adopt_timers(&mut self, reachable_time: Duration, retrans_timer: Duration) {
        let reachable_time = reachable_time.min(LONGEST_TIMER);
        if !reachable_time.is_zero() && reachable_time != self.base_reachable_time {
            self.base_reachable_time = reachable_time;
            self.redraw_at = Instant::START;
        }
        if !retrans_timer.is_zero() {
            self.retrans_timer = retrans_timer.clamp(SHORTEST_RETRANS_TIMER, LONGEST_TIMER);
        }
    }

    /// Returns ReachableTime, a random value between 0.5 and 1.5 times BaseReachableTime.
    pub fn reachable_time(&mut self, now: Instant, rng: &mut impl Rng) -> Duration {
        if self.redraw_at <= now {
            let base = self.base_reachable_time;
            self.reachable_time = rng.random_range(base / 2..=base * 3 / 2);
            self.redraw_at = now + REDRAW_AFTER;
        }
        self.reachable_time
    }
}
