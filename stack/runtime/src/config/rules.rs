//! The checks that a configuration file and a [`Builder`](crate::Builder) have in common. Each
//! returns the text of its error, to which the file reader adds the line.

use std::net::Ipv6Addr;

use sixhop_text::quoted;

/// The highest core that a thread can be pinned to.
pub const LAST_CORE: usize = rustix::thread::CpuSet::MAX_CPU - 1;
const MAX_NAME: usize = 64;
/// `IFNAMSIZ`, minus the final NUL.
const MAX_DEVICE_NAME: usize = 15;

/// Checks the name of a sixhop interface.
pub fn interface_name(name: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.@+".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_plain) {
        return Ok(());
    }
    Err(format!("name the interface with 1 to {MAX_NAME} letters, digits or any of -_.@+"))
}

/// Checks the name of a kernel device, which is the value of `key`.
pub fn device_name(device: &str, key: &str) -> Result<(), String> {
    // Linux would replace `%d` with a number of its choice.
    let is_refused = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if device.len() > MAX_DEVICE_NAME
        || ["", ".", ".."].contains(&device)
        || device.contains(is_refused)
    {
        return Err(format!(
            "Linux takes no device named {}: set {key} to a name of 1 to {MAX_DEVICE_NAME} bytes, \
             without spaces, \"/\", \":\" or \"%\"",
            quoted(device)
        ));
    }
    Ok(())
}

/// Checks that a node can have `address` on a link.
pub fn unicast(address: Ipv6Addr) -> Result<Ipv6Addr, String> {
    let kind = match address {
        _ if address.is_multicast() => "a multicast address",
        _ if address.to_ipv4_mapped().is_some() => "an IPv4 address",
        Ipv6Addr::UNSPECIFIED => "the unspecified address",
        Ipv6Addr::LOCALHOST => "the loopback address",
        _ => return Ok(address),
    };
    Err(format!("{address} is {kind}: write a unicast IPv6 address"))
}
