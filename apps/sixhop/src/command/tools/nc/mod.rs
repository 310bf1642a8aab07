//! `sixhop nc`, modeled on Debian's version of OpenBSD's netcat.

mod exchange;

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;

use super::{resolve, seconds};
use crate::client::{Client, ToolConnection, unexpected};
use crate::output::failure::{already_reported, usage_error};
use crate::output::{Format, print_stderr};
use crate::protocol::tool::{Endpoint, ScopedAddress, ServerMessage, Tool};
use exchange::{Input, Rules, exchange};

const CONNECT_LIMIT: Duration = Duration::from_secs(120);
/// How long `-z -u` waits for an error: a little longer than address resolution takes to fail.
const UDP_SCAN_LIMIT: Duration = Duration::from_secs(4);

#[derive(Debug, Args)]
#[command(
    args_override_self = true,
    override_usage = "sixhop nc [OPTIONS] HOST PORT...\n       sixhop nc -l [OPTIONS] [HOST] PORT"
)]
pub struct Options {
    /// A name or an address, then ports or ranges such as 20-30
    #[arg(value_name = "HOST PORT")]
    words: Vec<String>,
    /// Wait for a connection
    #[arg(short)]
    listen: bool,
    /// With -l, accept further connections; with -u too, receive from every sender
    #[arg(short, requires = "listen")]
    keep: bool,
    /// Use UDP
    #[arg(short)]
    udp: bool,
    /// Only check whether the ports are open
    #[arg(short = 'z', conflicts_with = "listen")]
    scan: bool,
    /// Report connections on standard error
    #[arg(short)]
    verbose: bool,
    /// Give up connecting, or end an idle connection, after this time
    #[arg(short = 'w', value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Close the sending side at the end of the input
    #[arg(short = 'N')]
    shut_down: bool,
    /// Like -N, and quit this long after the end of the input; negative means never
    #[arg(short, value_name = "SECONDS", allow_negative_numbers = true, value_parser = seconds_or_never)]
    quit: Option<QuitAfter>,
    /// The local port
    #[arg(short)]
    port: Option<u16>,
    /// The local address
    #[arg(short, value_name = "ADDRESS")]
    source: Option<String>,
    /// Do not read standard input
    #[arg(short = 'd')]
    detach: bool,
    /// Accept only addresses, not names
    #[arg(short)]
    numeric: bool,
    /// Has no effect, because sixhop always uses IPv6
    #[arg(short = '6')]
    _ipv6: bool,
}

#[derive(Debug, Clone, Copy)]
struct QuitAfter(Option<Duration>);

fn seconds_or_never(text: &str) -> Result<QuitAfter, &'static str> {
    let (magnitude, is_negative) = text.strip_prefix('-').map_or((text, false), |it| (it, true));
    seconds(magnitude).map(|time| QuitAfter((!is_negative).then_some(time)))
}

impl Options {
    fn timeout(&self) -> Option<Duration> {
        self.timeout.filter(|timeout| !timeout.is_zero())
    }

    fn rules(&self) -> Rules {
        let quit = self.quit.and_then(|quit| quit.0);
        let input = match self.udp {
            true if self.scan => Input::Probe,
            // When receiving from every sender, there is no single peer to send to.
            _ if self.scan || self.detach || (self.udp && self.keep) => Input::None,
            true => Input::Datagrams,
            false => Input::Stream,
        };
        let rules = Rules {
            input,
            shut_down: self.shut_down || quit.is_some(),
            quit,
            idle: self.timeout(),
            ends_with_peer: self.listen,
            prints: !self.scan,
        };
        match (self.scan, self.udp) {
            (true, true) => Rules { quit: rules.idle.or(Some(UDP_SCAN_LIMIT)), ..rules },
            (true, false) => Rules { quit: Some(Duration::ZERO), ..rules },
            _ => rules,
        }
    }

    fn hosts(&self, client: &Client, name: &str) -> Result<Vec<ScopedAddress>> {
        if self.numeric && !name.contains(':') {
            bail!("{name:?} is not an IPv6 address, and -n forbids names");
        }
        resolve(client, name)
    }

    fn local_host(&self, client: &Client, name: Option<&String>) -> Result<ScopedAddress> {
        name.map_or(Ok(ScopedAddress::ANY), |name| Ok(self.hosts(client, name)?.remove(0)))
    }
}

pub fn nc(options: &Options, client: &Client, format: Format) -> Result<()> {
    if format == Format::Json {
        return Err(usage_error("nc passes raw bytes, and has no --json"));
    }
    if options.listen { listen(options, client) } else { connect(options, client) }
}

fn listen(options: &Options, client: &Client) -> Result<()> {
    let number = |word: &String| word.parse().map_err(|_| not_a_port(word));
    let (host, port) = match (&options.words[..], options.port) {
        ([], Some(port)) => (None, port),
        ([host], Some(port)) => (Some(host), port),
        ([port], None) => (None, number(port)?),
        ([host, port], None) => (Some(host), number(port)?),
        _ => return Err(usage_error("give one port to listen on, as in `sixhop nc -l 8080`")),
    };
    let on = Endpoint { host: options.local_host(client, host.or(options.source.as_ref()))?, port };
    let connection = client.open(Tool::Listen { udp: options.udp, on, keep: options.keep })?;
    let ServerMessage::Bound(on) =
        connection.message().with_context(|| format!("cannot listen on port {port}"))?
    else {
        bail!("the node is not this version of sixhop");
    };
    if options.verbose {
        let verb = if options.udp { "Bound" } else { "Listening" };
        print_stderr(&format!("{verb} on {} {}", on.host, on.port));
    }
    loop {
        let peer = wait_for_peer(&connection)?;
        if options.verbose {
            print_stderr(&format!("Connection received on {} {}", peer.host, peer.port));
        }
        let failure = exchange(&connection, options.rules())?;
        if !options.keep || options.udp {
            return failure.map_or(Ok(()), |why| Err(anyhow!(why)));
        }
        failure.inspect(|why| print_stderr(&format!("sixhop: {why}")));
    }
}

/// Connects to each port in turn. Succeeds if any port was open.
fn connect(options: &Options, client: &Client) -> Result<()> {
    let Some((name, ranges @ [_, ..])) = options.words.split_first() else {
        return Err(usage_error("give a host and a port, as in `sixhop nc fd00::1 80`"));
    };
    let ranges = ranges.iter().map(|word| port_range(word)).collect::<Result<Vec<_>>>()?;
    let hosts = options.hosts(client, name)?;
    let host = options.local_host(client, options.source.as_ref())?;
    let from = Endpoint { host, port: options.port.unwrap_or(0) };
    let protocol = if options.udp { "udp" } else { "tcp" };
    let mut any_was_open = false;
    for port in ranges.into_iter().flatten() {
        for host in &hosts {
            let shown = if name.contains(':') { name.clone() } else { format!("{name} ({host})") };
            let (connection, outcome) =
                open(options, client, &from, Endpoint { host: host.clone(), port })?;
            if let Err(why) = outcome {
                if options.verbose || !options.scan {
                    print_stderr(&format!(
                        "sixhop: connect to {shown} port {port} ({protocol}) failed: {why}"
                    ));
                }
                continue;
            }
            if options.verbose {
                print_stderr(&format!(
                    "Connection to {shown} {port} port [{protocol}/*] succeeded!"
                ));
            }
            if !options.scan {
                exchange(&connection, options.rules())?.map_or(Ok(()), |why| Err(anyhow!(why)))?;
            }
            any_was_open = true;
            break;
        }
    }
    if any_was_open { Ok(()) } else { Err(already_reported()) }
}

/// Opens one connection. The inner result is that connection's. A scan closes it again.
fn open(
    options: &Options,
    client: &Client,
    from: &Endpoint,
    to: Endpoint,
) -> Result<(ToolConnection, Result<()>)> {
    let limit = options.timeout().unwrap_or(CONNECT_LIMIT);
    let connection =
        client.open(Tool::Connect { udp: options.udp, from: from.clone(), to, limit })?;
    let mut outcome = wait_for_peer(&connection).map(drop);
    if options.scan && outcome.is_ok() {
        // Only UDP has to send data to find out whether the port is open.
        let failure = exchange(&connection, options.rules());
        let failure = failure.unwrap_or_else(|error| Some(error.to_string()));
        outcome = failure.filter(|_| options.udp).map_or(Ok(()), |why| Err(anyhow!(why)));
    }
    Ok((connection, outcome))
}

fn wait_for_peer(connection: &ToolConnection) -> Result<Endpoint> {
    match connection.message()? {
        ServerMessage::Connected(peer) => Ok(peer),
        other => bail!(unexpected(&other)),
    }
}

fn port_range(word: &str) -> Result<RangeInclusive<u16>> {
    let (one, other) = word.split_once('-').unwrap_or((word, word));
    match (one.parse::<u16>(), other.parse::<u16>()) {
        (Ok(one @ 1..), Ok(other @ 1..)) => Ok(one.min(other)..=one.max(other)),
        _ => Err(not_a_port(word)),
    }
}

fn not_a_port(word: &str) -> anyhow::Error {
    usage_error(format!("{word:?} is not a port: write a number from 1 to 65535"))
}
