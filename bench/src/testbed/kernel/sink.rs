//! The sink: a BPF program that counts a frame only if it was forwarded correctly.
//!
//! It drops the test traffic and passes the rest to the kernel, which answers solicitations. It
//! runs in traffic control, because with XDP a veth would copy each frame on the subject's core.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use sixhop_drivers::bpf::{self, Hook, Instruction, Map};
use sixhop_netns::Namespace;
use sixhop_proto::wire::Mac;

use super::{device_index, ip_batch};
use crate::traffic::{FRAME_BYTES, HOP_LIMIT_AT, NEXT_HEADER_AT, ROUTER_OUT_MAC, SINK_MAC, UDP};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Counts {
    /// Frames from the router's address to the sink's, with the expected hop limit.
    pub routed: u64,
    /// All other UDP frames.
    pub wrong: u64,
}

/// The attached sink program and its counters.
pub struct Sink {
    counters: Map,
    _link: OwnedFd,
    namespace: Namespace,
}

impl Sink {
    /// Attaches the sink. `hop_limit` is the value expected in a forwarded frame.
    pub fn new(namespace: Namespace, device: &str, hop_limit: u8) -> Result<Self> {
        let counters = Map::of_counters(2).context("cannot make the sink's counters")?;
        let link = namespace.enter(|| {
            bpf::attach(&program(&counters, hop_limit), Hook::Ingress, device_index(device)?)
                .context("cannot attach the sink")
        })??;
        Ok(Self { counters, _link: link, namespace })
    }

    /// Makes the sink's entries for the router permanent. Linux has one neighbor table for all
    /// namespaces, and the sink must still answer when a flood has filled that table.
    pub fn keep_neighbors(&self) -> Result<()> {
        let neighbors = self.namespace.run("ip -6 neighbor show")?;
        let keep = |(address, _)| {
            let mac = Mac(ROUTER_OUT_MAC);
            format!("neighbor replace {address} dev in lladdr {mac} nud permanent\n")
        };
        let commands = neighbors.lines().filter_map(|line| line.split_once(' ')).map(keep);
        ip_batch(&self.namespace, &commands.collect::<String>())
    }

    /// Returns the number of correctly forwarded frames. Fails if any frame was wrong.
    pub fn routed(&self) -> Result<u64> {
        let Counts { routed, wrong } = self.counts()?;
        ensure!(wrong == 0, "{wrong} frames arrived with wrong addresses or hop limits");
        Ok(routed)
    }

    fn counts(&self) -> Result<Counts> {
        let counters = self.counters.read_counters()?;
        Ok(Counts { routed: counters[0], wrong: counters[1] })
    }
}

fn program(counters: &Map, hop_limit: u8) -> Vec<Instruction> {
    const DROP: i32 = 2;
    const PASS: i32 = 0;
    let count = |counter: i16| {
        let [address, continued] = Instruction::counters(1, counters);
        let add = [Instruction::set(2, 1), Instruction::add_to_memory(1, 8 * counter, 2)];
        [[address, continued], add, [Instruction::set(0, DROP), Instruction::EXIT]].concat()
    };
    let (routed, wrong) = (count(0), count(1));

    // The checks are built from the last to the first, so that each jump distance is known.
    let mut checks = routed;
    let mut expect = |load, value| {
        checks.splice(..0, [load, Instruction::skip_unless(4, value, checks.len() as i16)]);
    };
    expect(Instruction::load::<u8>(4, 2, HOP_LIMIT_AT as i16), hop_limit.into());
    let addresses = [SINK_MAC, ROUTER_OUT_MAC].concat();
    for (word, offset) in addresses.as_chunks().0.iter().zip((0..).step_by(4)) {
        expect(Instruction::load::<u32>(4, 2, offset), u32::from_ne_bytes(*word));
    }

    let to_the_end = (checks.len() + wrong.len()) as i16;
    let is_udp = vec![
        // The start and the end of the frame, from `struct __sk_buff`.
        Instruction::load::<u32>(2, 1, 76),
        Instruction::load::<u32>(3, 1, 80),
        Instruction::copy(4, 2),
        Instruction::add(4, FRAME_BYTES as i32),
        Instruction::skip_if_above(4, 3, to_the_end + 2),
        Instruction::load::<u8>(4, 2, NEXT_HEADER_AT as i16),
        Instruction::skip_unless(4, UDP.into(), to_the_end),
    ];
    [is_udp, checks, wrong, vec![Instruction::set(0, PASS), Instruction::EXIT]].concat()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sixhop_netns::{Need, PATIENCE, Veth, require, wait_for};

    use super::*;
    use crate::testbed::kernel::generator::Generator;
    use crate::traffic::Traffic;
    use crate::traffic::table::Table;

    #[test]
    fn only_a_frame_that_was_routed_counts() -> Result<()> {
        if !require(&[Need::Xdp]) {
            return Ok(());
        }
        let mut good = Traffic::toward(&Table::default_route()).0[0];
        good[..12].copy_from_slice(&[SINK_MAC, ROUTER_OUT_MAC].concat());
        good[HOP_LIMIT_AT] -= 1;
        for spoiled in [None, Some(0), Some(5), Some(11), Some(HOP_LIMIT_AT)] {
            let (near, far) = (Namespace::new()?, Namespace::new()?);
            Veth::default().join((&near, "out"), (&far, "in"))?;
            let (sink, mut generator) =
                (Sink::new(far, "in", good[HOP_LIMIT_AT])?, Generator::new(near, "out")?);
            let mut frame = good;
            spoiled.into_iter().for_each(|at| frame[at] += 1);
            let counts = wait_for("a frame", PATIENCE, || {
                generator.load(&Traffic([frame].into()), Duration::from_millis(1), || Ok(0))?;
                Ok(Some(sink.counts()?).filter(|counts| counts.routed + counts.wrong > 0))
            })?;
            assert_eq!(
                (counts.routed > 0, counts.wrong > 0),
                (spoiled.is_none(), spoiled.is_some())
            );
        }
        Ok(())
    }
}
