//! The leases that the client holds, and how a Reply changes them (RFC 8415 §18.2.10.1).

use std::time::Duration;

use super::offer;
use crate::{
    base::{
        context::Context,
        event::Event,
        lease::{Kind, Lease, MAX_LEASES},
        settings::Settings,
        time::{Instant, secs},
    },
    wire::{Duid, INFINITY, Ia, Prefix},
};

/// The earliest T1 that the client chooses by itself, because it must not renew at once (§14.2).
const SHORTEST_CHOSEN_T1: Duration = secs(5);

/// When the leases of one IA are renewed (T1) and rebound (T2).
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timers {
    pub renew: Instant,
    pub rebind: Instant,
}

impl Timers {
    pub const NEVER: Self = Self { renew: Instant::NEVER, rebind: Instant::NEVER };

    /// Returns the server's times, or else half and four fifths of the shortest preferred lifetime
    /// (§14.2, §21.4). A time that would let every lease expire first counts as not given.
    fn of(ia: &Ia, now: Instant) -> Option<Self> {
        let valid = offer::granted(ia).map(|it| it.valid).max()?;
        let preferred = offer::granted(ia).map(|it| it.preferred).filter(|it| *it > 0).min();
        let base = preferred.unwrap_or(valid);
        let share = |tenths: u32| match base {
            INFINITY => Instant::NEVER,
            _ => now + (secs(base.into()) * tenths / 10).max(SHORTEST_CHOSEN_T1),
        };
        let given = |it: u32| (it > 0 && (it < valid || valid == INFINITY)).then(|| now.after(it));
        Some(match (given(ia.t1), given(ia.t2)) {
            (Some(renew), Some(rebind)) => Self { renew, rebind },
            (None, None) => Self { renew: share(5), rebind: share(8) },
            (None, Some(rebind)) if share(5) < rebind || rebind == Instant::NEVER => {
                Self { renew: share(5), rebind }
            }
            (None, Some(rebind)) => Self { renew: now + rebind.since(now) * 5 / 8, rebind },
            (Some(renew), None) if renew < share(8) => Self { renew, rebind: share(8) },
            (Some(renew), None) => {
                Self { renew, rebind: renew + now.after(valid).since(renew) / 2 }
            }
        })
    }

    pub fn min(self, other: Self) -> Self {
        Self { renew: self.renew.min(other.renew), rebind: self.rebind.min(other.rebind) }
    }
}

/// What becomes of a lease that the client holds and a Reply does not list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unlisted {
    /// The Reply extends a binding, so the lease stays until it expires.
    Kept,
    /// The Reply describes the whole binding, so the lease ends.
    Withdrawn,
}

/// The leases from one server. There are at most [`MAX_LEASES`] of each kind.
#[derive(Debug)]
pub(crate) struct Binding {
    /// The server that sent the latest Reply, while there are leases.
    pub server: Option<Duid>,
    pub leases: Vec<Lease>,
    /// The timers of each [`Kind`].
    pub timers: [Timers; 2],
    pub settings: Settings,
    /// The prefixes that expired last. A Solicit asks for them again.
    pub expired: Vec<Prefix>,
}

impl Default for Binding {
    fn default() -> Self {
        Self {
            server: None,
            leases: Vec::new(),
            timers: [Timers::NEVER; 2],
            settings: Settings::default(),
            expired: Vec::new(),
        }
    }
}

impl Binding {
    pub fn held(&self, kind: Kind) -> impl Iterator<Item = Prefix> {
        self.leases.iter().filter(move |it| it.kind == kind).map(|it| it.prefix)
    }

    pub fn holds(&self, kind: Kind) -> bool {
        self.held(kind).next().is_some()
    }

    /// Removes the leases that `ends` selects, and returns them.
    pub fn remove(&mut self, cx: &mut Context, ends: impl Fn(&Lease) -> bool) -> Vec<Lease> {
        let removed: Vec<_> = self.leases.extract_if(.., |lease| ends(lease)).collect();
        cx.changed |= !removed.is_empty();
        if self.leases.is_empty() {
            (self.server, self.settings) = Default::default();
        }
        removed
    }

    pub(super) fn withdraw(&mut self, cx: &mut Context, ends: impl Fn(&Lease) -> bool) {
        let removed = self.remove(cx, ends);
        cx.events.extend(removed.into_iter().map(Event::Withdrawn));
    }

    /// Removes the leases whose valid lifetime has ended, and returns whether there were any.
    pub(super) fn expire(&mut self, cx: &mut Context) -> bool {
        let now = cx.now;
        let expired = self.remove(cx, |lease| lease.valid_until <= now);
        if expired.iter().any(|it| it.kind == Kind::Prefix) && !self.holds(Kind::Prefix) {
            let prefixes = expired.iter().filter(|it| it.kind == Kind::Prefix);
            self.expired = prefixes.map(|it| it.prefix).collect();
        }
        cx.events.extend(expired.iter().copied().map(Event::Expired));
        !expired.is_empty()
    }

    pub(super) fn deprecate(&mut self, kind: Kind, now: Instant) {
        for lease in self.leases.iter_mut().filter(|it| it.kind == kind) {
            lease.preferred_until = lease.preferred_until.min(now);
        }
    }

    pub(super) fn next_expiry(&self) -> Instant {
        self.leases.iter().map(|lease| lease.valid_until).min().unwrap_or(Instant::NEVER)
    }

    /// Applies one IA of a Reply.
    pub(super) fn update(&mut self, cx: &mut Context, kind: Kind, ia: &Ia, unlisted: Unlisted) {
        let is_granted = |prefix| offer::granted(ia).any(|it| it.prefix == prefix);
        let is_ended = |prefix| ia.leases.iter().any(|it| it.prefix == prefix && it.valid == 0);
        self.withdraw(cx, |it| {
            it.kind == kind
                && !is_granted(it.prefix)
                && (unlisted == Unlisted::Withdrawn || is_ended(it.prefix))
        });
        // A server that provides a successor, and does not mention the old lease, will not extend
        // it. It stays valid, but new connections should not use it.
        let is_preferred = |prefix| {
            self.leases.iter().any(|it| it.prefix == prefix && it.preferred_until > cx.now)
        };
        if offer::granted(ia).any(|new| new.preferred > 0 && !is_preferred(new.prefix)) {
            self.deprecate(kind, cx.now);
        }
        let mut too_many = false;
        for granted in offer::granted(ia) {
            let lease = Lease {
                kind,
                prefix: granted.prefix,
                excluded: granted.excluded,
                preferred_until: cx.now.after(granted.preferred),
                valid_until: cx.now.after(granted.valid),
            };
            let is_same = |it: &&mut Lease| (it.kind, it.prefix) == (kind, lease.prefix);
            if let Some(held) = self.leases.iter_mut().find(is_same) {
                *held = lease;
                continue;
            }
            if self.held(kind).count() == MAX_LEASES {
                // The oldest lease that the server no longer lists is evicted.
                let Some(oldest) = self.held(kind).find(|it| !is_granted(*it)) else {
                    too_many = true;
                    continue;
                };
                self.withdraw(cx, |it| (it.kind, it.prefix) == (kind, oldest));
            }
            self.leases.push(lease);
            cx.events.push(Event::Acquired(lease));
        }
        cx.events.extend(too_many.then_some(Event::TooMany));
        if let Some(timers) = Timers::of(ia, cx.now) {
            self.timers[kind as usize] = timers;
        }
        if self.holds(Kind::Prefix) {
            self.expired.clear();
        }
    }
}
