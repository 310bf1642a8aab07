//! The client of one interface, which runs the stateful and the stateless exchanges side by side.

mod keys;
mod record;

use std::{net::Ipv6Addr, time::Duration};

use keys::Keys;
use rand::{SeedableRng, rngs::StdRng};
pub use record::Record;

use crate::{
    base::{
        config::{AddressPolicy, Config},
        context::{Context, MaxTimeout},
        event::{Cause, Discard, Event, Problem},
        exchange::{Exchange, REFRESH_INTERVAL},
        flags::Flags,
        lease::{Kind, Lease},
        settings::Settings,
        state::DhcpState,
        time::{Instant, secs},
    },
    stateful::{Releases, Stateful},
    stateless::Stateless,
    wire::{Duid, Message, MessageType, Prefix},
};

/// The rate limit of §14.1: a burst of ten messages, and then one in each interval. That is at
/// most 20 messages in any 20 seconds.
const BURST: u32 = 10;
const MESSAGE_INTERVAL: Duration = Duration::from_secs(2);
/// A Reply that is younger than this already reflects a change on the link.
const FRESH_REPLY: Duration = secs(5);

/// A DHCPv6 client (RFC 8415 §18.2).
///
/// After any call that takes the time, the caller should send what [`Self::poll_transmit`] returns,
/// and collect the [events](Self::take_events).
#[derive(Debug)]
pub struct Client {
    cx: Context,
    stateful: Stateful,
    stateless: Stateless,
    releases: Releases,
    keys: Keys,
    /// The link-local address, while the client can send.
    source: Option<Ipv6Addr>,
    /// Whether a server may know the DUID, so that it must not change.
    has_identity: bool,
    last_reply: Option<Instant>,
    is_confirmed: bool,
    /// When the rate limit will allow a whole burst again.
    bucket_full_at: Instant,
    /// Whether a change on the link calls for a refresh, and the earliest time for one.
    wants_refresh: bool,
    refresh_allowed_at: Instant,
}

impl Client {
    /// Returns a client whose link is down. `duid` and `iaid` apply unless `config` has its own.
    pub fn new(config: Config, duid: Duid, iaid: u32, seed: [u8; 32]) -> Self {
        Self {
            cx: Context {
                now: Instant::default(),
                rng: StdRng::from_seed(seed),
                duid: config.duid.clone().unwrap_or(duid),
                iaid: config.iaid.unwrap_or(iaid),
                config,
                flags: None,
                sol_max_rt: MaxTimeout::default(),
                inf_max_rt: MaxTimeout::default(),
                events: Vec::new(),
                changed: false,
            },
            stateful: Stateful::default(),
            stateless: Stateless::default(),
            releases: Releases::default(),
            keys: Keys::default(),
            source: None,
            has_identity: false,
            last_reply: None,
            is_confirmed: false,
            bucket_full_at: Instant::default(),
            wants_refresh: false,
            refresh_allowed_at: Instant::default(),
        }
    }

    /// Replaces the default DUID, unless the client has already run or been restored.
    pub fn set_default_duid(&mut self, duid: Duid) {
        if !self.has_identity && self.cx.config.duid.is_none() {
            self.cx.duid = duid;
        }
    }

    /// Applies a new configuration. Leases that it no longer permits are released, as are all
    /// leases if it has another DUID or IAID.
    pub fn set_config(&mut self, now: Instant, config: Config) {
        self.expire(now);
        let duid = config.duid.as_ref().unwrap_or(&self.cx.duid).clone();
        let iaid = config.iaid.unwrap_or(self.cx.iaid);
        let has_new_identity = (&duid, iaid) != (&self.cx.duid, self.cx.iaid);
        self.release_where(|lease| has_new_identity || !permits(&config, lease.kind));
        if config.prefix_length != self.cx.config.prefix_length {
            self.stateful.binding.expired.clear();
            self.stateful.has_new_length = true;
        }
        self.wants_refresh |= config != self.cx.config;
        self.cx.changed |= config != self.cx.config;
        (self.cx.config, self.cx.duid, self.cx.iaid) = (config, duid, iaid);
        if has_new_identity { self.restart(now) } else { self.advance() }
    }

    /// Sets the interface's link-local address, which is `None` while the link is down. When the
    /// link comes up, the client verifies its leases (§18.2.12).
    pub fn set_source(&mut self, now: Instant, source: Option<Ipv6Addr>) {
        match (std::mem::replace(&mut self.source, source), source) {
            (old, new) if old == new => {}
            // The server needs the new address for its Reconfigure messages (§18.2.4).
            (Some(_), Some(_)) => {
                self.wants_refresh = true;
                self.run_timers(now);
            }
            _ => {
                self.cx.changed |= !std::mem::replace(&mut self.has_identity, true);
                self.releases = Releases::default();
                self.restart(now);
            }
        }
    }

    /// Sets the link's M and O flags. When M is cleared, addresses are deprecated and left to expire.
    pub fn set_flags(&mut self, now: Instant, flags: Option<Flags>) {
        if flags != self.cx.flags {
            self.expire(now);
            let wanted_addresses = self.stateful.wants(&self.cx, Kind::Address);
            self.cx.flags = flags;
            if wanted_addresses && !self.stateful.wants(&self.cx, Kind::Address) {
                self.stateful.abandon_addresses(&mut self.cx);
            }
            self.wants_refresh |= self.stateful.state() == DhcpState::Soliciting;
            self.advance();
        }
    }

    /// Reports that the link's prefixes or routers have changed, so that the provider may have
    /// renumbered or come back. The client asks again, at most every 30 seconds (§18.2.12).
    pub fn note_link_change(&mut self, now: Instant) {
        self.wants_refresh |= self.last_reply.is_none_or(|at| at + FRESH_REPLY <= now);
        self.run_timers(now);
    }

    /// Asks the server again now. This also restarts a client that has released its leases.
    pub fn renew(&mut self, now: Instant) {
        self.expire(now);
        self.stateful.renew(&mut self.cx);
        self.stateless.interrupt();
        self.advance();
    }

    /// Returns all leases to the server, and asks for nothing until [`Self::renew`] is called.
    pub fn release(&mut self, now: Instant) {
        self.expire(now);
        self.release_where(|_| true);
        self.stateful.stop();
        self.cx.changed = true;
        self.advance();
    }

    fn release_where(&mut self, unwanted: impl Fn(&Lease) -> bool) {
        let released = self.release_or_decline(MessageType::Release, unwanted);
        self.cx.events.extend(released.into_iter().map(Event::Released));
    }

    /// Declines a leased address for which Duplicate Address Detection has failed (§18.2.8).
    pub fn decline(&mut self, now: Instant, address: Ipv6Addr) {
        self.expire(now);
        let lease = (Kind::Address, Prefix::host(address));
        if !self
            .release_or_decline(MessageType::Decline, |it| (it.kind, it.prefix) == lease)
            .is_empty()
        {
            let problem = Problem::Missing(Kind::Address, Cause::Duplicate(lease.1));
            self.stateful.note_declined(&mut self.cx, problem);
        }
        self.advance();
    }

    /// Removes the leases that `ends` selects, tells their server if possible, and returns them.
    fn release_or_decline(
        &mut self,
        kind: MessageType,
        ends: impl Fn(&Lease) -> bool,
    ) -> Vec<Lease> {
        let server = self.stateful.binding.server.clone().filter(|_| self.source.is_some());
        let leases = self.stateful.binding.remove(&mut self.cx, ends);
        if let Some(server) = server {
            self.releases.start(&mut self.cx, kind, &server, &leases);
        }
        leases
    }

    /// Processes the payload of a datagram for port 546. `is_unicast` describes its destination.
    pub fn receive(&mut self, now: Instant, bytes: &[u8], is_unicast: bool) -> Result<(), Discard> {
        let message = Message::parse(bytes)?;
        let server = message.server_id.as_ref().ok_or(Discard::Unexpected)?;
        self.run_timers(now);
        let is_expected = match message.kind {
            MessageType::Advertise | MessageType::Reply => self.receive_answer(server, &message),
            MessageType::Reconfigure if message.client_id.as_ref() == Some(&self.cx.duid) => {
                let is_allowed = is_unicast && self.cx.config.reconfigure;
                if !(is_allowed && self.keys.authenticate(server, &message, bytes)) {
                    return Err(Discard::Unauthenticated);
                }
                self.receive_reconfigure(server, message.reconfigure)
            }
            _ => false,
        };
        self.advance();
        if is_expected { Ok(()) } else { Err(Discard::Unexpected) }
    }

    fn receive_answer(&mut self, server: &Duid, answer: &Message) -> bool {
        let Self { cx, stateful, stateless, .. } = self;
        let is_reply = answer.kind == MessageType::Reply;
        if stateless.receive(cx, server, answer) {
            if stateless.exchange.is_none() && stateful.binding.server == stateless.server {
                stateful.binding.settings = stateless.settings.clone();
            }
        } else if stateful.receive(cx, server, answer) {
            // After NoBinding, only the Reply to the Request shows which leases remain.
            let is_settled = matches!(stateful.state(), DhcpState::Bound | DhcpState::Soliciting);
            self.is_confirmed |= is_reply && is_settled;
        } else {
            return self.releases.receive(answer);
        }
        // These options count even if the rest of the message is a refusal (§18.2.9, §18.2.10).
        cx.sol_max_rt.update(answer.sol_max_rt);
        cx.inf_max_rt.update(answer.inf_max_rt);
        if is_reply {
            self.keys.learn(server, answer, stateful.binding.server.as_ref());
            (self.last_reply, self.wants_refresh, cx.changed) = (Some(cx.now), false, true);
        }
        true
    }

    fn receive_reconfigure(&mut self, server: &Duid, asked: Option<MessageType>) -> bool {
        let Self { cx, stateful, stateless, .. } = self;
        let is_accepted = match asked {
            _ if self.source.is_none() || stateful.state() == DhcpState::Released => false,
            Some(MessageType::InformationRequest) => stateless.reconfigure(cx, server),
            Some(kind @ (MessageType::Renew | MessageType::Rebind)) => {
                stateful.binding.server.as_ref() == Some(server) && stateful.reconfigure(cx, kind)
            }
            _ => false,
        };
        cx.events.extend(asked.filter(|_| is_accepted).map(Event::Reconfigure));
        cx.changed = true;
        is_accepted
    }

    /// Runs the timers, and returns a message for all servers if one is due.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Message> {
        self.run_timers(now);
        let may_send = self.may_send_at() <= self.cx.now;
        let cx = Some(&mut self.cx).filter(|_| may_send)?;
        let message = (self.releases.transmit(cx))
            .or_else(|| self.stateful.transmit(cx))
            .or_else(|| self.stateless.transmit(cx))?;
        cx.sol_max_rt.note_transmission();
        cx.inf_max_rt.note_transmission();
        self.bucket_full_at = self.bucket_full_at.max(cx.now) + MESSAGE_INTERVAL;
        Some(message)
    }

    fn may_send_at(&self) -> Instant {
        let burst = (MESSAGE_INTERVAL * (BURST - 1)).as_nanos() as u64;
        Instant(self.bucket_full_at.0.saturating_sub(burst))
    }

    /// Returns when to call [`Self::poll_transmit`] next.
    pub fn deadline(&self) -> Instant {
        let exchanges = self.stateful.exchange().into_iter().chain(&self.stateless.exchange);
        let due = exchanges.map(Exchange::due).fold(self.releases.due(), Instant::min);
        let wants_refresh = self.wants_refresh || self.stateful.has_unrequested_ia(&self.cx);
        let refresh = if wants_refresh { self.refresh_allowed_at } else { Instant::NEVER };
        let timers = self.stateful.deadline(&self.cx).min(self.stateless.deadline());
        due.max(self.may_send_at()).min(timers).min(refresh)
    }

    /// Abandons all exchanges except those that return leases, and starts as on a new link.
    fn restart(&mut self, now: Instant) {
        self.stateful.interrupt();
        self.stateless.interrupt();
        self.wants_refresh = false;
        self.run_timers(now);
    }

    fn run_timers(&mut self, now: Instant) {
        self.expire(now);
        self.advance();
    }

    fn expire(&mut self, now: Instant) {
        self.cx.now = self.cx.now.max(now);
        self.stateful.expire(&mut self.cx);
        self.releases.expire(self.cx.now);
    }

    /// Starts and ends exchanges, as the state now calls for.
    fn advance(&mut self) {
        if self.source.is_none() {
            self.wants_refresh = false;
            return;
        }
        let cx = &mut self.cx;
        self.stateful.advance(cx, !self.releases.is_empty());
        let wants_refresh = self.wants_refresh || self.stateful.has_unrequested_ia(cx);
        if wants_refresh && self.refresh_allowed_at <= cx.now {
            self.wants_refresh = false;
            if self.stateful.refresh(cx) | self.stateless.refresh(cx.now) {
                self.refresh_allowed_at = cx.now + REFRESH_INTERVAL;
            }
        }
        let wanted = self.wants_information();
        self.stateless.advance(&mut self.cx, wanted);
    }

    /// Returns whether the flags announce settings that no lease provides, or is about to provide.
    fn wants_information(&self) -> bool {
        let (stateful, Some(flags)) = (&self.stateful, self.cx.flags) else { return false };
        if stateful.state() == DhcpState::Released {
            false
        } else if stateful.wanted(&self.cx).is_empty() {
            flags.managed || flags.other
        } else if stateful.binding.leases.is_empty() {
            let is_stalled = stateful.problem.is_some() || self.stateless.server.is_some();
            (flags.managed || flags.other) && is_stalled
        } else {
            flags.other && stateful.binding.settings.dns.is_empty()
        }
    }

    /// Returns the addresses and prefixes that are valid.
    pub fn leases(&self) -> &[Lease] {
        &self.stateful.binding.leases
    }

    /// Returns the DNS servers and the search list.
    pub fn settings(&self) -> &Settings {
        match self.stateless.server {
            Some(_) => &self.stateless.settings,
            None => &self.stateful.binding.settings,
        }
    }

    /// Returns what the client is doing.
    pub fn state(&self) -> DhcpState {
        match (self.stateful.state(), &self.stateless.exchange) {
            (DhcpState::Idle, Some(_)) => DhcpState::RequestingInformation,
            (DhcpState::Idle, None) if self.stateless.refresh_at.is_some() => DhcpState::Informed,
            (state, _) => state,
        }
    }

    /// Returns why the client lacks something, if it does.
    pub fn problem(&self) -> Option<Problem> {
        match self.state() {
            DhcpState::Released => Some(Problem::Released),
            _ if self.source.is_none() => Some(Problem::LinkDown),
            DhcpState::Idle if self.stateful.wanted(&self.cx).is_empty() => {
                Some(Problem::NotRequested)
            }
            _ => self.stateful.problem.clone().or_else(|| self.stateless.problem.clone()),
        }
    }

    /// Returns the client's DUID and IAID.
    pub fn identity(&self) -> (&Duid, u32) {
        (&self.cx.duid, self.cx.iaid)
    }

    /// Returns the server of the leases, or else the server of the settings.
    pub fn server(&self) -> Option<&Duid> {
        self.stateful.binding.server.as_ref().or(self.stateless.server.as_ref())
    }

    /// Returns whether that server has provided a key for Reconfigure messages.
    pub fn accepts_reconfigure(&self) -> bool {
        self.cx.config.reconfigure && self.server().is_some_and(|it| self.keys.of(it).is_some())
    }

    /// Returns T1 and T2. Without leases, the first is when the settings are requested again.
    pub fn timers(&self) -> (Instant, Instant) {
        let timers = self.stateful.timers(&self.cx);
        match self.state() {
            DhcpState::Informed => (self.stateless.deadline(), Instant::NEVER),
            _ => (timers.renew, timers.rebind),
        }
    }

    /// Returns when the pending message is next sent, if there is one.
    pub fn next_transmission(&self) -> Option<Instant> {
        let exchange = self.stateful.exchange().or(self.stateless.exchange.as_ref());
        exchange.map(|exchange| exchange.due().max(self.may_send_at()))
    }

    /// Returns whether a server has granted or refused leases since the client was created.
    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    /// Returns the events since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.cx.events)
    }

    /// Returns whether the leases, the settings or the [`Record`] may have changed since the last
    /// call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.cx.changed)
    }
}

/// Returns whether `config` lets the client hold leases of `kind`.
fn permits(config: &Config, kind: Kind) -> bool {
    match kind {
        Kind::Prefix => config.prefix_length.is_some(),
        Kind::Address => config.address != AddressPolicy::Never,
    }
}
