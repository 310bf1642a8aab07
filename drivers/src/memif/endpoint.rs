//! The state that a device shares with the threads of its connections: which peer owns the link.

use std::sync::Arc;
use std::{io, ptr};

use parking_lot::Mutex;

use super::connection::Connection;
use super::handshake::Rings;
use super::{ALREADY_CONNECTED, CLOSED, DisconnectReason, ErrorLog, Settings};
use crate::port::EventFd;

/// Our end of one memif link. At most one connection owns it at a time.
pub struct Endpoint {
    pub name: String,
    pub settings: Settings,
    /// The length of the longest frame.
    pub max_frame: usize,
    /// Wakes the management thread when a connection is established or ends.
    pub event: EventFd,
    owner: Mutex<Owner>,
    errors: Mutex<ErrorLog>,
}

enum Owner {
    Vacant,
    Handshaking(Arc<Connection>),
    /// The rings are kept here until the device takes them.
    Established(Arc<Connection>, Option<Rings>),
    /// The device has been dropped.
    Closed,
}

impl Owner {
    fn connection(&self) -> Option<&Arc<Connection>> {
        match self {
            Self::Handshaking(connection) | Self::Established(connection, _) => Some(connection),
            Self::Vacant | Self::Closed => None,
        }
    }

    fn is(&self, connection: &Connection) -> bool {
        self.connection().is_some_and(|owner| ptr::eq(&**owner, connection))
    }
}

impl Endpoint {
    pub fn new(name: &str, settings: &Settings, max_frame: usize) -> io::Result<Self> {
        let (name, settings, event) = (name.into(), settings.clone(), EventFd::new()?);
        let (owner, errors) = (Mutex::new(Owner::Vacant), Mutex::default());
        Ok(Self { name, settings, max_frame, event, owner, errors })
    }

    /// Makes `connection` the owner, unless there is one already.
    pub fn claim(&self, connection: &Arc<Connection>) -> Result<(), DisconnectReason> {
        let mut owner = self.owner.lock();
        match *owner {
            Owner::Vacant => *owner = Owner::Handshaking(connection.clone()),
            Owner::Closed => return Err(CLOSED.into()),
            _ => return Err(ALREADY_CONNECTED.into()),
        }
        Ok(())
    }

    pub fn is_owned_by(&self, connection: &Connection) -> bool {
        self.owner.lock().is(connection)
    }

    /// Offers the rings of a completed handshake to the device.
    pub fn establish(&self, connection: &Connection, rings: Rings) {
        let mut owner = self.owner.lock();
        if let Some(current) = owner.connection().filter(|_| owner.is(connection)) {
            *owner = Owner::Established(current.clone(), Some(rings));
            self.errors.lock().forget();
            self.event.signal();
        }
    }

    /// Returns the rings of a newly established connection, once.
    pub fn take_rings(&self) -> Option<(Arc<Connection>, Rings)> {
        let Owner::Established(connection, rings) = &mut *self.owner.lock() else { return None };
        Some((connection.clone(), rings.take()?))
    }

    /// Takes the link down and frees it for the next peer, if `connection` owns it.
    pub fn release(&self, connection: &Connection) {
        let mut owner = self.owner.lock();
        if owner.is(connection) {
            *owner = Owner::Vacant;
            self.event.signal();
        }
    }

    /// Releases the link, and gives `reason` to the peer and to the log.
    pub fn disconnect(&self, connection: &Connection, reason: DisconnectReason) {
        self.release(connection);
        if connection.disconnect(&reason) {
            self.log(reason);
        }
    }

    /// Disconnects a peer whose handshake has taken too long, even if its thread is blocked.
    pub fn expire_handshake(&self) {
        let overdue = match &*self.owner.lock() {
            Owner::Handshaking(connection) if connection.is_overdue() => connection.clone(),
            _ => return,
        };
        self.disconnect(&overdue, "the peer did not finish connecting".into());
    }

    /// Disconnects the peer, and rejects all later ones.
    pub fn close(&self) {
        let owner = std::mem::replace(&mut *self.owner.lock(), Owner::Closed);
        if let Some(connection) = owner.connection() {
            connection.disconnect(&CLOSED.into());
        }
    }

    pub fn log(&self, reason: DisconnectReason) {
        self.errors.lock().log(&self.name, reason);
    }
}
