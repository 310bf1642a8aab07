//! Two hosts with a router between them, and the programs' calls on their streams.

use std::{
    io::{self, IoSlice},
    net::SocketAddrV6,
    task::{Poll, Waker},
    time::Duration,
};

use sixhop_proto::{Listener, Stream};

use crate::prelude::*;

pub const CLIENT: &str = "fd00:1::2";
pub const SERVER: &str = "fd00:2::2";
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
/// How often the programs look at their sockets.
pub const STEP: Duration = millis(1);

pub struct Path {
    pub net: Net,
    pub client: NodeId,
    pub router: NodeId,
    pub server: NodeId,
    pub far_link: LinkId,
    pub listener: Listener,
}

impl Path {
    pub fn new(seed: u64) -> Self {
        Self::with(seed, |_| {})
    }

    /// With a `change` to both hosts.
    pub fn with(seed: u64, change: impl Fn(&mut sixhop_proto::config::StackConfig)) -> Self {
        let mut net = Net::new(seed);
        let (near_link, far_link) = (net.link(), net.link());
        let router = net.add(two_links(), &[near_link, far_link]);
        let [client, server] = [(CLIENT, near_link), (SERVER, far_link)].map(|(address, link)| {
            let mut config = host([interface(&format!("{address}/64"))]);
            change(&mut config);
            let node = net.add(config, &[link]);
            net.stack(node).add_routes(net.now(), vec![route("::/0", 0, &["fe80::1"])]).unwrap();
            node
        });
        net.run(START_UP);
        let listener = Listener::bind(net.stack(server).transport(), parse("[::]:80")).unwrap();
        Self { net, client, router, server, far_link, listener }
    }

    /// Lets time pass until `poll` is ready.
    #[track_caller]
    pub fn wait<T>(&mut self, limit: Duration, mut poll: impl FnMut(&Self) -> Poll<T>) -> T {
        let start = self.net.now();
        loop {
            if let Poll::Ready(result) = poll(self) {
                return result;
            }
            let waited = self.net.now() - start;
            assert!(waited < limit, "still waiting after {limit:?}");
            self.net.watch(STEP.max(waited / 100));
        }
    }

    /// The client's end of a new connection, and the server's.
    pub fn connect(&mut self) -> (Stream, Stream) {
        let to = SocketAddrV6::new(ip(SERVER), 80, 0, 0);
        let client = Stream::connect(self.net.stack(self.client).transport(), to).unwrap();
        let server = self.wait(secs(60), |it| it.listener.poll_accept(Waker::noop())).unwrap();
        (client, server)
    }

    /// Sends `data` each way at once, and gives the time that it took.
    #[track_caller]
    pub fn exchange(&mut self, ends: [&Stream; 2], data: &[u8]) -> Duration {
        let start = self.net.now();
        let mut progress = [(0, Vec::new()), (0, Vec::new())];
        self.wait(secs(600), |_| {
            for (end, (sent, received)) in ends.iter().zip(&mut progress) {
                *sent += write(end, &data[*sent..]);
                _ = read(end, received).map(Result::unwrap);
            }
            let done = progress.iter().all(|(_, received)| received.len() >= data.len());
            if done { Poll::Ready(()) } else { Poll::Pending }
        });
        assert!(progress.iter().all(|(_, received)| received == data));
        self.net.now() - start
    }

    pub fn read_to_end(&mut self, stream: &Stream) -> io::Result<Vec<u8>> {
        let mut received = Vec::new();
        self.wait(secs(600), |_| read(stream, &mut received)).map(|()| received)
    }

    pub fn close(&mut self, stream: Stream) -> io::Result<()> {
        stream.close();
        self.wait(secs(600), |_| stream.poll_closed(Waker::noop()))
    }

    /// Loses all that the server sends.
    pub fn mute_server(&mut self, mute: bool) {
        self.net.faults(self.far_link).mute = Vec::from_iter(mute.then_some(self.server));
    }

    pub fn connections(&self, node: NodeId) -> usize {
        self.net.stack(node).sizes().connections
    }

    /// Hands the server a segment from the client's address, and gives what is sent at once.
    pub fn inject(&mut self, segment: Vec<u8>) -> Traffic {
        let peer = Peer::new(CLIENT, self.net.mac(self.server, 0));
        let segment = peer.summed(ip(SERVER), protocol::TCP, segment);
        self.net.feed(self.server, 0, peer.raw(ip(SERVER), protocol::TCP, 64, &segment))
    }

    /// Writes, and gives the first frame that the client sends for it.
    pub fn first_frame(&mut self, client: &Stream, data: &[u8]) -> SentFrame {
        self.net.watch(STEP);
        write(client, data);
        self.net.watch(Duration::ZERO).by(self.client)[0].clone()
    }
}

pub fn write(stream: &Stream, data: &[u8]) -> usize {
    match stream.poll_write(Waker::noop(), &[IoSlice::new(data)]) {
        Poll::Ready(written) => written.unwrap(),
        Poll::Pending => 0,
    }
}

/// Reads what is there. Ready at the end of the stream.
pub fn read(stream: &Stream, received: &mut Vec<u8>) -> Poll<io::Result<()>> {
    let mut take = |part: &[u8]| received.extend_from_slice(part);
    while std::task::ready!(stream.poll_read(Waker::noop(), usize::MAX, &mut take))? > 0 {}
    Poll::Ready(Ok(()))
}

pub fn segment(ports: [u16; 2], [sequence, ack]: [u32; 2], flags: u8, window: u16) -> Vec<u8> {
    let (ports, numbers) = (ports.map(u16::to_be_bytes), [sequence, ack].map(u32::to_be_bytes));
    let rest = [[0x50, flags], window.to_be_bytes(), [0; 2], [0; 2]];
    [ports.as_flattened(), numbers.as_flattened(), rest.as_flattened()].concat()
}

/// The sequence and acknowledgement numbers of a segment.
pub fn numbers(seen: &SentFrame) -> [u32; 2] {
    [4, 8].map(|at| u32::from_be_bytes(*seen.packet().payload()[at..].first_chunk().unwrap()))
}
