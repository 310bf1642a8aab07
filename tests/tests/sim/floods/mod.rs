//! Floods (RFC 6583), each of at least ten times the limit of the table that it targets.
//!
//! [`Flood::finish`] checks the properties that all floods share. Each test adds what a legitimate
//! node must still be able to do during its flood.

mod advertisements;
mod flood;
mod kinds;
mod neighbors;
mod paths;
mod policing;
mod topology;
mod transport;
mod work;

use flood::Flood;
use topology::*;
