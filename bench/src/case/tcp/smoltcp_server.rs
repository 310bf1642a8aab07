//! An unmodified smoltcp server with its own TAP device and poll loop, and without congestion
//! control. It works directly in its socket buffers, which saves the copy of a read or a write.

use std::os::fd::AsRawFd;

use anyhow::Result;
use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{self, Medium, TunTapInterface};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, IpCidr};

use super::{DEVICE, PROGRAM_PORTS, SERVER};

const BUFFER: usize = 1 << 20;

pub fn serve() -> Result<()> {
    let mut device = TunTapInterface::new(DEVICE, Medium::Ethernet)?;
    let config = Config::new(EthernetAddress([2, 0, 0, 0, 0, 2]).into());
    let mut interface = Interface::new(config, &mut device, Instant::now());
    interface.update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(SERVER.into(), 64)));
    let mut sockets = SocketSet::new(Vec::new());
    let handles = PROGRAM_PORTS.map(|_| {
        let buffer = || SocketBuffer::new(vec![0; BUFFER]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_congestion_control(CongestionControl::None);
        sockets.add(socket)
    });
    println!("ready");
    loop {
        interface.poll(Instant::now(), &mut device, &mut sockets);
        for (handle, port) in handles.into_iter().zip(PROGRAM_PORTS) {
            let socket: &mut Socket = sockets.get_mut(handle);
            if !socket.is_open() {
                socket.listen(port)?;
            }
            while socket.can_recv() {
                socket.recv(|data| (data.len(), ()))?;
            }
            while port == PROGRAM_PORTS[1] && socket.can_send() {
                socket.send(|room| (room.len(), ()))?;
            }
        }
        phy::wait(device.as_raw_fd(), interface.poll_delay(Instant::now(), &sockets))?;
    }
}
