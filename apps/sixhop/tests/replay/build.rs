//! Builds frames and capture files, independently of the code that reads them.

use std::net::Ipv6Addr;
use std::time::Duration;

use sixhop_proto::config::Preference;
use sixhop_proto::time::Lifetime;
use sixhop_proto::wire::nd::{Body, Message, RouterAdvertisement};
use sixhop_proto::wire::nd_option::{NdOption, PrefixInformation};
use sixhop_proto::wire::{Mac, checksum, ethernet, ipv6};

const ETHERNET: u16 = 1;

/// Frames, each with its time stamp in milliseconds.
pub type Frames = [(u64, Vec<u8>)];

pub fn ip(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

/// Returns a node's MAC, which ends with the same byte as its addresses.
pub fn mac(address: &str) -> Mac {
    match ip(address).octets() {
        [0xff, .., c, d, e, f] => Mac([0x33, 0x33, c, d, e, f]),
        [.., last] => Mac([2, 0, 0, 0, 0, last]),
    }
}

pub fn nd(from: &str, to: &str, body: Body, options: Vec<NdOption>) -> Vec<u8> {
    frame(from, to, ipv6::protocol::ICMP, 255, Message { body, options }.emit())
}

pub fn frame(from: &str, to: &str, protocol: u8, hop_limit: u8, mut message: Vec<u8>) -> Vec<u8> {
    let (source, destination) = (ip(from), ip(to));
    checksum::fill(source, destination, protocol, &mut message);
    let header = ipv6::Header { source, destination, protocol, hop_limit };
    let mut frame = ethernet::blank_frame(&header.packet(&message));
    ethernet::write_header(&mut frame, mac(to), mac(from));
    frame
}

pub fn solicitation(from: &str) -> Vec<u8> {
    nd(from, "ff02::2", Body::RouterSolicitation, vec![NdOption::SourceLinkAddress(mac(from))])
}

/// Returns a Router Advertisement with a default route for 100 s, fd00:1::/64 for 1000 s, and
/// `more`.
pub fn advertisement(from: &str, to: &str, more: &[NdOption]) -> Vec<u8> {
    let body = Body::RouterAdvertisement(RouterAdvertisement {
        hop_limit: 33,
        managed: false,
        other_config: false,
        preference: Preference::High,
        router_lifetime: Lifetime(100),
        reachable_time: Duration::ZERO,
        retrans_timer: Duration::ZERO,
    });
    let prefix = NdOption::Prefix(PrefixInformation {
        prefix: "fd00:1::/64".parse().unwrap(),
        on_link: true,
        autonomous: true,
        valid: Lifetime(1000),
        preferred: Lifetime(500),
    });
    nd(from, to, body, [&[NdOption::SourceLinkAddress(mac(from)), prefix], more].concat())
}

/// The format options of a capture file.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub big_endian: bool,
    pub nanoseconds: bool,
    pub link_type: u16,
    pub snap_length: u32,
}

pub const PLAIN: Style =
    Style { big_endian: false, nanoseconds: false, link_type: ETHERNET, snap_length: 65_535 };

impl Style {
    fn words(self, words: &[u32]) -> Vec<u8> {
        let bytes = if self.big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
        words.iter().copied().flat_map(bytes).collect()
    }

    /// Returns the word that holds two 16-bit fields.
    fn pair(self, first: u16, second: u16) -> u32 {
        let (high, low) = if self.big_endian { (first, second) } else { (second, first) };
        u32::from(high) << 16 | u32::from(low)
    }

    fn ticks_per_millisecond(self) -> u64 {
        if self.nanoseconds { 1_000_000 } else { 1000 }
    }

    /// Returns a frame's captured and original lengths, followed by its captured bytes.
    fn snapped(self, frame: &[u8]) -> Vec<u8> {
        let kept = &frame[..frame.len().min(self.snap_length as usize)];
        [&self.words(&[kept.len() as u32, frame.len() as u32]), kept].concat()
    }

    pub fn pcap(self, frames: &Frames) -> Vec<u8> {
        let magic = if self.nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
        let mut file =
            self.words(&[magic, self.pair(2, 4), 0, 0, self.snap_length, self.link_type.into()]);
        for (time, frame) in frames {
            let fraction = time % 1000 * self.ticks_per_millisecond();
            file.extend(self.words(&[(time / 1000) as u32, fraction as u32]));
            file.extend(self.snapped(frame));
        }
        file
    }

    /// Returns a pcapng option. `length` may differ from the length of `value`.
    pub fn option(self, code: u16, length: u16, value: &[u8]) -> Vec<u8> {
        let mut option = [&self.words(&[self.pair(code, length)]), value].concat();
        option.resize(option.len().next_multiple_of(4), 0);
        option
    }

    pub fn pcapng(self, frames: &Frames) -> Vec<u8> {
        self.pcapng_with(frames, &[])
    }

    /// Returns a pcapng file in which every block ends with `options`.
    pub fn pcapng_with(self, frames: &Frames, options: &[u8]) -> Vec<u8> {
        let block = |kind, mut body: Vec<u8>| {
            body.resize(body.len().next_multiple_of(4), 0);
            body.extend(options);
            let length = body.len() as u32 + 12;
            [self.words(&[kind, length]), body, self.words(&[length])].concat()
        };
        let mut file = block(0x0a0d_0d0a, self.words(&[0x1a2b_3c4d, self.pair(1, 0), !0, !0]));
        let mut interface =
            self.words(&[self.pair(self.link_type, 0), self.snap_length, self.pair(9, 1)]);
        interface.extend([if self.nanoseconds { 9 } else { 6 }, 0, 0, 0]);
        file.extend(block(1, interface));
        file.extend(block(0x7777, b"a kind of block that nobody knows".to_vec()));
        // A name resolution block without records, and an interface statistics block.
        file.extend([block(4, vec![0; 4]), block(5, vec![0; 12])].concat());
        for (time, frame) in frames {
            let ticks = time * self.ticks_per_millisecond();
            let head = self.words(&[0, (ticks >> 32) as u32, ticks as u32]);
            file.extend(block(6, [head, self.snapped(frame)].concat()));
        }
        file
    }
}
