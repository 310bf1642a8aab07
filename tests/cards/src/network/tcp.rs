//! TCP between two hosts, in both directions.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use sixhop_netns::PATIENCE;
use sixhop_netns::tcp::noise;

use super::Endpoint;
use super::udp::both_ways;

/// Transfers `length` bytes each way, and compares every byte.
pub fn transfer(ends: [Endpoint; 2], length: usize) -> Result<()> {
    let data = noise(length);
    both_ways(ends, |from, to| {
        let listener = to.namespace.enter(|| TcpListener::bind((to.address, 0)))??;
        let address = listener.local_addr()?;
        let sender = from.namespace.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
        let sender = sender.context("cannot connect")?;
        let receiver = listener.accept()?.0;
        thread::scope(|scope| {
            scope.spawn(|| (&sender).write_all(&data));
            let received = receive(&receiver, &data);
            // This ends a write that still waits.
            let _ = sender.shutdown(std::net::Shutdown::Both);
            received
        })
    })
}

fn receive(mut stream: &TcpStream, expected: &[u8]) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    let mut buffer = vec![0; 1 << 16];
    let mut done = 0;
    while done < expected.len() {
        // A time limit of zero is an error.
        let length = stream
            .set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))
            .and_then(|()| stream.read(&mut buffer))
            .unwrap_or(0);
        ensure!(length > 0, "TCP carried {done} of {} bytes in {PATIENCE:?}", expected.len());
        ensure!(expected[done..].starts_with(&buffer[..length]), "TCP data differs after {done}");
        done += length;
    }
    Ok(())
}
