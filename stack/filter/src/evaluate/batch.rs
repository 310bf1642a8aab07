//! Reads one field from many packets.

use super::PacketSet;
use crate::{
    Decision, Environment, Packet,
    lookup::{BATCH, Keys, Names},
    model::{Field, Hook, Mss},
    packet::{Transport, View},
    program::{ABSENT, Narrow, Source},
};

/// The packets of one evaluation, with what has been found out about them so far.
pub(super) struct Batch<'a> {
    pub hook: Hook,
    pub packets: &'a [Packet<'a>],
    pub decisions: &'a mut [Decision],
    pub names: &'a Names,
    pub environment: &'a mut dyn Environment,

    /// The packets whose transport header has been looked for. Most rule sets accept established
    /// flows first, whose headers are then never read.
    parsed: PacketSet,
    transports: Option<[Transport<'a>; BATCH]>,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn new(
        hook: Hook,
        packets: &'a [Packet<'a>],
        decisions: &'a mut [Decision],
        names: &'a Names,
        environment: &'a mut dyn Environment,
    ) -> Self {
        Self {
            hook,
            packets,
            decisions,
            names,
            environment,

            parsed: PacketSet::EMPTY,
            transports: None,
        }
    }

    /// Returns the transport headers, of which those of `packets` are valid.
    fn transports(&mut self, packets: PacketSet) -> &[Transport<'a>; BATCH] {
        let transports = self.transports.get_or_insert_with(|| [Transport::default(); BATCH]);
        for index in packets - self.parsed {
            transports[index] = Transport::of(self.packets[index].bytes);
        }
        self.parsed |= packets;
        transports
    }

    fn view(&self, index: usize) -> View<'a> {
        let packet = &self.packets[index];
        View {
            packet,
            transport: Transport::of(packet.bytes),
            hook: self.hook,

            mss: self.decisions[index].mss,
        }
    }

    /// Reads any field of one packet.
    pub fn read(&mut self, field: Field, index: usize) -> Option<u128> {
        self.view(index).read(field, self.environment)
    }

    /// Calls `each` with every packet's index and value, which may be [`ABSENT`].
    #[inline(always)]
    pub fn read_narrow(&mut self, field: Narrow, set: PacketSet, mut each: impl FnMut(usize, u32)) {
        let packets = self.packets;
        let other = match field {
            Narrow::Protocol => {
                let transports = self.transports(set);
                return set
                    .for_each(|it| each(it, transports[it].protocol.map_or(ABSENT, u32::from)));
            }
            Narrow::Transport(bits) => {
                let transports = self.transports(set);
                return set.for_each(|it| each(it, bits.read(transports[it].bytes)));
            }
            Narrow::Network(bits) => {
                return set.for_each(|it| each(it, bits.read(packets[it].bytes)));
            }
            Narrow::Length => return set.for_each(|it| each(it, packets[it].bytes.len() as u32)),

            Narrow::CtState => return set.for_each(|it| each(it, packets[it].ct.state.into())),
            Narrow::HopLimit => {
                let read = |it: &Packet| Some(it.bytes.get(7)?.wrapping_sub(it.hops_at(self.hook)));
                return set.for_each(|it| each(it, read(&packets[it]).map_or(ABSENT, u32::from)));
            }
            Narrow::Input => return set.for_each(|it| each(it, packets[it].input.into())),
            Narrow::Output => return set.for_each(|it| each(it, packets[it].output.into())),
            Narrow::Other(field) => field,
        };
        set.for_each(|it| each(it, self.read(other, it).map_or(ABSENT, |value| value as u32)));
    }

    /// Calls `each` with every packet's index and the positions of its interface's two names, unless
    /// the field is absent.
    #[inline(always)]
    pub fn read_interface(
        &mut self,
        field: Field,
        set: PacketSet,
        mut each: impl FnMut(usize, [u32; 2]),
    ) {
        let (packets, names) = (self.packets, self.names);
        let mut each = |index, slot| {
            let positions = names.positions(slot);
            each(index, [positions & 0xffff, positions >> 16]);
        };
        match field {
            Field::InputInterface => set.for_each(|it| each(it, packets[it].input)),
            Field::OutputInterface => set.for_each(|it| each(it, packets[it].output)),
            _ => set.for_each(|it| {
                self.read(field, it).into_iter().for_each(|slot| each(it, slot as u16))
            }),
        }
    }

    /// Puts the values of a narrow field, or the slots of an interface, into `column`, without gaps.
    pub fn read_column(&mut self, source: Source, set: PacketSet, column: &mut [u32; BATCH]) {
        let field = match source {
            Source::Narrow(field) => field,
            Source::Interface(Field::InputInterface) => Narrow::Input,
            Source::Interface(Field::OutputInterface) => Narrow::Output,
            Source::Interface(field) => Narrow::Other(field),
            Source::Address(_) | Source::Wide(_) => return,
        };
        let mut places = column.iter_mut();
        self.read_narrow(field, set, |_, value| {
            places.next().into_iter().for_each(|it| *it = value)
        });
    }

    /// Puts the masked values of a numeric field into `keys`, without gaps. Returns the packets that
    /// have the field.
    pub fn gather(
        &mut self,
        source: Source,
        mask: u128,
        set: PacketSet,
        keys: &mut Keys,
    ) -> PacketSet {
        let (mut absent, mut count) = (PacketSet::EMPTY, 0);
        let mut push = |index, value: Option<u128>| match value {
            Some(value) => {
                keys.keys[count % BATCH] = value & mask;
                count += 1;
            }
            None => absent.insert_if(index, true),
        };
        match source {
            Source::Narrow(field) => self.read_narrow(field, set, |index, value| {
                push(index, (value != ABSENT).then_some(value.into()));
            }),
            Source::Address(offset) => set.for_each(|index| {
                let bytes = self.packets[index].bytes.get(offset..).and_then(<[u8]>::first_chunk);
                push(index, bytes.copied().map(u128::from_be_bytes));
            }),
            Source::Wide(field) | Source::Interface(field) => {
                set.for_each(|index| push(index, self.read(field, index)));
            }
        }
        set - absent
    }

    /// Lowers the MSS in the packets' decisions, and returns the packets that go on through the rule.
    pub fn clamp(&mut self, to: Mss, set: PacketSet) -> PacketSet {
        set.filter(|index| {
            let mut view = self.view(index);
            let goes_on = view.clamp(to, self.environment);
            self.decisions[index].mss = view.mss;
            goes_on
        })
    }
}
