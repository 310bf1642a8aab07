//! Compares the fields of many packets with a value or a set.

use super::{Batch, PacketSet};
use crate::{
    lookup::{BATCH, Keys, MAX_OPERANDS, MISS, Range, TupleSpace},
    model::Operand,
    program::{ABSENT, Lookup, Source},
};

impl Batch<'_> {
    /// Returns the packets whose masked field is in a range, or else those where it is outside.
    pub fn compare(
        &mut self,
        source: Source,
        mask: u128,
        (low, high): Range,
        is_negated: bool,
        set: PacketSet,
    ) -> PacketSet {
        let mut passed = PacketSet::EMPTY;
        let narrow = |number: u128| number.try_into().unwrap_or(ABSENT);
        let (narrow_low, narrow_high) = (narrow(low), narrow(high));
        let contains = |value: u32| (narrow_low <= value) & (value <= narrow_high);
        match source {
            Source::Narrow(field) => self.read_narrow(field, set, |index, value| {
                let is_match = contains(value & mask as u32) != is_negated;
                passed.insert_if(index, is_match & (value != ABSENT));
            }),
            Source::Interface(field) => self.read_interface(field, set, |index, [name, device]| {
                passed.insert_if(index, (contains(name) | contains(device)) != is_negated);
            }),
            Source::Address(_) | Source::Wide(_) => {
                let mut keys = Keys::default();
                for (index, key) in self.gather(source, mask, set, &mut keys).zip(&keys.keys) {
                    passed.insert_if(index, ((low <= *key) & (*key <= high)) != is_negated);
                }
            }
        }
        passed
    }

    /// Writes each packet's element, or [`MISS`], to `found`. Returns the packets that have the key.
    pub fn look_up(
        &mut self,
        lookup: &Lookup,
        set: PacketSet,
        found: &mut [u32; BATCH],
    ) -> PacketSet {
        let mut present = PacketSet::EMPTY;
        match lookup {
            Lookup::Single { source: Source::Interface(field), tree, .. } => {
                // The packets of a batch often share an interface.
                let mut last = ([ABSENT; 2], MISS);
                self.read_interface(*field, set, |index, names| {
                    if names != last.0 {
                        last = (names, tree.get(names[0].into()).min(tree.get(names[1].into())));
                    }
                    found[index] = last.1;
                    present.insert_if(index, true);
                });
            }
            Lookup::Single { source, mask, tree } => {
                let mut keys = Keys::default();
                present = self.gather(*source, *mask, set, &mut keys);
                tree.look_up(&mut keys, present.len());
                present.zip(&keys.values).for_each(|(index, &value)| found[index] = value);
            }
            Lookup::Concatenation { key, tuples } => {
                present = set.filter(|index| {
                    self.find_element(key, tuples, index).map(|it| found[index] = it).is_some()
                });
            }
        }
        present
    }

    fn find_element(&mut self, key: &[Operand], tuples: &TupleSpace, index: usize) -> Option<u32> {
        let (mut values, mut positions) = ([0; MAX_OPERANDS], [0; MAX_OPERANDS]);
        // A bit for each operand that is an interface with two names.
        let mut ambiguous = 0u32;
        for (place, operand) in key.iter().enumerate() {
            let value = self.read(operand.field, index)?;
            values[place] = if operand.field.is_interface() {
                positions[place] = self.names.positions(value as u16);
                let (name, device) = (positions[place] & 0xffff, positions[place] >> 16);
                ambiguous |= u32::from(name != device) << place;
                name.into()
            } else {
                value & operand.mask
            };
        }
        let mut first = tuples.get(&values[..key.len()]);
        // Tries every other choice of names, with a bit for each operand that uses its device's.
        let mut devices = ambiguous;
        while devices != 0 {
            for place in (0..key.len()).filter(|it| ambiguous >> it & 1 != 0) {
                values[place] = (positions[place] >> (16 * (devices >> place & 1)) & 0xffff).into();
            }
            first = first.min(tuples.get(&values[..key.len()]));
            devices = (devices - 1) & ambiguous;
        }
        Some(first)
    }
}
