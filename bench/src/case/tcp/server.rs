//! The servers. Each runs in its own process, with all of its threads on one core. The same code
//! runs on sixhop's sockets and on Linux's.

use std::io::{self, Read, Write};
use std::net::Ipv6Addr;
use std::thread;

use anyhow::Result;
use clap::ValueEnum;
use sixhop::{Config, Node};
use sixhop_netns::{Namespace, PATIENCE, Process};

use super::{
    BLOCK, DEVICE, EXCHANGE_PORT, IDLE_BLOCK, IDLE_PORT, PROGRAM_PORTS, SERVER, SERVICE_PORTS,
};
use crate::measure::SUBJECT_CORE;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Server {
    Sixhop,
    Smoltcp,
    Linux,
}

impl Server {
    /// Starts the server in `namespace`, and waits until it listens.
    pub(super) fn spawn(self, namespace: &Namespace) -> Result<Process> {
        let name = self.to_possible_value().map(|value| value.get_name().to_owned());
        let mut command = namespace.command(std::env::current_exe()?);
        let mut process = Process::spawn(command.arg("--serve").args(name))?;
        process.wait_for_line("ready", PATIENCE)?;
        Ok(process)
    }

    /// Serves until the process is killed.
    pub fn serve(self) -> Result<()> {
        sixhop_drivers::pin_to_core(SUBJECT_CORE)?;
        match self {
            Self::Smoltcp => super::smoltcp_server::serve(),
            Self::Linux => serve(|port| {
                let listener = std::net::TcpListener::bind((Ipv6Addr::UNSPECIFIED, port))?;
                Ok(move || Ok(listener.accept()?.0))
            }),
            Self::Sixhop => {
                let [discard, chargen] = SERVICE_PORTS;
                let node = Node::start(Config::from_toml(&format!(
                    "[interface.{DEVICE}]\ndriver = 'tap'\naddresses = ['{SERVER}/64']\n\
                     nd.dad_transmits = 0\n[services]\ndiscard = {discard}\nchargen = {chargen}"
                ))?)?;
                serve(|port| {
                    let listener = sixhop::TcpListener::bind(&node, (Ipv6Addr::UNSPECIFIED, port))?;
                    Ok(move || Ok(listener.accept()?.0))
                })
            }
        }
    }
}

/// Serves on the sockets of `listen`, which returns a function that accepts one connection.
fn serve<A, S>(listen: impl Fn(u16) -> io::Result<A>) -> Result<()>
where
    A: Fn() -> io::Result<S> + Send + 'static,
    S: Read + Write + Send + 'static,
{
    let [sink, source] = PROGRAM_PORTS.map(&listen);
    let (sink, source, idle) = (sink?, source?, listen(IDLE_PORT)?);
    thread::spawn(|| pump(sink, S::read));
    thread::spawn(|| pump(source, |stream, block| stream.write(block)));
    let exchanges = listen(EXCHANGE_PORT)?;
    thread::spawn(move || while exchanges().map(exchange).is_ok() {});
    println!("ready");
    let mut kept = Vec::new();
    loop {
        let (mut stream, mut block) = (idle()?, [0; IDLE_BLOCK]);
        stream.read_exact(&mut block)?;
        stream.write_all(&block)?;
        kept.push(stream);
    }
}

/// Accepts connections, and repeats `step` on each until the connection ends.
fn pump<S: Send + 'static>(
    accept: impl Fn() -> io::Result<S>,
    step: fn(&mut S, &mut [u8]) -> io::Result<usize>,
) {
    while let Ok(mut stream) = accept() {
        thread::spawn(move || {
            let mut block = sixhop_netns::tcp::noise(BLOCK);
            while step(&mut stream, &mut block).is_ok_and(|moved| moved > 0) {}
        });
    }
}

/// Serves one connection on [`EXCHANGE_PORT`].
fn exchange(mut stream: impl Read + Write) -> io::Result<()> {
    let mut lengths = [[0; 4]; 2];
    stream.read_exact(lengths.as_flattened_mut())?;
    let [request, answer] = lengths.map(|bytes| u32::from_be_bytes(bytes) as usize);
    stream.read_exact(&mut vec![0; request])?;
    stream.write_all(&vec![0; answer])
}
