//! smoltcp's TCP, as an independent peer.

use std::{collections::VecDeque, net::Ipv6Addr, time::Duration};

use sixhop_tcp::Ecn;
use smoltcp::{
    iface::{Config, Interface, SocketHandle, SocketSet},
    phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium},
    socket::tcp::{CongestionControl, Socket, SocketBuffer, State},
    time::Instant,
    wire::{HardwareAddress, IPV6_HEADER_LEN, IpCidr, IpProtocol, Ipv6Packet, Ipv6Repr},
};

use crate::host::{PORTS, Packet};

const LOCAL: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);
const REMOTE: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);

pub struct Smoltcp {
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    device: Queues,
}

impl Smoltcp {
    pub fn new(is_client: bool) -> Self {
        let mut device = Queues::default();
        let mut interface =
            Interface::new(Config::new(HardwareAddress::Ip), &mut device, Instant::ZERO);
        interface.update_ip_addrs(|all| all.push(IpCidr::new(LOCAL.into(), 64)).unwrap());
        let buffer = || SocketBuffer::new(vec![0; 65_535 << 2]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_congestion_control(CongestionControl::Cubic);
        match is_client {
            true => socket.connect(interface.context(), (REMOTE, PORTS.1), PORTS.0).unwrap(),
            false => socket.listen(PORTS.1).unwrap(),
        }
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Self { interface, sockets, handle, device }
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn close(&mut self) {
        // In LAST-ACK smoltcp does not notice a window that opens, so its data must leave first.
        if self.socket().may_send() && self.socket().send_queue() == 0 {
            self.socket().close();
        }
    }

    pub fn has_closed(&self) -> bool {
        matches!(self.sockets.get::<Socket>(self.handle).state(), State::TimeWait | State::Closed)
    }

    pub fn receive(&mut self, packet: &Packet) {
        let mut bytes = [&[0; IPV6_HEADER_LEN], &packet.bytes[..]].concat();
        let (next_header, payload_len) = (IpProtocol::Tcp, packet.bytes.len());
        let header =
            Ipv6Repr { src_addr: REMOTE, dst_addr: LOCAL, next_header, payload_len, hop_limit: 64 };
        header.emit(&mut Ipv6Packet::new_unchecked(&mut bytes));
        self.device.arrived.push_back(bytes);
    }

    pub fn poll(&mut self, now: Duration) -> Vec<Packet> {
        self.interface.poll(Instant::ZERO + now.into(), &mut self.device, &mut self.sockets);
        std::mem::take(&mut self.device.sent)
    }

    pub fn deadline(&mut self, now: Duration) -> Option<Duration> {
        let delay = self.interface.poll_delay(Instant::ZERO + now.into(), &self.sockets)?;
        Some(now + Duration::from(delay).max(Duration::from_micros(100)))
    }
}

#[derive(Default)]
struct Queues {
    arrived: VecDeque<Vec<u8>>,
    sent: Vec<Packet>,
}

struct RxToken(Vec<u8>);

struct TxToken<'a>(&'a mut Vec<Packet>);

impl phy::Device for Queues {
    type RxToken<'a> = RxToken;
    type TxToken<'a> = TxToken<'a>;

    fn receive(&mut self, _: Instant) -> Option<(RxToken, TxToken<'_>)> {
        Some((RxToken(self.arrived.pop_front()?), TxToken(&mut self.sent)))
    }

    fn transmit(&mut self, _: Instant) -> Option<TxToken<'_>> {
        Some(TxToken(&mut self.sent))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, 1500);
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for RxToken {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for TxToken<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut bytes = vec![0; length];
        let result = write(&mut bytes);
        self.0.push(Packet { bytes: bytes.split_off(IPV6_HEADER_LEN), ecn: Ecn::NotEct });
        result
    }
}
