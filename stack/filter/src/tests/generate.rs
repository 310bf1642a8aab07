//! Random rule sets and packets, from small pools of values so that they often match.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::packet;
use crate::{
    Ct, Packet,
    model::{
        Base, Chain, Element, Fib, FibAddress, FibInterface, FibResult, Field, Hook, Limit,
        LimitUnit, Log, Match, Mss, Name, Operand, Policy, Reject, Rule, RuleSet, Set, Span, Step,
        Table, Test, Value, Verdict,
    },
};

/// The names of each slot.
pub const NAMES: &[&[&str]] =
    &[&["wan", "eth0"], &["lan", "eth1"], &["lan2"], &["eth", "eth"], &["guest", "tap7"]];
const PORTS: &[u16] = &[0, 22, 53, 63, 64, 80, 443, 1023, 1024, 0x8700, 0xffff];
const PROTOCOLS: &[u8] = &[6, 6, 6, 17, 17, 58, 50, 51, 59];
const BYTES: &[u8] = &[0, 1, 2, 4, 8, 0x12, 64, 255];

pub struct Generator {
    pub random: StdRng,
    /// Whether rules may have limits, whose results depend on the order of the packets.
    has_limits: bool,
}

impl Generator {
    pub fn new(seed: u64, has_limits: bool) -> Self {
        Self { random: StdRng::seed_from_u64(seed), has_limits }
    }

    fn pick<T: Copy>(&mut self, values: &[T]) -> T {
        *values.choose(&mut self.random).unwrap()
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.random_ratio(1, count)
    }

    /// Returns a rule set whose first chain has `length` rules.
    pub fn rule_set(&mut self, length: usize) -> RuleSet {
        RuleSet { tables: vec![self.table(length), self.table(3)] }
    }

    /// The first two chains are base chains. A chain jumps only to later ones.
    fn table(&mut self, length: usize) -> Table {
        let limits = vec![("limit".into(), self.limit())];
        let mut table =
            Table { counters: vec!["a".into(), "b".into()], limits, ..Table::default() };
        for index in 0..6 {
            let length = if index == 0 { length } else { self.pick(&[0, 1, 4, 12]) };
            let matches = if length > 100 { 2..5 } else { 0..4 };
            let rules = (0..length).map(|_| {
                let matches = self.random.random_range(matches.clone());
                let mut rule = self.rule(&mut table, index, matches);
                // Few rules of a long chain have a verdict, so that packets also reach its end.
                if !self.random.random_ratio(25.min(length as u32), length as u32) {
                    rule.steps.retain(|it| {
                        !matches!(it, Step::Verdict(_) | Step::Reject(_) | Step::VerdictMap { .. })
                    });
                }
                rule
            });
            let rules = rules.collect();
            let base = (index < 2).then(|| Base {
                hook: if length > 12 {
                    Hook::Postrouting
                } else {
                    self.pick(&[Hook::Postrouting, Hook::Input])
                },
                priority: if length > 100 { -200 } else { self.pick(&[0, 0, -100, 10]) },
                sequence: self.pick(&[0, 1]),
                policy: self.pick(&[Policy::Accept, Policy::Accept, Policy::Drop]),
            });
            table.chains.push(Chain { base, rules, ..Chain::default() });
        }
        table
    }

    fn rule(&mut self, table: &mut Table, chain: usize, matches: usize) -> Rule {
        let mut steps: Vec<_> = (0..matches).map(|_| self.test(table)).collect();
        while self.one_in(4) {
            let place = self.random.random_range(matches.saturating_sub(2)..=steps.len());
            steps.insert(place, self.statement());
        }
        steps.push(match self.random.random_range(0..8) {
            0 => Step::Reject(self.pick(&[Reject::TcpReset, Reject::Unreachable(1)])),
            1 => {
                let key = self.key();
                Step::VerdictMap { map: self.set(table, &key, Some(chain)), key }
            }
            _ => Step::Verdict(self.verdict(chain)),
        });
        steps.extend(self.one_in(10).then_some(Step::Counter));
        Rule { steps, ..Rule::default() }
    }

    fn statement(&mut self) -> Step {
        match self.random.random_range(0..9) {
            0 => Step::NamedCounter(self.pick(&[0, 1])),
            1 => Step::Log(Log::default()),
            2 => Step::ClampMss(self.pick(&[Mss::Fixed(1024), Mss::Fixed(443), Mss::RouteMtu])),
            3 if self.has_limits => Step::Limit(self.limit()),
            4 if self.has_limits => Step::NamedLimit(0),
            5 if self.one_in(3) => Step::Never,
            _ => Step::Counter,
        }
    }

    fn limit(&mut self) -> Limit {
        let (unit, rate) = self.pick(&[(LimitUnit::Packets, 7), (LimitUnit::Bytes, 300)]);
        let (period, burst) = (self.pick(&[1, 60]), self.pick(&[0, 1, 100]));
        Limit { unit, rate, period, burst, is_over: self.one_in(3) }
    }

    fn verdict(&mut self, chain: usize) -> Verdict {
        let target = self.random.random_range(chain.max(1) + 1..8);
        match self.random.random_range(0..10) {
            0..=2 if target < 6 => Verdict::Jump(target),
            3 if target < 6 => Verdict::Goto(target),
            4 => Verdict::Return,
            5 => Verdict::Drop,
            6 | 7 => Verdict::Accept,
            _ => Verdict::Continue,
        }
    }

    fn test(&mut self, table: &mut Table) -> Step {
        let key = self.key();
        let test = match key[..] {
            [operand] if !self.one_in(4) => Test::Value(self.value(operand)),
            _ => Test::Set(self.set(table, &key, None)),
        };
        Step::Match(Match { key, is_negated: self.one_in(5), test })
    }

    fn key(&mut self) -> Vec<Operand> {
        (0..self.pick(&[1, 1, 1, 1, 1, 1, 2, 3])).map(|_| self.operand()).collect()
    }

    /// Adds a set, or with `chain` a verdict map for that chain.
    fn set(&mut self, table: &mut Table, key: &[Operand], chain: Option<usize>) -> usize {
        let verdict = |this: &mut Self| chain.map_or(Verdict::Continue, |it| this.verdict(it));
        let length = if self.one_in(100) { 300 } else { self.pick(&[0, 1, 2, 3, 10]) };
        let element = |_| Element {
            key: key.iter().map(|&it| self.value(it)).collect(),
            verdict: verdict(self),
        };
        let elements = (0..length).map(element).collect();
        let catch_all = self.one_in(20).then(|| verdict(self));
        table.sets.push(Set { name: None, elements, catch_all });
        table.sets.len() - 1
    }

    fn operand(&mut self) -> Operand {
        let fib = Fib {
            address: self.pick(&[FibAddress::Source, FibAddress::Destination]),
            interface: self.pick(&[None, Some(FibInterface::Input), Some(FibInterface::Output)]),
            result: self.pick(&[FibResult::Exists, FibResult::Interface, FibResult::Type]),
        };
        #[rustfmt::skip]
        let fields: &[Field] = if self.one_in(5) {
            &[
                Field::Length, Field::PacketType, Field::DSCP, Field::ECN, Field::FLOW_LABEL,
                Field::PAYLOAD_LENGTH, Field::NEXT_HEADER, Field::HOP_LIMIT, Field::ICMP_TYPE,
                Field::ICMP_CODE, Field::FRAGMENT_OFFSET, Field::MORE_FRAGMENTS, Field::FRAGMENT_ID,
                Field::HasExtension(44), Field::HasExtension(0), Field::HasTcpOption(2),
                Field::TcpOption(2, Span::new(16, 16)), Field::CtStatus, Field::CtDirection,
                Field::Transport(Span::new(28, 16)), Field::Transport(Span::new(24, 16)),
                Field::Network(Span::new(48, 16)), Field::Fib(fib),
            ]
        } else {
            &[
                Field::InputInterface, Field::OutputInterface, Field::Protocol, Field::SOURCE,
                Field::DESTINATION, Field::SOURCE_PORT, Field::DESTINATION_PORT, Field::TCP_FLAGS,
                Field::CtState,
            ]
        };
        let mask = if self.one_in(8) { self.pick(&[6, 0x12, 0xff00_00ff]) } else { u128::MAX };
        Operand { field: self.pick(fields), mask }
    }

    fn value(&mut self, Operand { field, mask }: Operand) -> Value {
        if field.is_interface() {
            let text = self.pick(&["wan", "lan", "lan2", "eth", "eth1", "lo", "l", "other"]).into();
            return Value::Name(Name { text, is_wildcard: self.one_in(3) });
        }
        let (low, other) = (self.number(field) & mask, self.number(field) & mask);
        match self.random.random_range(0..10) {
            0 => Value::Range(low, other),
            1 => Value::Range(low, self.pick(&[field.max(), u128::MAX, 1 << 20])),
            2..=6 if field.max() == u128::MAX => Value::prefix(low, self.pick(&[16, 48, 64, 127])),
            _ => Value::exactly(low),
        }
    }

    fn number(&mut self, field: Field) -> u128 {
        match field {
            Field::SOURCE | Field::DESTINATION => self.address(),
            Field::Protocol | Field::NEXT_HEADER => self.pick(PROTOCOLS).into(),
            Field::Length | Field::PAYLOAD_LENGTH => self.pick(&[8, 24, 48, 64, 72]),
            _ if field.max() > 0xff => self.pick(PORTS).into(),
            _ => u128::from(self.pick(BYTES)) & field.max(),
        }
    }

    fn address(&mut self) -> u128 {
        let network = self.pick(&[0, 0xfd00, 0xfd00, 0xfd00, 0xfe80, 0xff02]) << 112;
        let subnet = self.pick(&[0, 1, 0x1_0000]) << 64;
        if self.one_in(30) { u128::MAX } else { network | subnet | self.pick(&[0, 1, 2]) }
    }

    /// Returns the bytes of a packet, which may be a later fragment or truncated if `is_irregular`.
    pub fn bytes(&mut self, is_irregular: bool) -> Vec<u8> {
        let mut protocol = self.pick(PROTOCOLS);
        let mut payload = [self.pick(PORTS), self.pick(PORTS)].map(u16::to_be_bytes).concat();
        payload.resize(self.pick(&[8, 24, 24]), 0);
        if let [.., offset, flags, _, _, _, _, _, _, kind, length, high, low] = &mut payload[..] {
            (*offset, *flags) = (self.pick(&[0x50, 0x60, 0x60]), self.pick(BYTES));
            (*kind, *length, [*high, *low]) =
                (2, self.pick(&[4, 4, 4, 9]), self.pick(PORTS).to_be_bytes());
        }
        while self.one_in(6) {
            let offset = if is_irregular { self.pick(&[0, 1, 8]) } else { 1 };
            payload.splice(..0, [protocol, 0, 0, offset, 0, 0, 0, 22]);
            protocol = self.pick(&[0, 43, 44, 60]);
        }
        let mut bytes = packet(self.address(), self.address(), protocol, &payload);
        (bytes[1], bytes[3], bytes[7]) = (self.pick(BYTES), self.pick(&[0, 22]), self.pick(BYTES));
        if is_irregular && self.one_in(4) {
            bytes.truncate(self.random.random_range(0..bytes.len()));
        }
        bytes
    }

    pub fn packet<'a>(&mut self, bytes: &'a [u8]) -> Packet<'a> {
        let slots = [0, 1, 2, 3, 4, Packet::NO_INTERFACE, Packet::LOOPBACK];
        let (direction, status) = (self.pick(&[0, 1]), self.pick(&[0, 22]));
        let ct = Ct { state: self.pick(&[1, 2, 4, 8, 64]), direction, status };
        let (input, output) = (self.pick(&slots), self.pick(&slots));
        Packet { bytes, input, output, ct, packet_type: self.pick(&[0, 2]) }
    }
}
