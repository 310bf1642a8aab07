//! The prefixes that are advertised, including recently removed ones, which are advertised as
//! deprecated.

use std::collections::BTreeMap;

use super::content::{Purpose, WITHDRAWAL_TIME};
use crate::{
    base::time::{Instant, Lifetime},
    config::{AdvertiseConfig, AdvertisedPrefix, MAX_LIST},
    wire::{Prefix, nd_option::PrefixInformation},
};

/// The prefixes that an interface advertises.
#[derive(Default)]
pub(super) struct Prefixes {
    current: Vec<Advertised>,
    /// The removed prefixes, each with the time until which it is advertised as deprecated.
    withdrawn: BTreeMap<Prefix, (Advertised, Instant)>,
}

#[derive(Clone, Copy)]
struct Advertised {
    config: AdvertisedPrefix,
    /// The time from which decrementing lifetimes count down.
    since: Instant,
}

impl Advertised {
    fn information(&self, now: Instant, purpose: Purpose) -> PrefixInformation {
        let Self { mut config, since } = *self;
        if config.decrement {
            config.valid_lifetime = (since + config.valid_lifetime).left_at(now);
            config.preferred_lifetime = (since + config.preferred_lifetime).left_at(now);
        }
        information(config, purpose)
    }
}

/// Returns the option for a prefix whose lifetimes are those that remain now.
pub(super) fn information(config: AdvertisedPrefix, purpose: Purpose) -> PrefixInformation {
    let AdvertisedPrefix { prefix, on_link, autonomous, .. } = config;
    let (mut valid, mut preferred) = (config.valid_lifetime, config.preferred_lifetime);
    if purpose == Purpose::Final && config.deprecate_on_stop {
        valid = valid.min(Lifetime(WITHDRAWAL_TIME.as_secs() as u32));
        preferred = Lifetime::ZERO;
    }
    PrefixInformation { prefix, on_link, autonomous, valid, preferred }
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
    /// Switches to the configured prefixes, which default to the interface's `connected` ones.
    /// Returns whether the list changed.
    pub fn update(&mut self, now: Instant, config: &AdvertiseConfig, connected: &[Prefix]) -> bool {
        let wanted = wanted(config, connected);
        if wanted.iter().eq(self.current.iter().map(|it| &it.config)) {
            return false;
        }
        let advertised = |config| {
            let unchanged = self.current.iter().find(|it| it.config == config);
            unchanged.copied().unwrap_or(Advertised { config, since: now })
        };
        let wanted = wanted.into_iter().map(advertised).collect();
        for old in std::mem::replace(&mut self.current, wanted) {
            let until =
                (now + old.information(now, Purpose::Regular).valid).min(now + WITHDRAWAL_TIME);
            self.withdrawn.insert(old.config.prefix, (old, until));
        }
        let is_current =
            |prefix: &Prefix| self.current.iter().any(|it| it.config.prefix == *prefix);
        self.withdrawn.retain(|prefix, (_, until)| *until > now && !is_current(prefix));
        while self.withdrawn.len() > MAX_LIST {
            self.withdrawn.pop_first();
        }
        true
    }

    pub fn options(
        &self,
        now: Instant,
        purpose: Purpose,
    ) -> impl Iterator<Item = PrefixInformation> {
        let current = self.current.iter().map(move |it| it.information(now, purpose));
        let withdrawn = self.withdrawn.values().filter(move |(_, until)| *until > now);
        let withdrawn = withdrawn.map(move |(it, until)| PrefixInformation {
            valid: until.left_at(now),
            preferred: Lifetime::ZERO,
            ..it.information(now, purpose)
        });
        current.chain(withdrawn)
    }
}
