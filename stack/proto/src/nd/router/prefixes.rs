//! The prefixes that are advertised, and those that have just been removed.

use std::collections::BTreeMap;

use super::content::RETIREMENT;
use crate::{
    config::{AdvertiseConfig, AdvertisedPrefix, MAX_LIST},
    time::{Instant, Lifetime},
    wire::{
        Prefix,
        nd_option::{NdOption, PrefixInformation},
    },
};

#[derive(Default)]
pub(super) struct Prefixes {
    current: Vec<Offer>,
    /// Removed prefixes, and until when they are advertised as deprecated.
    retired: BTreeMap<Prefix, (Offer, Instant)>,
}

#[derive(Clone, Copy)]
struct Offer {
    config: AdvertisedPrefix,
    /// From when decrementing lifetimes count.
    since: Instant,
}

impl Offer {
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

impl Prefixes {
    /// Takes the configured list, or else the prefixes `connected` to the interface. Says whether
    /// that is a change.
    pub fn update(&mut self, now: Instant, config: &AdvertiseConfig, connected: &[Prefix]) -> bool {
        let by_default = |prefix: &Prefix| AdvertisedPrefix {
            autonomous: prefix.length() == 64,
            ..AdvertisedPrefix::new(*prefix)
        };
        let wanted = config.prefix.clone().unwrap_or_else(|| {
            connected.iter().filter(|prefix| prefix.length() < 128).map(by_default).collect()
        });
        if wanted.iter().eq(self.current.iter().map(|it| &it.config)) {
            return false;
        }
        let offer = |config| {
            let unchanged = self.current.iter().find(|it| it.config == config);
            unchanged.copied().unwrap_or(Offer { config, since: now })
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

    pub fn options(&self, now: Instant) -> impl Iterator<Item = NdOption> {
        let current = self.current.iter().map(move |it| it.information(now));
        let retired = self.retired.values().filter(move |(_, until)| *until > now);
        let retired = retired.map(move |(it, until)| PrefixInformation {
            valid: until.left_at(now),
            preferred: Lifetime::ZERO,
            ..it.information(now)
        });
        current.chain(retired).map(NdOption::Prefix)
    }
}
