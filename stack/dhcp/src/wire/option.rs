//! The framing that all options share (RFC 8415 §21.1).

/// The codes of the options that this crate knows.
#[allow(missing_docs)]
pub mod code {
    pub const CLIENT_ID: u16 = 1;
    pub const SERVER_ID: u16 = 2;
    pub const IA_NA: u16 = 3;
    pub const IA_TA: u16 = 4;
    pub const IA_ADDRESS: u16 = 5;
    pub const OPTION_REQUEST: u16 = 6;
    pub const PREFERENCE: u16 = 7;
    pub const ELAPSED_TIME: u16 = 8;
    pub const AUTHENTICATION: u16 = 11;
    pub const STATUS_CODE: u16 = 13;
    pub const RAPID_COMMIT: u16 = 14;
    pub const RECONFIGURE_MESSAGE: u16 = 19;
    pub const RECONFIGURE_ACCEPT: u16 = 20;
    pub const DNS_SERVERS: u16 = 23;
    pub const SEARCH_LIST: u16 = 24;
    pub const IA_PD: u16 = 25;
    pub const IA_PREFIX: u16 = 26;
    pub const INFORMATION_REFRESH_TIME: u16 = 32;
    pub const PREFIX_EXCLUDE: u16 = 67;
    pub const SOL_MAX_RT: u16 = 82;
    pub const INF_MAX_RT: u16 = 83;
}

/// Why a datagram is not a message of a client or a server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The header or an option extends past the end of what contains it.
    #[error("the message is truncated")]
    Truncated,
    /// The type is unknown, or is that of a relay message.
    #[error("message type {0} is not one that clients and servers exchange")]
    Type(u8),
    /// A client or server identifier is not 3 to 130 bytes long.
    #[error("a DUID has an impossible length")]
    Duid,
    /// There is more than one Authentication option (RFC 8415 §20.2).
    #[error("the message has two Authentication options")]
    RepeatedAuthentication,
}

/// The length of an option's code and length fields.
pub(super) const HEADER: usize = 4;

/// Returns the code and the data of each option in `bytes`. The iteration ends after an error.
pub(super) fn split(mut bytes: &[u8]) -> impl Iterator<Item = Result<(u16, &[u8]), Malformed>> {
    std::iter::from_fn(move || {
        let all = std::mem::take(&mut bytes);
        (!all.is_empty()).then(|| {
            let (&[a, b, c, d], rest) = all.split_first_chunk().ok_or(Malformed::Truncated)?;
            let length = usize::from(u16::from_be_bytes([c, d]));
            let (data, rest) = rest.split_at_checked(length).ok_or(Malformed::Truncated)?;
            bytes = rest;
            Ok((u16::from_be_bytes([a, b]), data))
        })
    })
}

/// Appends an option, whose data `write` appends. The data must be shorter than 64 KiB.
pub(super) fn put_with(out: &mut Vec<u8>, code: u16, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend(code.to_be_bytes());
    out.extend([0; 2]);
    let start = out.len();
    write(out);
    let length = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn put(out: &mut Vec<u8>, code: u16, data: &[u8]) {
    put_with(out, code, |out| out.extend(data));
}

/// Removes the first `N` bytes from `bytes`, and returns them.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

pub(super) fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    take(bytes).map(u32::from_be_bytes)
}
