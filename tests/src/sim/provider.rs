//! A scripted DHCPv6 server with one client, which stands for an Internet provider.

use std::net::Ipv6Addr;

use sixhop_dhcp::wire::{
    self, ALL_SERVERS, Authentication, CLIENT_PORT, Duid, Ia, IaLease, Message,
    MessageType::{self, *},
    ReconfigureKey, SERVER_PORT, Status, StatusCode,
};
use sixhop_proto::{
    time::Instant,
    wire::{Mac, Prefix, ipv6::protocol, udp::Datagram},
};

use super::{Peer, SentFrame, ip, parse};

/// Changes the answer to a client's message. The answer is sent only if this returns true.
pub type Script = Box<dyn FnMut(&Message, &mut Message) -> bool>;

/// A DHCPv6 server. [`Net::add_provider`](super::Net::add_provider) puts it on a link, and a test
/// may change its fields at any time. It sends no Router Advertisements and forwards nothing, so
/// a test that needs those adds a router to the link.
pub struct Provider {
    /// Its DUID.
    pub duid: Duid,
    /// The prefixes that it delegates. Without any, it answers NoPrefixAvail.
    pub prefixes: Vec<Prefix>,
    /// The part of a delegated prefix that it excludes (RFC 6603).
    pub excluded: Option<Prefix>,
    /// The addresses that it leases. Without any, it answers NoAddrsAvail.
    pub addresses: Vec<Ipv6Addr>,
    /// The preferred lifetime of each lease, in seconds.
    pub preferred: u32,
    /// The valid lifetime of each lease, in seconds.
    pub valid: u32,
    /// T1 and T2, in seconds. By default they are zero, and the client chooses.
    pub timers: (u32, u32),
    /// Its DNS servers.
    pub dns: Vec<Ipv6Addr>,
    /// Its search list.
    pub search: Vec<String>,
    /// Its Preference option.
    pub preference: Option<u8>,
    /// Whether it answers a Solicit with a Reply, if the client allows that.
    pub rapid_commit: bool,
    /// The key that it gives a client that accepts Reconfigure messages.
    pub key: Option<ReconfigureKey>,
    /// While this is set, it answers nothing.
    pub away: bool,
    /// Whether it has a binding for the client. Without one, a Renew or a Rebind gets NoBinding.
    pub knows_client: bool,
    /// Whether a Reply to a Renew or a Rebind lists the leases that have ended, with zero lifetimes.
    pub withdraws: bool,
    /// Changes its answers.
    pub script: Option<Script>,
    /// Every message that has reached it, also while it was away.
    pub received: Vec<(Instant, Message)>,
    /// The client's link-local address and MAC address.
    client: Option<(Ipv6Addr, Mac)>,
    replay: u64,
}

impl Provider {
    /// Returns a provider that delegates these space-separated `prefixes` and leases no address.
    /// The preferred lifetime is one day, and the valid lifetime is two days.
    pub fn delegating(prefixes: &str) -> Self {
        Self {
            duid: Duid::from_mac([6, 0, 0, 0, 5, 0x47]),
            prefixes: prefixes.split_whitespace().map(parse).collect(),
            excluded: None,
            addresses: Vec::new(),
            preferred: 86_400,
            valid: 2 * 86_400,
            timers: (0, 0),
            dns: vec![ip("2001:db8::53")],
            search: vec!["example.net".into()],
            preference: None,
            rapid_commit: false,
            key: None,
            away: false,
            knows_client: false,
            withdraws: true,
            script: None,
            received: Vec::new(),
            client: None,
            replay: 0,
        }
    }

    /// Delegates these space-separated `prefixes` from now on. The client learns of it with its
    /// next message.
    pub fn renumber(&mut self, prefixes: &str) {
        self.prefixes = prefixes.split_whitespace().map(parse).collect();
    }

    /// Sets the [`Script`].
    pub fn set_script(&mut self, script: impl FnMut(&Message, &mut Message) -> bool + 'static) {
        self.script = Some(Box::new(script));
    }

    /// Returns the types of the messages that have reached it, and forgets those messages.
    pub fn take_kinds(&mut self) -> Vec<MessageType> {
        self.received.drain(..).map(|(_, message)| message.kind).collect()
    }

    /// Returns a signed Reconfigure that asks the client for a message of the type `kind`.
    pub fn reconfigure(&mut self, client: Duid, kind: MessageType) -> Vec<u8> {
        self.replay += 1;
        let mut bytes = Message {
            client_id: Some(client),
            server_id: Some(self.duid.clone()),
            reconfigure: Some(kind),
            authentication: Some(Authentication::Digest { replay: self.replay, digest: [0; 16] }),
            ..Message::new(Reconfigure, 0)
        }
        .emit();
        self.key.expect("the provider has a key").sign(&mut bytes);
        bytes
    }

    /// Returns a frame that carries `payload` to the client's port, at `destination` or else at the
    /// client's link-local address.
    pub fn frame(&self, destination: Option<Ipv6Addr>, payload: &[u8]) -> Vec<u8> {
        let (address, mac) = self.client.expect("the client has sent a message");
        let (peer, to) = (Peer::new("fe80::547", mac), destination.unwrap_or(address));
        let udp = Datagram { source_port: SERVER_PORT, destination_port: CLIENT_PORT, payload };
        peer.raw(to, protocol::UDP, 64, &peer.summed(to, protocol::UDP, udp.emit()))
    }

    /// Returns the answer to a frame on the link, if it gets one.
    pub(super) fn receive(&mut self, sent: &SentFrame) -> Option<Vec<u8>> {
        let request = sent.dhcp().filter(|_| sent.destination() == ALL_SERVERS)?;
        self.client = Some((sent.source(), sent.source_mac()));
        self.received.push((sent.at, request.clone()));
        if self.away || request.server_id.as_ref().is_some_and(|server| *server != self.duid) {
            return None;
        }
        let mut answer = self.answer(&request);
        let is_sent = self.script.as_mut().is_none_or(|script| script(&request, &mut answer));
        is_sent.then(|| self.frame(None, &answer.emit()))
    }

    fn answer(&mut self, request: &Message) -> Message {
        let is_committed = request.rapid_commit && self.rapid_commit;
        let kind = if request.kind == Solicit && !is_committed { Advertise } else { Reply };
        let mut answer = Message {
            client_id: request.client_id.clone(),
            server_id: Some(self.duid.clone()),
            preference: self.preference.filter(|_| kind == Advertise),
            rapid_commit: is_committed,
            dns_servers: self.dns.clone(),
            search_list: self.search.clone(),
            ..Message::new(kind, request.transaction)
        };
        let listed = || request.addresses.iter().flat_map(|ia| &ia.leases);
        if is_committed || matches!(request.kind, Request | InformationRequest) {
            self.knows_client |= request.kind != InformationRequest;
            self.replay += 1;
            let key = self.key.filter(|_| request.reconfigure_accept);
            answer.authentication = key.map(|key| Authentication::Key { replay: self.replay, key });
        }
        match request.kind {
            Confirm if listed().any(|it| !self.addresses.contains(&it.prefix.address())) => {
                answer.status = Some(Status::new(StatusCode::NOT_ON_LINK, "wrong link"));
            }
            Decline => self.addresses.retain(|it| listed().all(|bad| bad.prefix.address() != *it)),
            Confirm | Release | InformationRequest => {}
            _ => {
                let prefixes: Vec<_> = self.prefixes.iter().copied().map(convert).collect();
                let addresses: Vec<_> =
                    self.addresses.iter().copied().map(wire::Prefix::host).collect();
                let no_prefix = Status::new(StatusCode::NO_PREFIX_AVAIL, "the pool is empty");
                let no_address = Status::new(StatusCode::NO_ADDRS_AVAIL, "");
                let fill = |asked: &[Ia], leases: &[_], refusal: Status| {
                    asked.iter().map(|ia| self.fill(request.kind, ia, leases, &refusal)).collect()
                };
                answer.prefixes = fill(&request.prefixes, &prefixes, no_prefix);
                answer.addresses = fill(&request.addresses, &addresses, no_address);
            }
        }
        answer
    }

    /// Returns the answer to the IA `asked` in a message of the type `kind`.
    fn fill(&self, kind: MessageType, asked: &Ia, leases: &[wire::Prefix], refusal: &Status) -> Ia {
        let mut ia = Ia { iaid: asked.iaid, ..Ia::default() };
        let extends = matches!(kind, Renew | Rebind);
        if extends && !self.knows_client {
            return Ia { status: Some(Status::new(StatusCode::NO_BINDING, "")), ..ia };
        }
        (ia.t1, ia.t2) = self.timers;
        ia.status = leases.is_empty().then(|| refusal.clone());
        ia.leases.extend(leases.iter().map(|&prefix| IaLease {
            excluded: self.excluded.map(convert).filter(|excluded| prefix.covers(*excluded)),
            ..IaLease::new(prefix, self.preferred, self.valid)
        }));
        let has_ended =
            |it: &&IaLease| !leases.contains(&it.prefix) && !it.prefix.address().is_unspecified();
        if extends && self.withdraws {
            ia.leases.extend(asked.leases.iter().filter(has_ended).cloned());
        }
        ia
    }
}

fn convert(prefix: Prefix) -> wire::Prefix {
    wire::Prefix::new(prefix.address(), prefix.length()).unwrap()
}
