//! A whole message (RFC 8415 §8).

use std::{fmt, net::Ipv6Addr};

use super::{
    authentication::Authentication,
    duid::Duid,
    ia::Ia,
    names,
    option::{self, Malformed, code, put, put_with},
    status::{Status, StatusCode},
};

/// The types of RFC 8415 §7.3, except the two that only relay agents and servers exchange.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum MessageType {
    Solicit = 1,
    Advertise,
    Request,
    Confirm,
    Renew,
    Rebind,
    Reply,
    Release,
    Decline,
    Reconfigure,
    InformationRequest,
}

impl MessageType {
    const NAMES: [(Self, &str); 11] = [
        (Self::Solicit, "Solicit"),
        (Self::Advertise, "Advertise"),
        (Self::Request, "Request"),
        (Self::Confirm, "Confirm"),
        (Self::Renew, "Renew"),
        (Self::Rebind, "Rebind"),
        (Self::Reply, "Reply"),
        (Self::Release, "Release"),
        (Self::Decline, "Decline"),
        (Self::Reconfigure, "Reconfigure"),
        (Self::InformationRequest, "Information-request"),
    ];

    /// Returns the type that has the number `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        Some(Self::NAMES.get(usize::from(code).checked_sub(1)?)?.0)
    }

    /// Returns the type's name in the RFC.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize - 1].1
    }
}

impl fmt::Display for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A message, with a field for each option that this crate knows.
///
/// Parsing skips unknown options (RFC 8415 §16), and known ones whose data has the wrong length.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    /// The type.
    pub kind: MessageType,
    /// The transaction ID, of 24 bits.
    pub transaction: u32,
    /// The Client Identifier option.
    pub client_id: Option<Duid>,
    /// The Server Identifier option.
    pub server_id: Option<Duid>,
    /// The IA_NA options.
    pub addresses: Vec<Ia>,
    /// The IA_PD options.
    pub prefixes: Vec<Ia>,
    /// The IAIDs of the IA_TA options. Their contents are not parsed.
    pub temporary_addresses: Vec<u32>,
    /// The [codes](code) in the Option Request option.
    pub requested: Vec<u16>,
    /// The server's preference.
    pub preference: Option<u8>,
    /// The time since the exchange began, in hundredths of a second.
    pub elapsed: Option<u16>,
    /// The status of the whole message.
    pub status: Option<Status>,
    /// Whether there is a Rapid Commit option.
    pub rapid_commit: bool,
    /// Whether there is a Reconfigure Accept option.
    pub reconfigure_accept: bool,
    /// The message that a Reconfigure asks the client to send.
    pub reconfigure: Option<MessageType>,
    /// The Authentication option, if its protocol is RKAP.
    pub authentication: Option<Authentication>,
    /// The recursive DNS servers (RFC 3646 §3).
    pub dns_servers: Vec<Ipv6Addr>,
    /// The DNS search list (RFC 3646 §4). Parsed names have only letters, digits, `-`, `_` and `.`.
    pub search_list: Vec<String>,
    /// The seconds until the client should repeat its Information-request.
    pub information_refresh_time: Option<u32>,
    /// The longest interval between Solicit messages, in seconds.
    pub sol_max_rt: Option<u32>,
    /// The longest interval between Information-request messages, in seconds.
    pub inf_max_rt: Option<u32>,
}

impl Message {
    /// Returns a message without options.
    pub fn new(kind: MessageType, transaction: u32) -> Self {
        Self {
            kind,
            transaction,
            client_id: None,
            server_id: None,
            addresses: Vec::new(),
            prefixes: Vec::new(),
            temporary_addresses: Vec::new(),
            requested: Vec::new(),
            preference: None,
            elapsed: None,
            status: None,
            rapid_commit: false,
            reconfigure_accept: false,
            reconfigure: None,
            authentication: None,
            dns_servers: Vec::new(),
            search_list: Vec::new(),
            information_refresh_time: None,
            sol_max_rt: None,
            inf_max_rt: None,
        }
    }

    /// Returns whether there is an IA option of any type.
    pub fn has_ia(&self) -> bool {
        self.addresses.len() + self.prefixes.len() + self.temporary_addresses.len() > 0
    }

    /// Returns the status of the whole message. Without the option, that is success (§21.13).
    pub fn status_code(&self) -> StatusCode {
        self.status.as_ref().map_or(StatusCode::SUCCESS, |status| status.code)
    }

    /// Parses the payload of a UDP datagram.
    pub fn parse(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let [kind, a, b, c] = option::take(&mut bytes).ok_or(Malformed::Truncated)?;
        let kind = MessageType::from_code(kind).ok_or(Malformed::Type(kind))?;
        let mut message = Self::new(kind, u32::from_be_bytes([0, a, b, c]));
        let mut is_authenticated = false;
        for option in option::split(bytes) {
            let (code, data) = option?;
            if code == code::AUTHENTICATION && std::mem::replace(&mut is_authenticated, true) {
                return Err(Malformed::RepeatedAuthentication);
            }
            message.parse_option(code, data)?;
        }
        Ok(message)
    }

    fn parse_option(&mut self, code: u16, mut data: &[u8]) -> Result<(), Malformed> {
        let seconds = data.try_into().ok().map(u32::from_be_bytes);
        match (code, data) {
            (code::CLIENT_ID, _) => self.client_id = Some(Duid::new(data).ok_or(Malformed::Duid)?),
            (code::SERVER_ID, _) => self.server_id = Some(Duid::new(data).ok_or(Malformed::Duid)?),
            (code::IA_NA, _) => self.addresses.extend(Ia::parse(code, data)?),
            (code::IA_PD, _) => self.prefixes.extend(Ia::parse(code, data)?),
            (code::IA_TA, _) => self.temporary_addresses.extend(option::take_u32(&mut data)),
            (code::OPTION_REQUEST, _) => self.requested = list(data, u16::from_be_bytes),
            (code::PREFERENCE, &[preference]) => self.preference = Some(preference),
            (code::ELAPSED_TIME, &[a, b]) => self.elapsed = Some(u16::from_be_bytes([a, b])),
            (code::STATUS_CODE, _) => self.status = Status::parse(data),
            (code::RAPID_COMMIT, []) => self.rapid_commit = true,
            (code::RECONFIGURE_ACCEPT, []) => self.reconfigure_accept = true,
            (code::RECONFIGURE_MESSAGE, &[kind]) => self.reconfigure = MessageType::from_code(kind),
            (code::AUTHENTICATION, _) => self.authentication = Authentication::parse(data),
            (code::DNS_SERVERS, _) => self.dns_servers = list::<16, _>(data, Ipv6Addr::from),
            (code::SEARCH_LIST, _) => self.search_list = names::parse(data),
            (code::INFORMATION_REFRESH_TIME, _) => self.information_refresh_time = seconds,
            (code::SOL_MAX_RT, _) => self.sol_max_rt = seconds,
            (code::INF_MAX_RT, _) => self.inf_max_rt = seconds,
            _ => {}
        }
        Ok(())
    }

    /// Returns the payload of a UDP datagram.
    pub fn emit(&self) -> Vec<u8> {
        let mut bytes = self.transaction.to_be_bytes().to_vec();
        bytes[0] = self.kind as u8;
        let out = &mut bytes;
        self.client_id.iter().for_each(|duid| put(out, code::CLIENT_ID, duid.as_bytes()));
        self.server_id.iter().for_each(|duid| put(out, code::SERVER_ID, duid.as_bytes()));
        self.addresses.iter().for_each(|ia| ia.emit(code::IA_NA, out));
        self.prefixes.iter().for_each(|ia| ia.emit(code::IA_PD, out));
        self.temporary_addresses.iter().for_each(|it| put(out, code::IA_TA, &it.to_be_bytes()));
        put_list(out, code::OPTION_REQUEST, &self.requested, |it, out| {
            out.extend(it.to_be_bytes())
        });
        self.preference.iter().for_each(|it| put(out, code::PREFERENCE, &[*it]));
        self.elapsed.iter().for_each(|it| put(out, code::ELAPSED_TIME, &it.to_be_bytes()));
        self.status.iter().for_each(|status| status.emit(out));
        if self.rapid_commit {
            put(out, code::RAPID_COMMIT, &[]);
        }
        if self.reconfigure_accept {
            put(out, code::RECONFIGURE_ACCEPT, &[]);
        }
        self.reconfigure.iter().for_each(|it| put(out, code::RECONFIGURE_MESSAGE, &[*it as u8]));
        put_list(out, code::DNS_SERVERS, &self.dns_servers, |it, out| out.extend(it.octets()));
        put_list(out, code::SEARCH_LIST, &self.search_list, |name, out| names::emit(name, out));
        for (code, seconds) in [
            (code::INFORMATION_REFRESH_TIME, self.information_refresh_time),
            (code::SOL_MAX_RT, self.sol_max_rt),
            (code::INF_MAX_RT, self.inf_max_rt),
        ] {
            seconds.iter().for_each(|it| put(out, code, &it.to_be_bytes()));
        }
        self.authentication.iter().for_each(|it| it.emit(out));
        bytes
    }
}

/// Parses items of `N` bytes each. Returns none if the last one is incomplete.
fn list<const N: usize, T>(data: &[u8], parse: fn([u8; N]) -> T) -> Vec<T> {
    match data.as_chunks() {
        (items, []) => items.iter().copied().map(parse).collect(),
        _ => Vec::new(),
    }
}

/// Appends an option that lists `items`, unless there are none.
fn put_list<T>(out: &mut Vec<u8>, code: u16, items: &[T], emit: impl Fn(&T, &mut Vec<u8>)) {
    if !items.is_empty() {
        put_with(out, code, |out| items.iter().for_each(|item| emit(item, out)));
    }
}
