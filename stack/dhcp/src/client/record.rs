//! What a client keeps across a restart (RFC 8415 §18.2.12, RFC 9096 §3.1, §3.2).
//!
//! A record is part of a file format, so its fields are never renamed or removed.

use serde::{Deserialize, Serialize};

use super::{
    Client,
    keys::{Keys, ServerKey},
};
use crate::{
    base::{
        lease::{self, Kind, Lease, MAX_LEASES},
        settings::Settings,
        time::{Instant, secs},
    },
    stateful::{Binding, Timers},
    wire::{Duid, Prefix},
};

/// A time in seconds on a clock that continues across restarts. `None` is never.
type Seconds = Option<u64>;

/// A client's identity and leases, in a form that can be saved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    duid: Duid,
    iaid: u32,
    server: Option<Duid>,
    leases: Vec<SavedLease>,
    renew_at: Seconds,
    rebind_at: Seconds,
    settings: Settings,
    reconfigure: Option<ServerKey>,
    /// The prefixes that expired last.
    expired: Vec<Prefix>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct SavedLease {
    kind: Kind,
    prefix: Prefix,
    excluded: Option<Prefix>,
    preferred_until: Seconds,
    valid_until: Seconds,
}

impl Record {
    /// Returns whether this record differs from `older` only in later times and in the replay
    /// counter. A time that is one second earlier counts as the same, because of rounding.
    pub fn only_extends(&self, older: &Self) -> bool {
        let ((new, new_times), (old, old_times)) = (self.without_times(), older.without_times());
        new == old && new_times.iter().zip(old_times).all(|(new, old)| new.saturating_add(1) >= old)
    }

    /// Returns when the first lease with a finite lifetime ends.
    pub fn first_expiry(&self) -> Option<u64> {
        self.leases.iter().filter_map(|lease| lease.valid_until).min()
    }

    /// Returns a copy without the values that each renewal changes, and the times among those.
    fn without_times(&self) -> (Self, Vec<u64>) {
        let mut copy = self.clone();
        copy.reconfigure.iter_mut().for_each(|key| key.replay = 0);
        let lifetimes =
            copy.leases.iter_mut().map(|it| [&mut it.preferred_until, &mut it.valid_until]);
        let times = lifetimes.chain([[&mut copy.renew_at, &mut copy.rebind_at]]).flatten();
        let times = times.map(|time| time.take().unwrap_or(u64::MAX)).collect();
        (copy, times)
    }
}

impl Client {
    /// Returns what to save, or `None` if the client has neither run nor been restored. `seconds`
    /// is the time `now` on a clock that continues across restarts.
    pub fn record(&self, now: Instant, seconds: u64) -> Option<Record> {
        let convert = |time: Instant| {
            let (ahead, behind) = (time.since(now).as_secs(), now.since(time).as_secs());
            (time != Instant::NEVER).then(|| seconds.saturating_add(ahead).saturating_sub(behind))
        };
        let save = |lease: &Lease| SavedLease {
            kind: lease.kind,
            prefix: lease.prefix,
            excluded: lease.excluded,
            preferred_until: convert(lease.preferred_until),
            valid_until: convert(lease.valid_until),
        };
        let (binding, timers) = (&self.stateful.binding, self.stateful.timers(&self.cx));
        self.has_identity.then(|| Record {
            duid: self.cx.duid.clone(),
            iaid: self.cx.iaid,
            server: binding.server.clone(),
            leases: binding.leases.iter().map(save).collect(),
            renew_at: convert(timers.renew),
            rebind_at: convert(timers.rebind),
            settings: binding.settings.clone(),
            reconfigure: binding.server.as_ref().and_then(|it| self.keys.of(it)).cloned(),
            expired: binding.expired.clone(),
        })
    }

    /// Continues from `record`, whose content need not be trustworthy. Call it before the client
    /// has transmitted. A configured DUID or IAID replaces the saved one, and its leases with it.
    pub fn restore(&mut self, now: Instant, seconds: u64, record: &Record) {
        let cx = &mut self.cx;
        cx.now = now;
        cx.duid = cx.config.duid.as_ref().unwrap_or(&record.duid).clone();
        cx.iaid = cx.config.iaid.unwrap_or(record.iaid);
        (self.has_identity, cx.changed) = (true, true);
        if (&cx.duid, cx.iaid) != (&record.duid, record.iaid) {
            return self.restart(now);
        }
        let convert = |time: Seconds| {
            time.map_or(Instant::NEVER, |it| now + secs(it.saturating_sub(seconds)))
        };
        let rebind = convert(record.rebind_at);
        let mut binding = Binding {
            server: record.server.clone(),
            leases: Vec::new(),
            timers: [Timers { renew: convert(record.renew_at).min(rebind), rebind }; 2],
            settings: Settings::new(&record.settings.dns, &record.settings.search).0,
            expired: record.expired.iter().copied().take(MAX_LEASES).collect(),
        };
        for &SavedLease { kind, prefix, excluded, preferred_until, valid_until } in &record.leases {
            let is_sound = lease::is_assignable(prefix)
                && (kind == Kind::Prefix || prefix.length() == 128)
                && excluded.is_none_or(|it| it != prefix && prefix.covers(it))
                && binding.server.is_some();
            let is_new = binding.held(kind).all(|held| held != prefix);
            if is_sound && is_new && binding.held(kind).count() < MAX_LEASES {
                let valid_until = convert(valid_until);
                let preferred_until = convert(preferred_until).min(valid_until);
                binding.leases.push(Lease { kind, prefix, excluded, preferred_until, valid_until });
            }
        }
        if binding.holds(Kind::Prefix) {
            binding.expired.clear();
        }
        let config = cx.config.clone();
        binding.remove(cx, |lease| !super::permits(&config, lease.kind));
        self.stateful.binding = binding;
        self.keys = Keys(record.reconfigure.iter().cloned().collect());
        self.restart(now);
    }
}
