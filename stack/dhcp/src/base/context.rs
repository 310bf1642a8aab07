//! The state that all exchanges of one client share.

use std::{ops::RangeInclusive, time::Duration};

use rand::{Rng, rngs::StdRng};

use super::{
    config::Config,
    event::Event,
    flags::Flags,
    settings::Settings,
    time::{Instant, secs},
};
use crate::wire::{Duid, Message, MessageType, code};

/// The default of SOL_MAX_RT and INF_MAX_RT (RFC 8415 §7.6).
const DEFAULT_MAX_RT: Duration = secs(3600);
/// The values to which a server may set them (§21.24, §21.25).
const ALLOWED_MAX_RT: RangeInclusive<u32> = 60..=86_400;

/// The client's identity, settings and time, and the events that it has yet to report.
#[derive(Debug)]
pub(crate) struct Context {
    pub now: Instant,
    pub rng: StdRng,
    pub config: Config,
    pub duid: Duid,
    pub iaid: u32,
    pub flags: Option<Flags>,
    pub sol_max_rt: MaxTimeout,
    pub inf_max_rt: MaxTimeout,
    pub events: Vec<Event>,
    /// Whether the leases, the settings or the saved record may have changed.
    pub changed: bool,
}

impl Context {
    /// Returns a random time in the next second: SOL_MAX_DELAY, CNF_MAX_DELAY and INF_MAX_DELAY.
    pub fn after_initial_delay(&mut self) -> Instant {
        self.now + self.rng.random_range(Duration::ZERO..=secs(1))
    }

    /// Returns `base` + RAND × `scale`, with RAND between −0.1 and 0.1 (§15).
    pub fn randomize(&mut self, base: Duration, scale: Duration) -> Duration {
        self.rng.random_range(base - scale / 10..=base + scale / 10)
    }

    /// Returns a message with a new transaction ID, and the options that every message of its type
    /// has (§18.2).
    pub fn message(&mut self, kind: MessageType, server: Option<&Duid>) -> Message {
        use MessageType::*;
        let mut message = Message::new(kind, self.rng.random_range(0..1 << 24));
        message.client_id = Some(self.duid.clone());
        message.server_id = server.cloned();
        message.rapid_commit = kind == Solicit && self.config.rapid_commit;
        if !matches!(kind, Confirm | Release | Decline) {
            message.reconfigure_accept = self.config.reconfigure;
            message.requested = vec![code::DNS_SERVERS, code::SEARCH_LIST, code::SOL_MAX_RT];
            if kind == InformationRequest {
                message.requested.extend([code::INFORMATION_REFRESH_TIME, code::INF_MAX_RT]);
            } else if self.config.prefix_length.is_some() {
                message.requested.push(code::PREFIX_EXCLUDE);
            }
        }
        message
    }

    /// Returns the settings in `reply`.
    pub fn settings_in(&mut self, reply: &Message) -> Settings {
        let (settings, too_many) = Settings::of(reply);
        self.events.extend(too_many.then_some(Event::TooMany));
        settings
    }
}

/// SOL_MAX_RT or INF_MAX_RT, which servers can change.
#[derive(Debug)]
pub(crate) struct MaxTimeout {
    pub value: Duration,
    /// What the first answer to the latest transmission set, and whether another one disagreed.
    heard: Option<(u32, bool)>,
}

impl Default for MaxTimeout {
    fn default() -> Self {
        Self { value: DEFAULT_MAX_RT, heard: None }
    }
}

impl MaxTimeout {
    /// Applies the option in a server's answer. If servers disagree, the default holds (§18.2.9).
    pub fn update(&mut self, option: Option<u32>) {
        let Some(seconds) = option.filter(|it| ALLOWED_MAX_RT.contains(it)) else { return };
        let (first, disagree) = self.heard.get_or_insert((seconds, false));
        *disagree |= *first != seconds;
        self.value = if *disagree { DEFAULT_MAX_RT } else { secs(seconds.into()) };
    }

    /// Starts comparing the answers to a new transmission.
    pub fn note_transmission(&mut self) {
        self.heard = None;
    }
}
