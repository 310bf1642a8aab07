//! UDP between two hosts, in both directions. Few datagrams are in flight at once, so no queue can
//! overflow and any loss is a fault.

use std::io::ErrorKind;
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::sockopt::{
    Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery, set_ip_mtu_discover, set_ipv6_mtu_discover,
};
use sixhop_netns::tcp::noise;
use sixhop_netns::{PATIENCE, wait_until};

use super::Endpoint;

/// The number of datagrams in flight. Their total must fit in a socket's default buffer.
const WINDOW: usize = 8;

/// A datagram that takes longer than this is taken to be lost.
const LOSS_LIMIT: Duration = Duration::from_secs(15);

/// Sends a packet of every `step`th size from the smallest to `mtu`, and one of `mtu` bytes.
pub fn sizes(ends: [Endpoint; 2], mtu: usize, step: usize) -> Result<()> {
    both_ways(ends, |from, to| {
        let (sender, receiver) = (bind(from)?, bind(to)?);
        let longest = mtu - headers(from);
        let lengths: Vec<_> = (0..longest).step_by(step).chain([longest]).collect();
        for window in lengths.chunks(WINDOW) {
            let datagrams: Vec<_> = window.iter().map(|&length| (&sender, length)).collect();
            if let Some(length) = exchange(&datagrams, &receiver, LOSS_LIMIT)?.first() {
                bail!("a packet of {} bytes was lost", length + headers(from));
            }
        }
        Ok(())
    })
}

/// Sends one packet on each of `count` flows, which the NIC spreads over its queues.
pub fn flows(ends: [Endpoint; 2], count: usize) -> Result<()> {
    both_ways(ends, |from, to| {
        let receiver = bind(to)?;
        for first in (0..count).step_by(WINDOW) {
            let lost = new_flows(from, &receiver, first, LOSS_LIMIT)?;
            ensure!(lost == 0, "{lost} of the first {} flows were lost", first + WINDOW);
        }
        Ok(())
    })
}

/// Waits until the router forwards again after a change. Several windows of new flows must arrive
/// in a row, so that one working queue is not enough.
pub fn wait_for_path(ends: [Endpoint; 2]) -> Result<()> {
    both_ways(ends, |from, to| {
        let mut in_a_row = 0;
        wait_until("the router to forward every flow", PATIENCE, || {
            // A send fails while the host has no route.
            let lost = new_flows(from, &bind(to)?, 0, Duration::from_millis(300));
            in_a_row = if matches!(lost, Ok(0)) { in_a_row + 1 } else { 0 };
            Ok(in_a_row == 4)
        })
    })
}

/// Runs `send` from the first end to the second and back, and names the direction that fails.
pub(super) fn both_ways(
    [first, second]: [Endpoint; 2],
    mut send: impl FnMut(Endpoint, Endpoint) -> Result<()>,
) -> Result<()> {
    for (from, to) in [(first, second), (second, first)] {
        let family = if from.address.is_ipv4() { "IPv4" } else { "IPv6" };
        send(from, to).with_context(|| format!("{family} from {} to {}", from.name, to.name))?;
    }
    Ok(())
}

/// Sends a window of datagrams, each from a new port, and returns how many were lost.
fn new_flows(from: Endpoint, to: &UdpSocket, length: usize, limit: Duration) -> Result<usize> {
    let senders = (0..WINDOW).map(|_| bind(from)).collect::<Result<Vec<_>>>()?;
    let datagrams: Vec<_> = senders.iter().zip(length..).collect();
    Ok(exchange(&datagrams, to, limit)?.len())
}

/// Sends datagrams of distinct lengths, and returns the lengths of those that did not arrive.
fn exchange(
    datagrams: &[(&UdpSocket, usize)],
    receiver: &UdpSocket,
    limit: Duration,
) -> Result<Vec<usize>> {
    for &(sender, length) in datagrams {
        sender.send_to(&payload(length), receiver.local_addr()?)?;
    }
    let mut missing: Vec<_> = datagrams.iter().map(|&(_, length)| length).collect();
    let mut buffer = vec![0; 1 << 16];
    receiver.set_read_timeout(Some(limit))?;
    while !missing.is_empty() {
        let length = match receiver.recv(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            received => received?,
        };
        ensure!(missing.contains(&length), "a datagram of {length} bytes was duplicated or cut");
        ensure!(buffer[..length] == payload(length), "a datagram of {length} bytes was changed");
        missing.retain(|&other| other != length);
    }
    Ok(missing)
}

/// Returns bytes that differ for each length, so that a reused buffer's old contents show.
fn payload(length: usize) -> Vec<u8> {
    noise(2 * length).split_off(length)
}

fn bind(end: Endpoint) -> Result<UdpSocket> {
    let socket = end.namespace.enter(|| UdpSocket::bind((end.address, 0)))?;
    let socket = socket.with_context(|| format!("cannot bind to {}", end.address))?;
    // Fragments would hide the loss of long packets.
    match end.address {
        IpAddr::V4(_) => set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::PROBE)?,
        IpAddr::V6(_) => set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::PROBE)?,
    }
    Ok(socket)
}

/// Returns the size of the IP and UDP headers.
fn headers(end: Endpoint) -> usize {
    if end.address.is_ipv4() { 28 } else { 48 }
}
