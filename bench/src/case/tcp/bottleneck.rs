//! TCP behind a bottleneck: sixhop and Linux with CUBIC, each as the server of a Linux client.
//!
//! Every measurement has a relay, namespaces and a server of its own, so that no stack remembers an
//! earlier one. They mostly wait for the link, so several run at once. Within a round, the same
//! random faults hit the nth packet of both subjects.

use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpStream};
use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Result, ensure};
use rustix::net::sockopt::{set_socket_linger, tcp_congestion};
use sixhop_bottleneck::{Direction, LINUX_SERVER, Mtu, Profile, Relay};
use sixhop_netns::{Need, Process, tcp};

use super::{BLOCK, DEVICE, EXCHANGE_PORT, PROGRAM_PORTS, SERVER, Server};
use crate::measure::{Schedule, Spread};
use crate::results::{CaseResults, TIMES};

const SUBJECTS: [Server; 2] = [Server::Sixhop, Server::Linux];
/// A transfer lasts this many times `--seconds`, because it needs many round trips.
const STRETCH: u32 = 16;
/// The most traffic that the relays carry at once, in bits a second.
const MAX_LOAD: f64 = 420e6;
/// The most measurements that run at once.
const MAX_AT_ONCE: usize = 24;

/// A relay with servers behind it.
struct Testbed {
    relay: Relay,
    _servers: Vec<Process>,
}

impl Testbed {
    /// Starts `servers`. `data` is the direction from the server if `server_sends`, and else the
    /// direction from the client. The other direction has no faults.
    fn start(servers: &[Server], data: Direction, server_sends: bool, seed: u32) -> Result<Self> {
        let acks = Direction::from(data.profile.without_faults());
        let mut directions = if server_sends { [acks, data] } else { [data, acks] };
        (directions[0].lost_syns, directions[1].lost_syns) = (0, data.lost_syns);
        let relay = Relay::start(directions, seed.into())?;
        // Without this, Linux never gets through a black hole.
        relay.server.set_sysctl("net.ipv4.tcp_mtu_probing", 1)?;
        let _servers = servers.iter().map(|it| it.spawn(&relay.server)).collect::<Result<_>>()?;
        if servers.contains(&Server::Sixhop) {
            relay.attach(DEVICE)?;
        }
        for server in servers {
            super::wait_for_ping(&relay.client, address_of(*server))?;
        }
        Ok(Self { relay, _servers })
    }

    fn connect(&self, server: Server, port: u16) -> Result<TcpStream> {
        let stream = tcp::connect(&self.relay.client, (address_of(server), port))?;
        set_socket_linger(&stream, Some(Duration::ZERO))?;
        ensure!(tcp_congestion(&stream)? == "cubic", "the kernel has no CUBIC");
        Ok(stream)
    }
}

fn address_of(server: Server) -> Ipv6Addr {
    if server == Server::Linux { LINUX_SERVER } else { SERVER }
}

fn name_of(server: Server) -> &'static str {
    if server == Server::Linux { "Linux" } else { "sixhop" }
}

/// Measures each of `items` in each round. Returns the results by item, and then by round.
///
/// Items run together while their `load` fits. All of them `prepare` before any is measured.
fn run_rounds<I: Sync, T: Send>(
    case: &str,
    rounds: u32,
    items: &[I],
    load: impl Fn(&I) -> f64,
    prepare: impl Fn(&I, u32) -> Result<Testbed> + Sync,
    measure: impl Fn(&I, &Testbed) -> Result<T> + Sync,
) -> Result<Vec<Vec<T>>> {
    [Need::Tap, Need::Program("ping")].into_iter().try_for_each(Need::check)?;
    let mut batches: Vec<Vec<usize>> = Vec::new();
    for (index, item) in items.iter().enumerate() {
        let total = |batch: &[usize]| batch.iter().map(|it| load(&items[*it])).sum::<f64>();
        match batches
            .iter_mut()
            .find(|it| it.len() < MAX_AT_ONCE && total(it) + load(item) <= MAX_LOAD)
        {
            Some(batch) => batch.push(index),
            None => batches.push(vec![index]),
        }
    }
    let mut results = Vec::from_iter(items.iter().map(|_| Vec::new()));
    for round in 1..=rounds {
        eprintln!("{case}: round {round} of {rounds}");
        for batch in &batches {
            let barrier = Barrier::new(batch.len());
            let outcomes = in_parallel(batch, |index| {
                let testbed = prepare(&items[*index], round);
                barrier.wait();
                let outcome = testbed.and_then(|it| Ok((measure(&items[*index], &it)?, it)));
                // Tearing a testbed down would disturb the measurements that still run.
                barrier.wait();
                outcome.map(|(result, _)| result)
            });
            for (index, outcome) in batch.iter().zip(outcomes) {
                results[*index].push(outcome?);
            }
        }
    }
    Ok(results)
}

fn in_parallel<I: Sync, T: Send>(items: &[I], work: impl Fn(&I) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(items.iter().map(|item| scope.spawn(|| work(item))));
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|why| panic::resume_unwind(why)))
            .collect()
    })
}

/// Reads or writes until `end`. Returns the bytes that were moved after `start`.
fn pump(mut stream: &TcpStream, reads: bool, start: Instant, end: Instant) -> Result<usize> {
    let (mut block, mut total) = (tcp::noise(BLOCK), 0);
    while let Some(left) = end.checked_duration_since(Instant::now()).filter(|it| !it.is_zero()) {
        stream.set_read_timeout(Some(left))?;
        stream.set_write_timeout(Some(left))?;
        let moved = match if reads { stream.read(&mut block) } else { stream.write(&block) } {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => continue,
            result => result?,
        };
        ensure!(moved > 0, "the server closed the connection");
        total += if Instant::now() >= start { moved } else { 0 };
    }
    Ok(total)
}

fn describe(profile: &Profile) -> String {
    format!("{} Mbit/s, {} ms", profile.rate / 1e6, (2 * profile.delay).as_millis())
}

/// One measurement of a bulk transfer.
struct Transfer {
    megabits: f64,
    needless_percent: f64,
    relay_lateness: Duration,
}

/// The goodput of one stream on each kind of path.
pub fn goodput(schedule: Schedule) -> Result<CaseResults> {
    let faults = [
        ("clean", 0.0, 0.0),
        ("0.1% lost", 0.001, 0.0),
        ("1% lost", 0.01, 0.0),
        ("1% late", 0.0, 0.01),
    ];
    let mut items = Vec::new();
    for (megabits, round_trip) in [(100, 20), (100, 100), (20, 20), (20, 100)] {
        for (fault, loss, late) in faults {
            let profile =
                Profile { loss, late, ..Profile::new(megabits, Duration::from_millis(round_trip)) };
            for server_sends in [true, false] {
                items.extend(SUBJECTS.map(|server| (fault, profile, server_sends, server)));
            }
        }
    }
    let duration = schedule.duration * STRETCH;
    let transfers = run_rounds(
        "TCP goodput",
        schedule.rounds,
        &items,
        // Random loss keeps a stream well below the faster rate.
        |(_, it, ..)| it.rate.min(if it.loss > 0.0 { 1e6 / it.loss.sqrt() } else { f64::MAX }),
        |&(_, profile, server_sends, server), round| {
            Testbed::start(&[server], profile.into(), server_sends, round)
        },
        |&(_, _, server_sends, server), testbed| {
            let stream = testbed.connect(server, PROGRAM_PORTS[usize::from(server_sends)])?;
            pump(&stream, server_sends, Instant::now(), Instant::now() + duration)?;
            let [client, server] = testbed.relay.tallies();
            let (sender, receiver) = if server_sends { (server, client) } else { (client, server) };
            Ok(Transfer {
                megabits: 8e-6 * f64::from(receiver.acknowledged) / duration.as_secs_f64(),
                needless_percent: 100.0 * sender.needless as f64 / sender.segments.max(1) as f64,
                relay_lateness: sender.lateness.max(receiver.lateness),
            })
        },
    )?;

    let mut results = CaseResults::new("tcp-goodput", "one TCP stream behind a bottleneck");
    for (items, transfers) in items.chunks(2).zip(transfers.chunks(2)) {
        let (fault, profile, server_sends, _) = items[0];
        let direction = if server_sends { "sending" } else { "receiving" };
        let label = format!("{}, {fault}, {direction}", describe(&profile));
        let [sixhop, linux] =
            [0, 1].map(|it| Spread::of(transfers[it].iter().map(|it| it.megabits)));
        results.add(&format!("{label}: sixhop ÷ Linux"), TIMES, sixhop.over(&linux));
        results.add(&format!("{label}: sixhop"), "Mbit/s", sixhop);
        results.add(&format!("{label}: Linux"), "Mbit/s", linux);
        let needless = Spread::of(transfers[0].iter().map(|it| it.needless_percent));
        results.add(&format!("{label}: needless with sixhop"), "% of segments", needless);
    }
    let lateness =
        Spread::of(transfers.iter().flatten().map(|it| it.relay_lateness.as_secs_f64() * 1e3));
    results.notes.push(format!(
        "a transfer lasts {duration:?} from its handshake, and the queue holds one round trip"
    ));
    results.notes.push(format!("the relay's worst lateness in a transfer was {lateness} ms"));
    Ok(results)
}

/// The time from a request to the end of its answer, on a new connection.
pub fn answers(schedule: Schedule) -> Result<CaseResults> {
    let round_trip = Duration::from_millis(100);
    let clean = Direction::from(Profile::new(100, round_trip));
    let conditions = [
        ("clean", clean, &[true, false][..]),
        ("Packet Too Big", Direction { mtu: Mtu::Reported(1280), ..clean }, &[true, false]),
        ("lost SYN-ACK", Direction { lost_syns: 1, ..clean }, &[true, false]),
        ("black hole", Direction { mtu: Mtu::BlackHole(1400), ..clean }, &[true]),
    ];
    let mut items = Vec::new();
    for (condition, direction, senders) in conditions {
        for (&server_sends, size) in
            senders.iter().flat_map(|it| [10_000, 100_000, 1_000_000].map(|size| (it, size)))
        {
            items.extend(SUBJECTS.map(|server| (condition, direction, server_sends, size, server)));
        }
    }
    let times = run_rounds(
        "TCP answers",
        schedule.rounds,
        &items,
        |&(.., size, _): &(_, _, _, u32, _)| f64::from(size) * 40.0,
        |&(_, direction, server_sends, _, server), round| {
            Testbed::start(&[server], direction, server_sends, round)
        },
        |&(_, _, server_sends, size, server), testbed| {
            let (request, answer) = if server_sends { (0, size) } else { (size, 1) };
            let lengths = [request, answer].map(u32::to_be_bytes).concat();
            let (message, mut reply) =
                ([lengths, vec![0; request as usize]].concat(), vec![0; answer as usize]);
            let mut stream = testbed.connect(server, EXCHANGE_PORT)?;
            let start = Instant::now();
            stream.write_all(&message)?;
            stream.read_exact(&mut reply)?;
            Ok(start.elapsed().div_duration_f64(round_trip))
        },
    )?;

    let mut results = CaseResults::new("tcp-answers", "short TCP transfers behind a bottleneck");
    for (&(condition, _, server_sends, size, server), times) in items.iter().zip(times) {
        let direction = if server_sends { "sending" } else { "receiving" };
        let label = format!("{} kB, {condition}, {direction}: {}", size / 1000, name_of(server));
        results.add(&label, "round trips", Spread::of(times));
    }
    results
        .notes
        .push(format!("{}, timed from the end of the handshake", describe(&clean.profile)));
    Ok(results)
}

/// The shares of two streams that send through one bottleneck.
pub fn fairness(schedule: Schedule) -> Result<CaseResults> {
    let [ours, linux] = [(Server::Sixhop, PROGRAM_PORTS[1]), (Server::Linux, PROGRAM_PORTS[1])];
    let mut items = Vec::new();
    for round_trip in [20, 100] {
        let profile = Profile::new(20, Duration::from_millis(round_trip));
        items.extend(
            [[ours, ours], [ours, linux], [linux, linux]].map(|streams| (profile, streams)),
        );
    }
    // CUBIC needs many congestion events to converge, so only the second half counts.
    let half = schedule.duration * STRETCH * 2;
    let shares = run_rounds(
        "TCP fairness",
        schedule.rounds,
        &items,
        |(profile, _)| profile.rate,
        |(profile, _), round| Testbed::start(&SUBJECTS, (*profile).into(), true, round),
        |(_, streams), testbed| {
            let start = Instant::now() + half;
            let bytes = in_parallel(streams, |&(server, port)| {
                pump(&testbed.connect(server, port)?, true, start, start + half)
            });
            let bytes = bytes.into_iter().collect::<Result<Vec<_>>>()?;
            Ok(100.0 * bytes[0] as f64 / (bytes[0] + bytes[1]).max(1) as f64)
        },
    )?;

    let mut results = CaseResults::new("tcp-fairness", "two TCP streams through one bottleneck");
    for ((profile, [(first, _), (second, _)]), shares) in items.iter().zip(shares) {
        let label =
            format!("{}: {} beside {}", describe(profile), name_of(*first), name_of(*second));
        results.add(&label, "% of the goodput", Spread::of(shares));
    }
    results
        .notes
        .push(format!("both streams start together, and are measured for {half:?} after {half:?}"));
    Ok(results)
}
