//! CUBIC (RFC 9438): how the congestion window grows, and how far it is reduced.

use std::time::Duration;

use super::hystart::HyStart;
use crate::base::{sequence::Span, time::Instant};

/// The multiplicative decrease factor (RFC 9438 §4.6).
const BETA: f64 = 0.7;
/// The scale of the cubic function, in segments per second cubed (RFC 9438 §5.1).
const C: f64 = 0.4;
/// The additive increase that matches Reno's average rate (RFC 9438 §4.3).
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// An ACK that lets the window grow.
pub struct Growth {
    pub now: Instant,
    /// The bytes that it newly acknowledged.
    pub acked: u64,
    /// SND.UNA to SND.NXT after it.
    pub outstanding: Span,
    /// Its round-trip sample.
    pub sample: Option<Duration>,
    pub smoothed_rtt: Duration,
}

/// A congestion avoidance stage. Windows are in bytes.
#[derive(Debug, Clone, Copy)]
struct Epoch {
    /// t: the time spent in the stage while the window limited the sender.
    elapsed: Duration,
    updated_at: Instant,
    /// K, in seconds.
    plateau_time: f64,
    /// W_est.
    reno_window: f64,
    /// The growth that does not yet amount to a byte.
    fraction: f64,
}

/// The congestion window and the variables that govern it, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Cubic {
    /// cwnd.
    pub window: u64,
    /// ssthresh. It is `u64::MAX` during the first slow start.
    pub threshold: u64,
    /// W_max.
    plateau: f64,
    /// cwnd_prior.
    prior_window: f64,
    epoch: Option<Epoch>,
    hystart: HyStart,
}

impl Cubic {
    pub fn new(window: u64) -> Self {
        let hystart = HyStart::default();
        Self { window, threshold: u64::MAX, plateau: 0.0, prior_window: 0.0, epoch: None, hystart }
    }

    pub fn is_in_slow_start(&self) -> bool {
        self.window < self.threshold
    }

    pub fn grow(&mut self, ack: &Growth, mss: u64) {
        if !self.is_in_slow_start() {
            self.avoid_congestion(ack, mss as f64);
        } else if self.threshold != u64::MAX {
            self.window = self.threshold.min(self.window + ack.acked);
        } else if let Some(growth) = self.hystart.on_ack(ack.acked, &ack.outstanding, ack.sample) {
            self.window += growth;
        } else {
            // RFC 9438 §4.10: slow start has ended without a loss.
            (self.threshold, self.prior_window) = (self.window, self.window as f64);
        }
    }

    fn avoid_congestion(&mut self, ack: &Growth, mss: f64) {
        let window = self.window as f64;
        let epoch = self.epoch.get_or_insert_with(|| {
            self.plateau = self.plateau.max(window);
            Epoch {
                elapsed: Duration::ZERO,
                updated_at: ack.now,
                plateau_time: ((self.plateau - window) / mss / C).cbrt(),
                reno_window: window,
                fraction: 0.0,
            }
        });
        epoch.elapsed += ack.now - std::mem::replace(&mut epoch.updated_at, ack.now);
        let cubic =
            |t: Duration| C * (t.as_secs_f64() - epoch.plateau_time).powi(3) * mss + self.plateau;
        let share = (ack.acked as f64 / window).min(1.0);
        let alpha = if epoch.reno_window < self.prior_window { ALPHA } else { 1.0 };
        let reno_window = epoch.reno_window + alpha * mss * share;
        let growth = if cubic(epoch.elapsed) < reno_window {
            // RFC 9438 §4.3: the Reno-friendly region.
            (reno_window - window - epoch.fraction).max(0.0)
        } else {
            // RFC 9438 §4.4 and §4.5: the concave and convex regions.
            (cubic(epoch.elapsed + ack.smoothed_rtt).clamp(window, 1.5 * window) - window) * share
        } + epoch.fraction;
        (epoch.reno_window, epoch.fraction) = (reno_window, growth.fract());
        self.window += growth as u64;
    }

    /// Excludes the time up to `now`, in which the window was not used, from t (RFC 9438 §5.8).
    pub fn skip_to(&mut self, now: Instant) {
        if let Some(epoch) = &mut self.epoch {
            epoch.updated_at = now;
        }
    }

    /// Lowers the threshold for a congestion event (RFC 9438 §4.6). The caller lowers the window.
    pub fn reduce(&mut self, mss: u64) {
        let window = self.window as f64;
        // RFC 9438 §4.7: fast convergence.
        self.plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
        (self.prior_window, self.epoch) = (window, None);
        self.threshold = ((window * BETA) as u64).max(2 * mss);
    }

    /// Returns to slow start from `window`. The next stage has K = 0 (RFC 9438 §4.8).
    pub fn restart(&mut self, window: u64) {
        (self.window, self.plateau, self.epoch) = (window, 0.0, None);
        self.hystart = HyStart::default();
    }
}
