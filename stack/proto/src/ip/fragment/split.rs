//! Splits a message into fragments.

use crate::wire::{
    extension::{FRAGMENT_HEADER, Fragment},
    ipv6::{self, Header, protocol},
};

const HEADERS: usize = ipv6::HEADER + FRAGMENT_HEADER;

/// One fragment, ready to be written.
pub(crate) struct OutgoingFragment<'a> {
    header: Header,
    fragment: Fragment,
    data: &'a [u8],
}

impl OutgoingFragment<'_> {
    pub fn length(&self) -> usize {
        HEADERS + self.data.len()
    }

    pub fn write(&self, packet: &mut [u8]) {
        packet[ipv6::HEADER..HEADERS].copy_from_slice(&self.fragment.emit());
        packet[HEADERS..].copy_from_slice(self.data);
        self.header.write(packet);
    }
}

/// Returns the fragments, each of at most `mtu` bytes, of the packet that consists of `header` and
/// `message`.
pub(crate) fn split(
    header: Header,
    message: &[u8],
    mtu: u16,
    identification: u32,
) -> impl Iterator<Item = OutgoingFragment<'_>> {
    let size = (usize::from(mtu.max(ipv6::MIN_MTU)) - HEADERS) & !7;
    message.chunks(size).enumerate().map(move |(number, data)| {
        let offset = number * size;
        let more = offset + data.len() < message.len();
        OutgoingFragment {
            header: Header { protocol: protocol::FRAGMENT, ..header },
            fragment: Fragment { protocol: header.protocol, offset, more, identification },
            data,
        }
    })
}
