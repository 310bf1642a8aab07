//! Floods (RFC 6583), each of at least ten times the limit of the table that it aims at.
//!
//! [`Flood::finish`] checks what must hold of all of them. Each test adds what a real node must
//! still be able to do while the flood runs.

mod advertisements;
mod flood;
mod kinds;
mod neighbors;
mod paths;
mod town;
mod transport;
mod work;

use flood::Flood;
use town::*;
