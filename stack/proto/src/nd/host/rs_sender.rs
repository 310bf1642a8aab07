//! Sending Router Solicitations (RFC 4861 §6.3.7), with the back-off of RFC 7559.

use std::{net::Ipv6Addr, time::Duration};

use rand::Rng;

use crate::{
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    config::LinkType,
    link::Context,
    wire::{
        address::ALL_ROUTERS,
        nd::{Body, Message},
        nd_option::NdOption,
    },
};

const MAX_RTR_SOLICITATION_DELAY: Duration = Duration::from_secs(1);
const RTR_SOLICITATION_INTERVAL: Duration = Duration::from_secs(4);
const MAX_RTR_SOLICITATION_INTERVAL: Duration = Duration::from_secs(3600);

/// Whether, and when, an interface sends Router Solicitations.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) enum RsSender {
    /// The interface does not learn from routers, or has no address to solicit from.
    #[default]
    Off,
    /// `interval` is the wait that led to `next`, or `None` before the first solicitation.
    Soliciting { next: Instant, interval: Option<Duration> },
    /// A default router has answered.
    Satisfied,
}

impl RsSender {
    /// Starts or stops soliciting, to match the interface's role and addresses.
    pub fn update(&mut self, cx: &mut Context) {
        let learns = cx.learns_from_routers() && cx.config.host.accept_advertisements;
        if !learns || cx.source.is_none() {
            *self = Self::Off;
        } else if matches!(self, Self::Off) {
            // Duplicate Address Detection has already waited for a random time.
            let delayed = cx.config.nd.dad_transmits > 0;
            let next = if delayed { cx.now } else { cx.within(MAX_RTR_SOLICITATION_DELAY) };
            *self = Self::Soliciting { next, interval: None };
        }
    }

    /// Solicits again from the beginning, without the back-off so far.
    pub fn restart(&mut self, cx: &mut Context) {
        *self = Self::Off;
        self.update(cx);
    }

    /// Records an advertisement that offered a default route for `lifetime`.
    pub fn note_default_router(&mut self, cx: &Context, lifetime: Lifetime) {
        // At least one solicitation is always sent, because a solicited advertisement may carry
        // more information (§6.3.7).
        if !matches!(self, Self::Soliciting { interval: Some(_), .. }) {
            return;
        }
        // Some providers advertise only when they are solicited, and so may the routers of a link
        // without multicast (RFC 7559 §2.1). Each advertisement postpones the next solicitation.
        *self = match cx.is_uplink() || cx.config.link_type == LinkType::NonMulticast {
            true => {
                let half = Duration::from_secs(lifetime.0.into()) / 2;
                let wait = half.clamp(RTR_SOLICITATION_INTERVAL, MAX_RTR_SOLICITATION_INTERVAL);
                Self::Soliciting { next: cx.now + wait, interval: Some(Duration::ZERO) }
            }
            false => Self::Satisfied,
        };
    }

    pub fn expire(&mut self, cx: &mut Context) {
        let Self::Soliciting { next, interval } = *self else { return };
        if next > cx.now {
            return;
        }
        let options = cx.source.map(|_| NdOption::SourceLinkAddress(cx.mac)).into_iter().collect();
        let source = cx.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
        cx.send_nd(source, ALL_ROUTERS, &Message { body: Body::RouterSolicitation, options });
        let interval = back_off(interval.unwrap_or_default(), cx.rng.random_range(-0.1..=0.1));
        *self = Self::Soliciting { next: cx.now + interval, interval: Some(interval) };
    }
}

/// Returns the interval that follows `previous`: about twice as long, and at most an hour (RFC 3315
/// §14).
fn back_off(previous: Duration, jitter: f64) -> Duration {
    if previous.is_zero() {
        return RTR_SOLICITATION_INTERVAL.mul_f64(1.0 + jitter.abs());
    }
    match previous.mul_f64(2.0 + jitter) {
        doubled if doubled <= MAX_RTR_SOLICITATION_INTERVAL => doubled,
        _ => MAX_RTR_SOLICITATION_INTERVAL.mul_f64(1.0 + jitter),
    }
}

impl Deadline for RsSender {
    fn deadline(&self) -> Instant {
        match self {
            Self::Soliciting { next, .. } => *next,
            Self::Off | Self::Satisfied => Instant::NEVER,
        }
    }
}
