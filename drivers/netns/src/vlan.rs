//! A switch's access port, in userspace, because the machine's kernel may lack 802.1Q devices.

use std::os::unix::net::UnixStream;
use std::{iter, thread};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};

use crate::{Namespace, Veth, packet_socket::PacketSocket};

const VLAN_ID_MASK: u16 = 0xfff;

/// Relays one VLAN between a trunk and a veth pair, until it is dropped.
pub struct VlanRelay {
    /// The namespace of the veth pair.
    pub switch: Namespace,
    _trunk: Namespace,
    /// Closing this ends the thread.
    _running: UnixStream,
}

impl VlanRelay {
    /// Starts a relay on `trunk`'s eth0. Also returns the name of the veth that a host is to take.
    pub fn start(trunk: &Namespace, vlan: u16) -> Result<(Self, &'static str)> {
        let switch = Namespace::new()?;
        switch.set_sysctl("net.ipv6.conf.default.disable_ipv6", 1)?;
        Veth::default().join((&switch, "access"), (&switch, "host"))?;
        switch.run("ip link set access mtu 9216")?;
        let tagged = trunk.enter(|| PacketSocket::open("eth0"))??;
        let untagged = switch.enter(|| PacketSocket::open("access"))??;
        let (running, stopped) = UnixStream::pair()?;
        thread::spawn(move || relay(&tagged, &untagged, vlan, &stopped));
        Ok((Self { switch, _trunk: trunk.clone(), _running: running }, "host"))
    }
}

fn relay(trunk: &PacketSocket, access: &PacketSocket, vlan: u16, stopped: &UnixStream) {
    loop {
        let mut fds = [
            PollFd::new(stopped, PollFlags::IN),
            PollFd::new(trunk, PollFlags::IN),
            PollFd::new(access, PollFlags::IN),
        ];
        if poll(&mut fds, None).is_ok() && !fds[0].revents().is_empty() {
            return;
        }
        for frame in iter::from_fn(|| trunk.receive()) {
            if frame.tag.is_some_and(|tag| tag & VLAN_ID_MASK == vlan) {
                access.send(&frame);
            }
        }
        for mut frame in iter::from_fn(|| access.receive()) {
            if let Some(inner) = frame.tag {
                frame.insert_tag(inner);
            }
            frame.insert_tag(vlan);
            trunk.send(&frame);
        }
    }
}
