//! The prefixes that are advertised, and those that have just been removed.

use std::collections::BTreeMap;

use super::content::{Purpose, RETIREMENT};
use crate::{
    base::time::{Instant, Lifetime},
    config::{AdvertiseConfig, AdvertisedPrefix, MAX_LIST},
    wire::{
        Prefix,
        nd_option::{NdOption, PrefixInformation},
    },
};

#[derive(Default)]
pub(super) struct Prefixes {
    current: Vec<RouteCandidate>,
    /// Removed prefixes, and until when they are advertised as deprecated.
    retired: BTreeMap<Prefix, (RouteCandidate, Instant)>,
}

#[derive(Clone, Copy)]
struct RouteCandidate {
    config: AdvertisedPrefix,
    /// From when decrementing lifetimes count.
    since: Instant,
}

impl RouteCandidate {
    fn information(&self, now: Instant) -> PrefixInformation {
        let Self { config, since } = *self;
        let left = |lifetime: Lifetime| {
            if config.decrement { (since + lifetime).left_at(now) } else { lifetime }
        };
        PrefixInformation {
            prefix: config.prefix,
            on_link: config.on_link,
            autonomous: config.autonomous,
            valid: left(config.valid_lifetime),
            preferred: left(config.preferred_lifetime),
        }
    }
}

fn wanted(config: &AdvertiseConfig, connected: &[Prefix]) -> Vec<AdvertisedPrefix> {
    let own = connected.iter().copied().filter(|prefix| prefix.length() < 128);
    let Some(listed) = &config.prefix else {
        let by_default = |prefix: Prefix| AdvertisedPrefix {
            autonomous: prefix.length() == 64,
            ..AdvertisedPrefix::new(prefix)
        };
        return own.map(by_default).collect();
    };
    let (pattern, mut wanted): (Vec<AdvertisedPrefix>, Vec<_>) =
        listed.iter().partition(|it| it.prefix == AdvertisedPrefix::OWN);
    if let Some(&pattern) = pattern.first() {
        let unlisted = own.filter(|prefix| listed.iter().all(|it| it.prefix != *prefix));
        wanted.extend(unlisted.map(|prefix| AdvertisedPrefix { prefix, ..pattern }));
    }
    wanted
}

impl Prefixes {
    /// Takes the configured list, or else the prefixes `connected` to the interface. Says whether
    /// that is a change.
    pub fn update(&mut self, now: Instant, config: &AdvertiseConfig, connected: &[Prefix]) -> bool {
        let wanted = wanted(config, connected);
        if wanted.iter().eq(self.current.iter().map(|it| &it.config)) {
            return false;
        }
        let offer = |config| {
            let unchanged = self.current.iter().find(|it| it.config == config);
            unchanged.copied().unwrap_or(RouteCandidate { config, since: now })
        };
        let wanted = wanted.into_iter().map(offer).collect();
        for old in std::mem::replace(&mut self.current, wanted) {
            let until = (now + old.information(now).valid).min(now + RETIREMENT);
            self.retired.insert(old.config.prefix, (old, until));
        }
        let is_current =
            |prefix: &Prefix| self.current.iter().any(|it| it.config.prefix == *prefix);
        self.retired.retain(|prefix, (_, until)| *until > now && !is_current(prefix));
        while self.retired.len() > MAX_LIST {
            self.retired.pop_first();
        }
        true
    }

    pub fn options(&self, now: Instant, purpose: Purpose) -> impl Iterator<Item = NdOption> {
        let current = self.current.iter().map(move |it| {
            let mut information = it.information(now);
            if purpose == Purpose::Final && it.config.deprecate_on_stop {
                information.valid = information.valid.min(Lifetime(RETIREMENT.as_secs() as u32));
                information.preferred = Lifetime::ZERO;
            }
            information
        });
        let retired = self.retired.values().filter(move |(_, until)| *until > now);
        let retired = retired.map(move |(it, until)| PrefixInformation {
            valid: until.left_at(now),
            preferred: Lifetime::ZERO,
            ..it.information(now)
        });
        current.chain(retired).map(NdOption::Prefix)
    }
}
