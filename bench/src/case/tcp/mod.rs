//! One TCP stream each way, and pings, between a Linux client and each server in turn.
//!
//! ```text
//!  Linux client ──TAP──► sixhop, or smoltcp
//!     core 0    ──veth─► Linux               core 1
//! ```

pub mod bottleneck;
mod client;
mod report;
mod server;
mod smoltcp_server;

use std::net::Ipv6Addr;

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Veth, wait_until};

use crate::measure::Schedule;
use crate::results::CaseResults;
use crate::subject::peak_resident_bytes;
use client::Client;
use report::{Sample, Subject};
pub use server::Server;

const DEVICE: &str = "bench";
const SERVER: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);
/// The sink and source ports of the server program, and those of the built-in services.
const PROGRAM_PORTS: [u16; 2] = [1009, 1019];
const SERVICE_PORTS: [u16; 2] = [9, 19];
/// The server program echoes one block on this port, and then keeps the connection open.
const IDLE_PORT: u16 = 1007;
const IDLE_BLOCK: usize = 1000;
/// On this port the server program reads two lengths, of a request and of its answer. It then reads
/// the request and sends the answer.
const EXCHANGE_PORT: u16 = 1080;
/// The size of every read and write.
const BLOCK: usize = 128 << 10;

/// A server's process, and the client's namespace.
struct Pair {
    client: Client,
    server: Process,
    _server_home: Namespace,
}

impl Pair {
    fn start(server: Server) -> Result<Self> {
        let client = Namespace::new()?;
        let home = if server == Server::Linux { Namespace::new()? } else { client.clone() };
        for namespace in [&client, &home] {
            namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
        }
        if server == Server::Linux {
            Veth::default().join((&client, DEVICE), (&home, DEVICE))?;
            home.run(&format!("ip address add {SERVER}/64 dev {DEVICE}"))?;
        }
        let server = server.spawn(&home)?;
        client.run(&format!("ip link set {DEVICE} up"))?;
        client.run(&format!("ip address add fd00::1/64 dev {DEVICE}"))?;
        wait_for_ping(&client, SERVER)?;
        Ok(Self { client: Client(client), server, _server_home: home })
    }
}

fn wait_for_ping(client: &Namespace, server: Ipv6Addr) -> Result<()> {
    wait_until("the server to answer", PATIENCE, || {
        Ok(client.try_run(&format!("ping -c 1 -W 1 {server}"))?.status.success())
    })
}

/// Runs the TCP case, and prints progress on standard error.
pub fn run(schedule: Schedule, idle_connections: usize) -> Result<CaseResults> {
    [Need::Tap, Need::Program("ping"), Need::Program("taskset")]
        .into_iter()
        .try_for_each(Need::check)?;
    eprintln!("TCP: setting up");
    let [sixhop, crowded, smoltcp, linux] =
        [Server::Sixhop, Server::Sixhop, Server::Smoltcp, Server::Linux].map(Pair::start);
    let (sixhop, crowded, smoltcp, linux) = (sixhop?, crowded?, smoltcp?, linux?);
    let idle = crowded.client.open_idle(idle_connections).context("the idle connections")?;
    let turns = [
        (Subject::Services, &sixhop, SERVICE_PORTS),
        (Subject::Library, &sixhop, PROGRAM_PORTS),
        (Subject::Crowded, &crowded, PROGRAM_PORTS),
        (Subject::Smoltcp, &smoltcp, PROGRAM_PORTS),
        (Subject::Linux, &linux, PROGRAM_PORTS),
    ];
    let mut samples = Vec::new();
    for round in 1..=schedule.rounds {
        for (subject, Pair { client, .. }, [sink, source]) in turns {
            let sample = Sample {
                subject,
                inward: client.send(sink, schedule.duration).context(subject)?,
                outward: client.receive(source, schedule.duration).context(subject)?,
                ping: client.ping(schedule.duration).context(subject)?,
            };
            eprintln!("TCP: round {round} of {}: {sample}", schedule.rounds);
            samples.push(sample);
        }
    }
    client::ensure_open(&idle)?;
    Ok(report::results(&samples, idle.len(), peak_resident_bytes(crowded.server.id())?))
}
