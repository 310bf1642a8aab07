//! The prefixes that are advertised, including recently removed ones, which are advertised as
//! deprecated.

use std::collections::BTreeMap;

use super::content::{Purpose, WITHDRAWAL_TIME};
use crate::{
    base::time::{Instant, Lifetime},
    config::{AdvertiseConfig, AdvertisedPrefix, MAX_LIST},
    wire::{
        Prefix,
        nd_option::{NdOption, PrefixInformation},
    },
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
            let until = (now + old.information(now).valid).min(now + WITHDRAWAL_TIME);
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

    pub fn options(&self, now: Instant, purpose: Purpose) -> impl Iterator<Item = NdOption> {
        let current = self.current.iter().map(move |it| {
            let mut information = it.information(now);
            if purpose == Purpose::Final && it.config.deprecate_on_stop {
                information.valid =
                    information.valid.min(Lifetime(WITHDRAWAL_TIME.as_secs() as u32));
                information.preferred = Lifetime::ZERO;
            }
            information
        });
        let withdrawn = self.withdrawn.values().filter(move |(_, until)| *until > now);
        let withdrawn = withdrawn.map(move |(it, until)| PrefixInformation {
            valid: until.left_at(now),
            preferred: Lifetime::ZERO,
            ..it.information(now)
        });
        current.chain(withdrawn).map(NdOption::Prefix)
    }
}
