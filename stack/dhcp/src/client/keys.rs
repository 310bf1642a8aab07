//! The servers' keys for Reconfigure messages (RFC 8415 §20.3, §20.4.3).

use serde::{Deserialize, Serialize};

use crate::wire::{Authentication, Duid, Message, ReconfigureKey};

/// One server's key, with the highest replay counter that the server has used with it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ServerKey {
    pub server: Duid,
    pub key: ReconfigureKey,
    pub replay: u64,
}

/// At most two keys: that of the server of the leases, and that of the latest other server.
#[derive(Debug, Default)]
pub(super) struct Keys(pub Vec<ServerKey>);

impl Keys {
    /// Records the key in a Reply from `server`. The key of `leasing_server` is never evicted.
    pub fn learn(&mut self, server: &Duid, reply: &Message, leasing_server: Option<&Duid>) {
        let Some(Authentication::Key { replay, key }) = reply.authentication else { return };
        // A server that has lost its state starts a new counter, but also sends a new key.
        let same = self.of(server).filter(|known| known.key == key);
        let replay = same.map_or(replay, |known| known.replay.max(replay));
        self.0.retain(|it| it.server != *server && Some(&it.server) == leasing_server);
        self.0.push(ServerKey { server: server.clone(), key, replay });
    }

    pub fn of(&self, server: &Duid) -> Option<&ServerKey> {
        self.0.iter().find(|known| known.server == *server)
    }

    /// Returns whether the Reconfigure `message`, which was parsed from `bytes`, is signed by
    /// `server` and is newer than its earlier messages. If so, its counter is recorded.
    pub fn authenticate(&mut self, server: &Duid, message: &Message, bytes: &[u8]) -> bool {
        let known = self.0.iter_mut().find(|known| known.server == *server);
        match (known, message.authentication) {
            (Some(known), Some(Authentication::Digest { replay, .. }))
                if replay > known.replay && known.key.verifies(bytes) =>
            {
                known.replay = replay;
                true
            }
            _ => false,
        }
    }
}
