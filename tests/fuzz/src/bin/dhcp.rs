//! Fuzzes the DHCPv6 parser, and a client whose server, link, clock and operator the input controls.

#![cfg_attr(fuzzing, no_main)]

use std::{collections::VecDeque, net::Ipv6Addr, time::Duration};

use sixhop_dhcp::{
    AddressPolicy, Client, Config, Flags, Instant, Kind, MAX_LEASES, MAX_SETTINGS, Record,
    wire::{
        Authentication, Duid, Ia, IaLease, Message, MessageType, Prefix, ReconfigureKey, Status,
        StatusCode,
    },
};
use sixhop_fuzz::{join_steps, steps};

sixhop_fuzz::target!(check, seeds, dictionary);

const KEY: ReconfigureKey = ReconfigureKey([7; 16]);
/// The longest DHCPv6 message that fits the minimum MTU.
const LONGEST_MESSAGE: usize = 1280 - 40 - 8;

/// The first byte of a step selects one of these operations.
const ANSWER: u8 = 0;
const RAW: u8 = 1;
const WAIT: u8 = 2;
const LINK: u8 = 3;
const FLAGS: u8 = 4;
const COMMAND: u8 = 5;
const RELOAD: u8 = 6;
const RESTART: u8 = 7;

fn dictionary() -> Vec<Vec<u8>> {
    [1, 2, 3, 5, 7, 11, 13, 14, 19, 23, 24, 25, 26, 32, 67, 82, 83].map(|code| vec![0, code]).into()
}

fn seeds() -> Vec<Vec<u8>> {
    let ia = |text: &str| {
        let lease = IaLease::new(Prefix::try_from(text.to_owned()).unwrap(), 100, 200);
        Ia { iaid: 1, leases: vec![lease], ..Ia::default() }
    };
    let answer = |kind, change: &dyn Fn(&mut Message)| {
        let mut message = Message {
            server_id: Some(Duid::from_mac([6; 6])),
            prefixes: vec![ia("2001:db8:1::/56")],
            addresses: vec![ia("2001:db8::7/128")],
            dns_servers: vec!["2001:db8::53".parse().unwrap()],
            search_list: vec!["example.net".into()],
            sol_max_rt: Some(60),
            authentication: Some(Authentication::Key { replay: 1, key: KEY }),
            ..Message::new(kind, 0)
        };
        change(&mut message);
        [&[ANSWER][..], &message.emit()].concat()
    };
    let plain = |kind| answer(kind, &|_| ());
    let forgotten = answer(MessageType::Reply, &|it| {
        it.prefixes[0].status = Some(Status::new(StatusCode::NO_BINDING, "who?"));
    });
    let reconfigure = answer(MessageType::Reconfigure, &|it| {
        it.reconfigure = Some(MessageType::Renew);
        it.authentication = Some(Authentication::Digest { replay: 2, digest: [0; 16] });
    });
    let (advertise, reply) = (plain(MessageType::Advertise), plain(MessageType::Reply));
    let wait = |seconds| vec![WAIT, seconds, 0];
    let bound = [wait(1), advertise, wait(2), reply.clone()];
    [
        vec![wait(51), forgotten, reply.clone()],
        vec![reconfigure, reply.clone(), vec![COMMAND, 2], vec![COMMAND, 1], wait(20)],
        vec![vec![RESTART, 9], wait(1), reply.clone(), vec![LINK, 0], vec![LINK, 1], wait(255)],
        vec![vec![RELOAD, 0], vec![FLAGS, 2], wait(9), reply],
    ]
    .map(|rest| join_steps(&[&bound[..], &rest].concat()))
    .into()
}

/// A client, with what it has sent.
struct Harness {
    client: Client,
    config: Config,
    now: Instant,
    latest: Option<Message>,
    sent_at: VecDeque<Instant>,
}

impl Harness {
    fn new(config: Config, now: Instant, record: Option<Record>) -> Self {
        let mut client = Client::new(config.clone(), Duid::from_mac([2; 6]), 1, [0; 32]);
        record.iter().for_each(|record| client.restore(now, now.0 / 1_000_000_000, record));
        client.set_source(now, Some(link_local(1)));
        Self { client, config, now, latest: None, sent_at: VecDeque::new() }
    }

    /// Sends what is due, and checks the client's state.
    fn poll(&mut self) {
        while let Some(message) = self.client.poll_transmit(self.now) {
            let bytes = message.emit();
            assert!(bytes.len() <= LONGEST_MESSAGE);
            assert_eq!(Message::parse(&bytes).as_ref(), Ok(&message));
            self.latest = Some(message);
            self.sent_at.push_back(self.now);
            if self.sent_at.len() > 20 {
                assert!(self.now.since(self.sent_at.pop_front().unwrap()).as_secs() >= 20);
            }
        }
        let client = &mut self.client;
        assert!(client.deadline() > self.now, "a timer stays due");
        for kind in [Kind::Prefix, Kind::Address] {
            assert!(client.leases().iter().filter(|it| it.kind == kind).count() <= MAX_LEASES);
        }
        for lease in client.leases() {
            assert!(self.now < lease.valid_until && lease.preferred_until <= lease.valid_until);
            assert!(client.server().is_some());
        }
        assert!(client.settings().dns.len().max(client.settings().search.len()) <= MAX_SETTINGS);
        let problem = client.problem().map(|problem| problem.to_string()).unwrap_or_default();
        assert!(problem.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        client.take_events();
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        // The count keeps each input quick.
        for _ in 0..100 {
            self.now = self.client.deadline().min(end);
            self.poll();
            if self.now == end {
                break;
            }
        }
    }

    /// Delivers `bytes` as the answer to the client's latest message, so that it passes validation.
    fn answer(&mut self, bytes: &[u8]) {
        let (Ok(mut message), Some(latest)) = (Message::parse(bytes), &self.latest) else { return };
        assert_eq!(Message::parse(&message.emit()).as_ref(), Ok(&message));
        (message.transaction, message.client_id) = (latest.transaction, latest.client_id.clone());
        let mut bytes = message.emit();
        KEY.sign(&mut bytes);
        _ = self.client.receive(self.now, &bytes, true);
    }

    fn step(&mut self, operation: u8, data: &[u8]) {
        let (now, first) = (self.now, data.first().copied().unwrap_or(0));
        match operation % 8 {
            ANSWER => self.answer(data),
            RAW => _ = self.client.receive(now, data, true),
            WAIT => {
                self.wait(Duration::from_secs(u64::from(first) << (data.last().unwrap_or(&0) % 16)))
            }
            LINK => self.client.set_source(now, (first % 3 > 0).then(|| link_local(first % 3))),
            FLAGS => {
                self.client
                    .set_flags(now, Some(Flags { managed: first & 1 > 0, other: first & 2 > 0 }));
            }
            COMMAND => match (first % 4, self.client.leases().last().copied()) {
                (0, _) => self.client.renew(now),
                (1, _) => self.client.release(now),
                (2, Some(lease)) => self.client.decline(now, lease.prefix.address()),
                _ => self.client.note_link_change(now),
            },
            RELOAD => {
                self.config = config(first);
                self.client.set_config(now, self.config.clone());
            }
            RESTART.. => {
                // The rest of the step may replace the saved record, as a damaged file would.
                let saved = self.client.record(now, now.0 / 1_000_000_000);
                let saved = serde_json::to_vec(&saved).unwrap();
                let damaged = serde_json::from_slice(data.get(1..).unwrap_or_default());
                let record = damaged.unwrap_or_else(|_| serde_json::from_slice(&saved).unwrap());
                *self =
                    Self::new(self.config.clone(), now + Duration::from_secs(first.into()), record);
            }
        }
        self.poll();
    }
}

fn link_local(last: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, last.into())
}

fn config(bits: u8) -> Config {
    let policies = [AddressPolicy::Auto, AddressPolicy::Always, AddressPolicy::Never];
    Config {
        prefix_length: [None, Some(56), Some(48), Some(64)][usize::from(bits & 3)],
        address: policies[usize::from(bits >> 2 & 3) % 3],
        duid: (bits & 16 > 0).then(|| Duid::new(&[1; 130]).unwrap()),
        iaid: None,
        rapid_commit: bits & 32 == 0,
        reconfigure: bits & 64 == 0,
    }
}

/// Returns whether the client had a lease at some time.
fn check(input: &[u8]) -> bool {
    let (mut harness, mut was_bound) = (Harness::new(config(0b101), Instant(0), None), false);
    for mut step in steps(input) {
        harness.step(step.u8(), step.rest());
        was_bound |= !harness.client.leases().is_empty();
    }
    was_bound
}
