//! Writes captured frames as a pcapng file, one block at a time.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::{
    enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
    interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
    interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption},
    opt_common::CommonOption,
    section_header::{SectionHeaderBlock, SectionHeaderOption},
};
use sixhop_proto::trace::{Captured, Direction};
use sixhop_proto::{Stack, config::InterfaceId};

use crate::server::interfaces::interface_name;

/// The low bits of a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// The length of the two MAC addresses, and the EtherType of the 802.1Q tag that follows them.
const MAC_ADDRESSES: usize = 12;
const TPID: u16 = 0x8100;

pub struct Pcapng {
    writer: PcapNgWriter<Vec<u8>>,
    snap_length: u32,
    /// The interfaces that the file has described, with their numbers in it.
    described: HashMap<InterfaceId, u32>,
}

impl Pcapng {
    /// Starts a file that describes all interfaces, or `only` one. Readers such as tcpdump block
    /// until they have read an interface description.
    pub fn new(stack: &Stack, only: Option<InterfaceId>, snap_length: u32) -> Result<Self> {
        let program = concat!("sixhop ", env!("CARGO_PKG_VERSION"));
        let options = vec![SectionHeaderOption::UserApplication(program.into())];
        let header = SectionHeaderBlock { options, ..Default::default() };
        let writer = PcapNgWriter::with_section_header(Vec::new(), header)?;
        let mut file = Self { writer, snap_length, described: HashMap::new() };
        for (id, _) in stack.interfaces().filter(|(id, _)| only.is_none_or(|only| only == *id)) {
            file.number_of(stack, id)?;
        }
        Ok(file)
    }

    /// Returns an interface's number in the file. An interface that a reload has added is described
    /// first.
    fn number_of(&mut self, stack: &Stack, id: InterfaceId) -> Result<u32> {
        if let Some(number) = self.described.get(&id) {
            return Ok(*number);
        }
        self.writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: self.snap_length,
            options: vec![InterfaceDescriptionOption::IfName(interface_name(stack, id).into())],
        })?;
        self.described.insert(id, self.described.len() as u32);
        Ok(self.described.len() as u32 - 1)
    }

    pub fn write(&mut self, stack: &Stack, time: SystemTime, frame: &Captured) -> Result<()> {
        let mut options = vec![EnhancedPacketOption::Flags(match frame.direction {
            Direction::In => INBOUND,
            Direction::Out => OUTBOUND,
        })];
        options.extend(frame.dropped.map(|reason| {
            let comment = format!("dropped: {}", reason.name());
            EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))
        }));
        let (mut data, mut length) = (frame.bytes.clone(), frame.length);
        let tag = match frame.direction {
            Direction::In => frame.vlan_tag,
            Direction::Out => stack.vlan(frame.interface),
        };
        // The workers record frames without their tags. The file shows them as they are on the wire.
        if let Some(tag) = tag {
            let position = data.len().min(MAC_ADDRESSES);
            data.splice(position..position, [TPID, tag].into_iter().flat_map(u16::to_be_bytes));
            data.truncate(self.snap_length as usize);
            length += 4;
        }
        let block = EnhancedPacketBlock {
            interface_id: self.number_of(stack, frame.interface)?,
            timestamp: since_1970(time),
            original_len: length as u32,
            data: data.into(),
            options,
        };
        self.writer.write_pcapng_block(block)?;
        Ok(())
    }

    /// Records the number of lost frames. It is not known per interface, so the first one gets the
    /// total.
    pub fn finish(&mut self, lost: u64) -> Result<()> {
        if !self.described.is_empty() {
            self.writer.write_pcapng_block(InterfaceStatisticsBlock {
                interface_id: 0,
                timestamp: since_1970(SystemTime::now()),
                options: vec![InterfaceStatisticsOption::IsbOsDrop(lost)],
            })?;
        }
        Ok(())
    }

    /// Moves the blocks that have been written so far to `part`.
    pub fn move_to(&mut self, part: &mut Vec<u8>) {
        part.append(self.writer.get_mut());
    }
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}
