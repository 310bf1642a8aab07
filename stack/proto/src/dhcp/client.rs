//! Connects a DHCPv6 client to its interface: the link, the routers' flags, the addresses, the log
//! and the counters.

use std::net::Ipv6Addr;

use rand::Rng;
use sixhop_dhcp::{
    self as dhcp, Client, Discard, Kind, Lease, Problem, Record, RouterFlags,
    wire::{ALL_SERVERS, CLIENT_PORT, Duid, MessageType, SERVER_PORT},
};

use crate::{
    address::Addresses,
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    counters::{DropReason, Event},
    link::Context,
    nd::host::DhcpNotice,
    wire::Prefix,
};

/// A prefix that the interface holds by delegation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DelegatedPrefix {
    pub prefix: Prefix,
    /// A part of the prefix that must not be assigned to any link (RFC 6603).
    pub excluded: Option<Prefix>,
    pub preferred_until: Instant,
    pub valid_until: Instant,
}

impl DelegatedPrefix {
    fn of(lease: &Lease) -> Option<Self> {
        let convert = |it: dhcp::wire::Prefix| Prefix::new(it.address(), it.length());
        Some(Self {
            prefix: convert(lease.prefix).filter(|_| lease.kind == Kind::Prefix)?,
            excluded: lease.excluded.and_then(convert),
            preferred_until: lease.preferred_until.into(),
            valid_until: lease.valid_until.into(),
        })
    }
}

/// The DHCPv6 client of an interface. Without a `dhcp` table it only follows the M and O flags, so
/// that a reload can start it.
#[derive(Default)]
pub(crate) struct DhcpClient {
    pub(super) client: Option<Box<Client>>,
    flags: RouterFlags,
    is_up: bool,
    /// Whether the configuration, the link or the addresses may have changed since [`Self::settle`].
    is_stale: bool,
    changed: bool,
    deadline: Option<Instant>,
}

impl DhcpClient {
    /// Records that the configuration, the link or the addresses may have changed.
    pub fn interface_changed(&mut self) {
        self.is_stale = true;
    }

    /// Passes the changes in the other protocols on to the client.
    pub fn settle(&mut self, cx: &mut Context, addresses: &mut Addresses, notice: DhcpNotice) {
        if !std::mem::take(&mut self.is_stale) && notice == DhcpNotice::default() {
            return;
        }
        let now = cx.now.into();
        let was_up = std::mem::replace(&mut self.is_up, cx.up);
        if cx.up && !was_up {
            self.flags.link_came_up(now);
        }
        if let Some((router, flags)) = notice.advertisement {
            self.flags.note_advertisement(router, flags);
        }
        self.follow_config(cx, addresses);
        self.run(cx, addresses, |client, cx, addresses| {
            client.set_default_duid(Duid::from_mac(cx.mac.0));
            client.set_source(now, cx.link_local);
            if notice.link_changed {
                client.note_link_change(now);
            }
            addresses.duplicate_leases().into_iter().for_each(|it| client.decline(now, it));
        });
    }

    /// Starts, changes or stops the client. Stopping releases nothing (RFC 9096 §3.1).
    fn follow_config(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        let config = cx.config.dhcp.clone().filter(|_| cx.learns_from_routers());
        match (&mut self.client, config) {
            (Some(client), Some(config)) => client.set_config(cx.now.into(), config),
            (None, Some(config)) => {
                // VLANs share a MAC address, and so the DUID. This IAID needs no saved state to be
                // stable (RFC 9096 §3.2).
                let iaid = 1 + u32::from(cx.config.vlan.unwrap_or(0));
                let client = Client::new(config, Duid::from_mac(cx.mac.0), iaid, cx.rng.random());
                self.client = Some(Box::new(client));
            }
            (Some(_), None) => {
                cx.inform(format_args!("DHCPv6: the client has stopped"));
                self.stop(cx, addresses);
            }
            (None, None) => {}
        }
    }

    /// Forgets the client and its leases, without telling the server.
    pub fn stop(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        self.changed |= self.client.take().is_some();
        self.deadline = None;
        addresses.sync_leased(cx, &[]);
    }

    /// Runs the timers, and sends the messages that are due.
    pub fn expire(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        if self.deadline() > cx.now {
            return;
        }
        self.run(cx, addresses, |client, cx, _| {
            while let Some(message) = client.poll_transmit(cx.now.into())
                && let Some(source) = cx.link_local
            {
                cx.count(match message.kind {
                    MessageType::Solicit => Event::DhcpSolicitsOut,
                    MessageType::Request => Event::DhcpRequestsOut,
                    MessageType::Confirm => Event::DhcpConfirmsOut,
                    MessageType::Renew => Event::DhcpRenewsOut,
                    MessageType::Rebind => Event::DhcpRebindsOut,
                    MessageType::Release => Event::DhcpReleasesOut,
                    MessageType::Decline => Event::DhcpDeclinesOut,
                    _ => Event::DhcpInformationRequestsOut,
                });
                cx.send_udp((source, CLIENT_PORT), (ALL_SERVERS, SERVER_PORT), &message.emit());
            }
        });
    }

    /// Processes the payload of a datagram that was sent to the client's port at `destination`.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        destination: Ipv6Addr,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let result = self.run(cx, addresses, |client, cx, _| {
            client.receive(cx.now.into(), payload, !destination.is_multicast())
        });
        result.ok_or(DropReason::NoListener)?.map_err(|discard| match discard {
            Discard::Malformed(_) => DropReason::DhcpMalformed,
            Discard::Unexpected => DropReason::DhcpUnexpected,
            Discard::Unauthenticated => DropReason::DhcpUnauthenticated,
        })?;
        cx.count(match payload.first().copied().and_then(MessageType::from_code) {
            Some(MessageType::Advertise) => Event::DhcpAdvertisesIn,
            Some(MessageType::Reconfigure) => Event::DhcpReconfiguresIn,
            _ => Event::DhcpRepliesIn,
        });
        Ok(())
    }

    /// Calls the client, if there is one, and then applies and logs what has changed.
    pub fn run<R>(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        call: impl FnOnce(&mut Client, &mut Context, &Addresses) -> R,
    ) -> Option<R> {
        let client = self.client.as_deref_mut()?;
        client.set_flags(cx.now.into(), self.flags.current(cx.now.into()));
        let result = call(client, cx, addresses);
        client.take_events().into_iter().for_each(|event| log(cx, client, event));
        if client.take_changed() {
            self.changed = true;
            let leased = client.leases().iter().filter(|lease| lease.kind == Kind::Address);
            let leased: Vec<_> = leased
                .map(|it| (it.prefix.address(), it.preferred_until.into(), it.valid_until.into()))
                .collect();
            addresses.sync_leased(cx, &leased);
        }
        self.deadline = Some(client.deadline().min(self.flags.deadline()).into());
        Some(result)
    }

    /// Returns whether the leases, the settings or the [`Record`] may have changed since the last
    /// call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Returns the delegated prefixes that are valid.
    pub fn prefixes(&self) -> Vec<DelegatedPrefix> {
        self.client.iter().flat_map(|it| it.leases()).filter_map(DelegatedPrefix::of).collect()
    }

    pub fn dns_servers(&self) -> &[Ipv6Addr] {
        self.client.as_ref().map_or(&[], |client| &client.settings().dns)
    }

    pub fn search_list(&self) -> &[String] {
        self.client.as_ref().map_or(&[], |client| &client.settings().search)
    }

    /// Returns whether a server has granted or refused leases since the client started.
    pub fn is_confirmed(&self) -> bool {
        self.client.as_ref().is_some_and(|client| client.is_confirmed())
    }

    /// Returns what to save. `seconds` is the time `now` on a clock that continues across restarts.
    pub fn record(&self, now: Instant, seconds: u64) -> Option<Record> {
        self.client.as_ref()?.record(now.into(), seconds)
    }
}

/// Logs and counts one event.
fn log(cx: &mut Context, client: &Client, event: dhcp::Event) {
    use dhcp::Event::*;
    match event {
        Acquired(lease) => {
            cx.count(Event::DhcpLeasesAcquired);
            let valid = Instant::from(lease.valid_until).left_at(cx.now);
            let valid = if valid == Lifetime::FOREVER { "ever".into() } else { valid.to_string() };
            let server = client.server().map(Duid::to_string).unwrap_or_default();
            cx.inform(format_args!("DHCPv6: leased {lease} for {valid} from server {server}"));
            if let Some(wanted) = cx.config.dhcp.as_ref().and_then(|it| it.prefix_length)
                && (lease.kind == Kind::Prefix && lease.prefix.length() > wanted)
            {
                cx.warn(format_args!("DHCPv6: {lease} is smaller than the /{wanted} asked for"));
            }
        }
        Withdrawn(lease) => {
            cx.count(Event::DhcpLeasesLost);
            cx.warn(format_args!("DHCPv6: the server has withdrawn {lease}"));
        }
        Expired(lease) => {
            cx.count(Event::DhcpLeasesLost);
            cx.warn(format_args!("DHCPv6: {lease} has expired"));
        }
        Released(lease) => cx.inform(format_args!("DHCPv6: released {lease}")),
        Forgotten => {
            cx.inform(format_args!("DHCPv6: the server has lost the lease: requesting it again"));
        }
        Reconfigure(kind) => cx.inform(format_args!("DHCPv6: the server asks for a new {kind}")),
        // Many providers delegate a prefix and lease no address (RFC 7084 WPD-6).
        Problem(problem @ self::Problem::Missing(Kind::Address, _))
            if !client.leases().is_empty() =>
        {
            cx.inform(format_args!("DHCPv6: {problem}"));
        }
        Problem(problem) => cx.warn(format_args!("DHCPv6: {problem}")),
        Recovered => cx.inform(format_args!("DHCPv6: the server answers again")),
        TooMany => {
            cx.count(Event::LearnedRefused);
            cx.warn(format_args!(
                "DHCPv6: the server sends more leases or DNS settings than are kept"
            ));
        }
    }
}

impl Deadline for DhcpClient {
    fn deadline(&self) -> Instant {
        self.deadline.unwrap_or(Instant::NEVER)
    }
}

impl From<Instant> for dhcp::Instant {
    fn from(time: Instant) -> Self {
        Self(time.as_nanos())
    }
}

impl From<dhcp::Instant> for Instant {
    fn from(time: dhcp::Instant) -> Self {
        Self::from_nanos(time.0)
    }
}
