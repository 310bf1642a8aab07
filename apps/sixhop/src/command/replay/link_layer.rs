//! Removes the link-layer header of a captured frame, for each supported link type.
//!
//! The numbers and the layouts are those of tcpdump's list of link-layer header types.

use sixhop_proto::wire::{Mac, ethernet};

use super::file::Record;
use super::report::CaptureWarning::{self, Encrypted, Snapped, UnknownLinkType};

pub const IPV4: u16 = 0x0800;
/// The EtherType that stands for any payload other than IP.
const OTHER: u16 = 0;

/// A frame without its link-layer header.
#[derive(Default)]
pub struct Payload<'a> {
    /// The MAC addresses, if the header has them.
    pub from: Option<Mac>,
    pub to: Option<Mac>,
    /// The interface and the innermost VLAN.
    pub link: (u32, u16),
    pub ether_type: u16,
    pub bytes: &'a [u8],
}

type Result<T = ()> = std::result::Result<T, CaptureWarning>;

/// Returns the network-layer packet of `record`. A header that is cut short is [`Snapped`].
pub fn decapsulate(record: &Record) -> Result<Payload<'_>> {
    let mut payload =
        Payload { link: (record.interface, 0), bytes: &record.bytes, ..Payload::default() };
    payload.strip_header(record.link_type)?;
    payload.strip_tags()?;
    Ok(payload)
}

impl Payload<'_> {
    fn strip_header(&mut self, link_type: u16) -> Result {
        match link_type {
            // NULL and LOOP (BSD loopback and tunnels): an address family in either byte order.
            0 | 108 => {
                let family = self.take::<4>()?;
                self.set_family(u32::from_le_bytes(family).min(u32::from_be_bytes(family)));
            }
            // ETHERNET.
            1 => self.strip_ethernet()?,
            // SLIP, with its pseudo-header.
            8 => self.skip(16).and_then(|()| self.detect_ip())?,
            // PPP and PPP_HDLC, which may also carry Cisco HDLC.
            9 | 50 if matches!(self.bytes, [0x0f | 0x8f, 0, ..]) => self.strip_header(104)?,
            9 | 50 => self.strip_ppp()?,
            // FDDI.
            10 => {
                self.skip(1)?;
                (self.to, self.from) = (self.take_mac()?, self.take_mac()?);
                self.strip_llc();
            }
            // RAW (also under its numbers on Linux and on OpenBSD), IPV4 and IPV6.
            12 | 14 | 101 | 228 | 229 => self.detect_ip()?,
            // PPP_ETHER.
            51 => self.strip_pppoe()?,
            // ATM_RFC1483.
            100 => self.strip_llc(),
            // C_HDLC.
            104 => self.skip(2).and_then(|()| self.strip_ether_type())?,
            // IEEE802_11.
            105 => self.strip_wifi()?,
            // FRELAY: an address, and then an EtherType (Cisco) or an NLPID (RFC 2427).
            107 if matches!(self.bytes, [_, _, 3, 0x8e | 0xcc, ..]) => {
                self.skip(4).and_then(|()| self.detect_ip())?;
            }
            107 => self.skip(2).and_then(|()| self.strip_ether_type())?,
            // ENC (IPsec on BSD).
            109 => self.strip_header(0).and_then(|()| self.skip(8))?,
            // LINUX_SLL.
            113 => {
                self.skip(5)?;
                self.strip_cooked_address()?;
                self.strip_ether_type()?;
            }
            // PFLOG.
            117 => {
                let [length, family] = self.peek()?;
                self.set_family(family.into());
                self.skip(usize::from(length).next_multiple_of(4))?;
            }
            // IEEE802_11_RADIOTAP.
            127 => {
                let [_, _, low, high] = self.peek()?;
                self.skip(u16::from_le_bytes([low, high]).into())?;
                self.strip_wifi()?;
            }
            // PPI, which names the link type inside it.
            192 => {
                let [_, _, low, high, inner @ ..] = self.peek::<6>()?;
                self.strip_wrapper(u16::from_le_bytes([low, high]).into(), inner)?;
            }
            // PPP_WITH_DIR.
            204 => self.skip(1).and_then(|()| self.strip_ppp())?,
            // NFLOG.
            239 => self.strip_nflog()?,
            // PKTAP (`tcpdump -i any` on macOS), also under Apple's own number.
            149 | 258 => {
                let [a, b, c, d, .., low, high] = self.peek::<10>()?;
                self.strip_wrapper(u32::from_le_bytes([a, b, c, d]) as usize, [low, high])?;
            }
            // LINUX_SLL2.
            276 => {
                self.strip_ether_type()?;
                let [_, _, a, b, c, d, ..] = self.take::<9>()?;
                self.link.0 = u32::from_be_bytes([a, b, c, d]);
                self.strip_cooked_address()?;
            }
            _ => return Err(UnknownLinkType),
        }
        Ok(())
    }

    /// Removes what may stand between the link-layer header and the IP packet.
    fn strip_tags(&mut self) -> Result {
        loop {
            match self.ether_type {
                // 802.1Q, 802.1ad, and the tag that preceded 802.1ad.
                0x8100 | 0x88a8 | 0x9100 => {
                    self.link.1 = u16::from_be_bytes(self.take()?) & 0xfff;
                    self.strip_ether_type()?;
                }
                0x8864 => self.strip_pppoe()?,
                // MPLS labels, up to the one with the bottom-of-stack bit (RFC 3032 §2.1).
                0x8847 | 0x8848 => {
                    while self.take::<4>()?[2] & 1 == 0 {}
                    self.detect_ip()?;
                    if !matches!(self.bytes[0] >> 4, 4 | 6) {
                        self.ether_type = OTHER;
                    }
                }
                // An IEEE 802.3 length.
                1..=1500 => self.strip_llc(),
                _ => return Ok(()),
            }
        }
    }

    fn strip_ethernet(&mut self) -> Result {
        (self.to, self.from) = (self.take_mac()?, self.take_mac()?);
        self.strip_ether_type()
    }

    fn strip_ether_type(&mut self) -> Result {
        self.ether_type = u16::from_be_bytes(self.take()?);
        Ok(())
    }

    /// Removes the address length and the 8-byte address field of a Linux cooked header.
    fn strip_cooked_address(&mut self) -> Result {
        let ([length], mac) = (self.take()?, self.take_mac()?);
        self.from = mac.filter(|_| length == 6);
        self.skip(2)
    }

    /// Removes an LLC/SNAP header (RFC 1042). Any other LLC frame is not IP.
    fn strip_llc(&mut self) {
        self.ether_type = OTHER;
        if let [0xaa, 0xaa, 3, 0, 0, 0 | 0xf8, high, low, rest @ ..] = self.bytes {
            (self.ether_type, self.bytes) = (u16::from_be_bytes([*high, *low]), rest);
        }
    }

    fn strip_pppoe(&mut self) -> Result {
        let [_, code, ..] = self.take::<6>()?;
        self.ether_type = OTHER;
        // Any other code is a discovery packet (RFC 2516 §5).
        if code == 0 { self.strip_ppp() } else { Ok(()) }
    }

    /// The address and control bytes may be absent, and the protocol may be compressed to one byte
    /// (RFC 1661 §6.5, §6.6).
    fn strip_ppp(&mut self) -> Result {
        self.bytes = self.bytes.strip_prefix(&[0xff, 3]).unwrap_or(self.bytes);
        self.bytes = self.bytes.strip_prefix(&[0]).unwrap_or(self.bytes);
        self.ether_type = match self.take()? {
            [0x57] => ethernet::IPV6,
            [0x21] => IPV4,
            _ => OTHER,
        };
        Ok(())
    }

    /// Removes the header of an IEEE 802.11 data frame.
    fn strip_wifi(&mut self) -> Result {
        let [control, flags] = self.take()?;
        let (is_data, is_null, has_qos) = (control & 0x0c == 8, control & 0x40, control & 0x80);
        if !is_data || is_null != 0 {
            return Ok(());
        }
        if flags & 0x40 != 0 {
            return Err(Encrypted);
        }
        self.skip(2)?;
        let [first, second, third] = [self.take_mac()?, self.take_mac()?, self.take_mac()?];
        self.skip(2)?;
        // The To DS and From DS bits determine which addresses are the destination and the source.
        (self.to, self.from) = match flags & 3 {
            0 => (first, second),
            1 => (third, second),
            2 => (first, third),
            _ => (third, self.take_mac()?),
        };
        if has_qos != 0 {
            // In a QoS frame, the Order bit announces an HT Control field.
            self.skip(if flags & 0x80 == 0 { 2 } else { 6 })?;
        }
        // Some drivers pad the header to a multiple of four bytes.
        if matches!(self.bytes, [_, _, 0xaa, 0xaa, 3, ..]) {
            self.skip(2)?;
        }
        self.strip_llc();
        Ok(())
    }

    /// Finds the payload among the attributes, whose fields are in the capturing host's byte order.
    fn strip_nflog(&mut self) -> Result {
        const NFULA_PAYLOAD: u16 = 9;
        let [family, ..] = self.take::<4>()?;
        loop {
            let [a, b, c, d] = self.take()?;
            let read = if c == 0 { u16::from_be_bytes } else { u16::from_le_bytes };
            if read([c, d]) == NFULA_PAYLOAD {
                self.set_family(family.into());
                return Ok(());
            }
            self.skip(usize::from(read([a, b])).next_multiple_of(4).saturating_sub(4))?;
        }
    }

    /// Removes a header of `length` bytes, and then one of the little-endian link type `inner`.
    fn strip_wrapper(&mut self, length: usize, inner: [u8; 2]) -> Result {
        self.skip(length)?;
        match u16::from_le_bytes(inner) {
            // Nested wrappers could make the recursion arbitrarily deep.
            149 | 192 | 258 => Err(UnknownLinkType),
            link_type => self.strip_header(link_type),
        }
    }

    /// `AF_INET6` differs between Linux, Windows, the other BSDs, Solaris, FreeBSD and macOS.
    fn set_family(&mut self, family: u32) {
        self.ether_type = match family {
            2 => IPV4,
            10 | 23 | 24 | 26 | 28 | 30 => ethernet::IPV6,
            _ => OTHER,
        };
    }

    fn detect_ip(&mut self) -> Result {
        let [first] = self.peek()?;
        self.ether_type = if first >> 4 == 4 { IPV4 } else { ethernet::IPV6 };
        Ok(())
    }

    /// Takes a MAC address. The zeros of Linux's loopback device identify no node.
    fn take_mac(&mut self) -> Result<Option<Mac>> {
        Ok(Some(Mac(self.take()?)).filter(|mac| mac.0 != [0; 6]))
    }

    fn peek<const N: usize>(&self) -> Result<[u8; N]> {
        self.bytes.first_chunk().copied().ok_or(Snapped)
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.peek().and_then(|bytes| self.skip(N).map(|()| bytes))
    }

    fn skip(&mut self, length: usize) -> Result {
        self.bytes = self.bytes.get(length..).ok_or(Snapped)?;
        Ok(())
    }
}
