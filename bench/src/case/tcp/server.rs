//! The servers. Each runs in its own process, with all of its threads on one core. The same code
//! runs on sixhop's sockets and on Linux's.

use std::io::{self, Read, Write};
use std::net::Ipv6Addr;
use std::thread;

use anyhow::Result;
use clap::ValueEnum;
use sixhop::{Config, Node};

use super::{BLOCK, DEVICE, IDLE_BLOCK, IDLE_PORT, PROGRAM_PORTS, SERVER, SERVICE_PORTS};
use crate::measure::SUBJECT_CORE;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Server {
    Sixhop,
    Smoltcp,
    Linux,
}

impl Server {
    pub(super) fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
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
    S: Read + Write,
{
    let [sink, source] = PROGRAM_PORTS.map(&listen);
    let (sink, source, idle) = (sink?, source?, listen(IDLE_PORT)?);
    thread::spawn(|| pump(sink, S::read));
    thread::spawn(|| pump(source, |stream, block| stream.write(block)));
    println!("ready");
    let mut kept = Vec::new();
    loop {
        let (mut stream, mut block) = (idle()?, [0; IDLE_BLOCK]);
        stream.read_exact(&mut block)?;
        stream.write_all(&block)?;
        kept.push(stream);
    }
}

/// Accepts connections one at a time, and repeats `step` on each until the connection ends.
fn pump<S>(accept: impl Fn() -> io::Result<S>, step: fn(&mut S, &mut [u8]) -> io::Result<usize>) {
    let mut block = sixhop_netns::tcp::noise(BLOCK);
    while let Ok(mut stream) = accept() {
        while step(&mut stream, &mut block).is_ok_and(|moved| moved > 0) {}
    }
}
