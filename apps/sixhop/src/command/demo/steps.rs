//! The steps of the demo. Every figure that it prints is measured.

use std::env;
use std::io::{self, IsTerminal};
use std::net::TcpStream;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use sixhop_netns::tcp;

use super::network::{ECHO_PORT, Network, ROUTER};
use super::rate;
use crate::output::{grouped, print};

const TRANSFER_MEGABYTES: usize = 50;

/// Builds the network and runs each step. `no_xdp` is the reason why AF_XDP is unavailable, if it
/// is.
pub fn run(directory: &Path, no_xdp: Option<&str>) -> Result<Network> {
    heading("A sixhop router between two Linux hosts, in private namespaces")?;
    let link = if no_xdp.is_none() { " veth, AF_XDP " } else { " TAP " };
    print_indented(&format!(
        "┌──────┐                ┌────────┐                ┌───────┐\n\
         │ left ├{link:─^16}┤ sixhop ├───── TAP ──────┤ right │\n\
         └──────┘  fd00:1::/64   └────────┘  fd00:2::/64   └───────┘"
    ))?;
    no_xdp.map_or(Ok(()), print_indented)?;

    heading("The hosts configure themselves from its advertisements (SLAAC)")?;
    let network = Network::start(directory, no_xdp.is_none())?;
    for (name, host) in [("left ", &network.left), ("right", &network.right)] {
        print_indented(&format!(
            "{name}  {}, default router {}",
            host.slaac.address, host.slaac.router
        ))?;
    }
    ping(&network)?;
    transfers(&network)?;

    heading("The router has resolved its neighbors")?;
    print_transcript("$ sixhop neighbor", &network.router.request("neighbor")?)?;

    heading("Small packets, for one second")?;
    let rate = rate::measure(&network.left, &network.right)?;
    print_indented(&format!(
        "{} packets per second arrived, of {} sent (UDP, 64-byte frames).\n\
         That is from one Linux socket to another, sharing this host with the router.\n\
         `make bench` measures the router alone, and compares it with Linux.",
        grouped(rate.arrived),
        grouped(rate.sent)
    ))?;
    Ok(network)
}

pub fn finish(had_shell: bool) -> Result<()> {
    heading("Done: the router has stopped, and nothing is left behind")?;
    if had_shell { Ok(()) } else { print_indented("To look around yourself: sixhop demo --shell") }
}

fn ping(network: &Network) -> Result<()> {
    heading("Left pings right, through the router")?;
    let line = format!("ping -w 10 -c 3 -i 0.2 {}", network.right.slaac.address);
    let output = network.left.namespace.run(&line)?;
    let is_result = |line: &&str| line.contains("bytes from") || line.contains("packet loss");
    print_transcript(
        &format!("left$ {line}"),
        &output.lines().filter(is_result).collect::<Vec<_>>().join("\n"),
    )
}

fn transfers(Network { left, right, .. }: &Network) -> Result<()> {
    heading(&format!("TCP: {TRANSFER_MEGABYTES} MB each time, compared byte for byte"))?;
    let data = tcp::noise(TRANSFER_MEGABYTES * 1_000_000);
    let show = |what: &str, sender: &TcpStream, receiver: &TcpStream| {
        let start = Instant::now();
        let received = tcp::transfer(sender, receiver, &data)?;
        let megabits = (8 * TRANSFER_MEGABYTES) as f64 / start.elapsed().as_secs_f64();
        ensure!(received == data, "{what}: the data arrived changed");
        print_indented(&format!("{what:<46}{:>6} Mbit/s, intact", grouped(megabits as u64)))
    };
    let [near, far] = tcp::connect_pair(&left.namespace, (&right.namespace, right.slaac.address))?;
    show("left to right, through the router", &near, &far)?;
    let echo = tcp::connect(&right.namespace, (ROUTER[1], ECHO_PORT))?;
    show("right to sixhop's own echo service, and back", &echo, &echo)
}

pub fn heading(text: &str) -> Result<()> {
    print(&format!("\n{}\n", styled(BOLD, text)))
}

pub fn print_indented(text: &str) -> Result<()> {
    text.lines().try_for_each(|line| print(&format!("  {line}\n")))
}

fn print_transcript(typed: &str, output: &str) -> Result<()> {
    print_indented(&styled(CYAN, typed))?;
    print_indented(output)
}

const BOLD: u8 = 1;
const CYAN: u8 = 36;

fn styled(style: u8, text: &str) -> String {
    let plain = !io::stdout().is_terminal() || env::var_os("NO_COLOR").is_some();
    if plain { text.into() } else { format!("\x1b[{style}m{text}\x1b[0m") }
}
