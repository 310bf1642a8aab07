//! The Reconfiguration Key Authentication Protocol (RFC 8415 §20.4, §21.11).

use std::fmt;

use hmac::{Hmac, Mac};
use md5::Md5;
use serde::{Deserialize, Serialize};

use super::option::{self, code};

/// The protocol (RKAP), the algorithm (HMAC-MD5) and the replay detection method (a counter).
const METHOD: [u8; 3] = [3, 1, 0];
const KEY: u8 = 1;
const DIGEST: u8 = 2;
const DIGEST_LENGTH: usize = 16;
/// The length of a message's type and transaction ID.
const MESSAGE_HEADER: usize = 4;

/// The secret with which a server signs its Reconfigure messages to one client.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReconfigureKey(pub [u8; 16]);

impl ReconfigureKey {
    /// Writes the digest into `message`, which must have an [`Authentication::Digest`].
    pub fn sign(&self, message: &mut [u8]) {
        if let Some(start) = digest_offset(message) {
            let digest = self.hmac(message, start).finalize().into_bytes();
            message[start..start + DIGEST_LENGTH].copy_from_slice(&digest);
        }
    }

    /// Returns whether `message` was signed with this key.
    pub fn verifies(&self, message: &[u8]) -> bool {
        digest_offset(message).is_some_and(|start| {
            self.hmac(message, start).verify_slice(&message[start..start + DIGEST_LENGTH]).is_ok()
        })
    }

    /// Hashes `message`, with zeros in place of the digest at `start`.
    fn hmac(&self, message: &[u8], start: usize) -> Hmac<Md5> {
        Hmac::<Md5>::new_from_slice(&self.0)
            .expect("HMAC takes a key of any length")
            .chain_update(&message[..start])
            .chain_update([0; DIGEST_LENGTH])
            .chain_update(&message[start + DIGEST_LENGTH..])
    }
}

impl fmt::Debug for ReconfigureKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReconfigureKey(..)")
    }
}

/// Returns where the digest starts in `message`.
fn digest_offset(message: &[u8]) -> Option<usize> {
    let mut end = MESSAGE_HEADER;
    for (code, data) in option::split(message.get(MESSAGE_HEADER..)?).map_while(Result::ok) {
        end += option::HEADER + data.len();
        if code == code::AUTHENTICATION {
            let has_digest = matches!(Authentication::parse(data)?, Authentication::Digest { .. });
            return has_digest.then(|| end - DIGEST_LENGTH);
        }
    }
    None
}

/// An Authentication option. `replay` is the server's strictly increasing counter (§20.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Authentication {
    /// In a Reply: the key for later Reconfigure messages.
    Key { replay: u64, key: ReconfigureKey },
    /// In a Reconfigure: the HMAC-MD5 of the message.
    Digest { replay: u64, digest: [u8; DIGEST_LENGTH] },
}

impl Authentication {
    /// Returns `None` for any protocol other than RKAP.
    pub(super) fn parse(mut data: &[u8]) -> Option<Self> {
        option::take(&mut data).filter(|method| *method == METHOD)?;
        let replay = u64::from_be_bytes(option::take(&mut data)?);
        match (option::take(&mut data)?, data.try_into().ok()?) {
            ([KEY], key) => Some(Self::Key { replay, key: ReconfigureKey(key) }),
            ([DIGEST], digest) => Some(Self::Digest { replay, digest }),
            _ => None,
        }
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (replay, kind, value) = match *self {
            Self::Key { replay, key } => (replay, KEY, key.0),
            Self::Digest { replay, digest } => (replay, DIGEST, digest),
        };
        let data = [&METHOD[..], &replay.to_be_bytes(), &[kind], &value].concat();
        option::put(out, code::AUTHENTICATION, &data);
    }
}
