//! Three namespaces in a row, joined by veth pairs.
//!
//! ```text
//!  generator [out] ──► [in] router [out] ──► [in] sink
//!  └─── core 0 ───┘    └────────── core 1 ───────────┘
//! ```
//!
//! Core 0 only makes frames and queues them on the veth. Taking them off that queue, forwarding,
//! sending and the sink's few instructions all happen on core 1, for every subject, unless
//! [`XdpCore::Generator`] is asked for.

pub mod cases;
mod generator;
mod router;
mod sink;
mod steady;

use std::fmt::Write;
use std::net::Ipv6Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, output, wait_until};

use crate::table::Table;
use crate::traffic::Traffic;
use generator::Generator;
pub use router::{Router, XdpCore};
use sink::Sink;
pub use steady::{Endurance, Mix};

pub const GENERATOR_CORE: usize = 0;
pub const SUBJECT_CORE: usize = 1;

pub const GENERATOR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const ROUTER_IN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const ROUTER_OUT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 3];
pub const SINK_MAC: [u8; 6] = [2, 0, 0, 0, 0, 4];

/// With a single next hop, a lookup structure could merge the whole table into a few entries.
pub const GATEWAYS: usize = 64;
/// Time for the subject to resolve its gateways and fill its caches.
const WARM_UP: Duration = Duration::from_millis(300);

/// One measurement, in frames a second.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// What the generator sent, over the time that it spent sending.
    pub offered: f64,
    pub routed: f64,
}

pub struct Testbed {
    pub router: Router,
    generator: Generator,
    sink: Sink,
}

impl Testbed {
    /// `hop_limit` is that of a routed frame.
    pub fn new(xdp_core: XdpCore, hop_limit: u8) -> Result<Self> {
        let programs = ["chrt", "taskset", "unshare"].map(Need::Program);
        [Need::Xdp].into_iter().chain(programs).try_for_each(Need::check)?;
        let (source, router, sink) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        for namespace in [&source, &router, &sink] {
            namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
            namespace.set_sysctl("net.ipv6.conf.default.router_solicitations", 0)?;
        }
        let input = Router::input_name();
        Veth::default().join((&source, "out"), (&router, &input))?;
        Veth::default().join((&router, "out"), (&sink, "in"))?;
        for (namespace, device, mac) in [
            (&source, "out", GENERATOR_MAC),
            (&router, &input, ROUTER_IN_MAC),
            (&router, "out", ROUTER_OUT_MAC),
            (&sink, "in", SINK_MAC),
        ] {
            let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
            namespace.run(&format!("ip link set dev {device} address {mac}"))?;
            wait_until("the link", PATIENCE, || {
                Ok(namespace.run(&format!("ip link show dev {device}"))?.contains("state UP"))
            })?;
        }
        let addresses = (0..GATEWAYS).map(|i| format!("address add {}/64 dev in\n", gateway(i)));
        ip_batch(&sink, &addresses.collect::<String>())?;
        let router = Router { namespace: router, input, xdp_core };
        Ok(Self { router, generator: Generator::new(source)?, sink: Sink::new(sink, hop_limit)? })
    }

    /// Keeps the subject busy with `traffic`, and counts what it routes in `duration`.
    pub fn measure(&mut self, traffic: &Traffic, duration: Duration) -> Result<Trial> {
        let routed = || self.sink.routed();
        self.generator.on_its_core(|generator| {
            generator.load(traffic, WARM_UP, routed)?;
            std::thread::sleep(generator::LOST_AFTER);
            let trial = generator.load(traffic, duration, routed)?;
            ensure!(trial.routed > 0.0, "no frame arrived");
            Ok(trial)
        })
    }

    /// Establishes the flow of `mix`, and then counts what it loses in `duration` beside the flood.
    pub fn endure(&mut self, mix: Mix<'_>, duration: Duration) -> Result<Endurance> {
        let routed = || self.sink.routed();
        wait_until("the flow", PATIENCE, || {
            let alone = Mix { flood: None, ..mix };
            let trial = self.generator.on_its_core(|it| it.steady(alone, WARM_UP / 10, routed))?;
            Ok(trial.lost < trial.sent)
        })?;
        self.sink.keep_neighbors()?;
        self.generator.on_its_core(|generator| generator.steady(mix, duration, routed))
    }
}

/// The routes of `table`, as `ip -6 route` prints them, with `verb` before each.
pub fn route_lines(table: &Table, verb: &str) -> String {
    let mut lines = String::new();
    for (i, prefix) in table.prefixes.iter().enumerate() {
        let _ = writeln!(lines, "{verb}{prefix} via {} dev out", gateway(i));
    }
    lines
}

/// Runs many `ip` commands at once.
pub fn ip_batch(namespace: &Namespace, commands: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, commands)?;
    let mut command = namespace.command("ip");
    output(command.args(["-6", "-batch"]).arg(file.path()), 10 * PATIENCE)?.success().map(drop)
}

/// The index of a device in the calling thread's namespace.
pub fn device_index(name: &str) -> Result<u32> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    rustix::net::netdevice::name_to_index(socket, name).with_context(|| format!("no device {name}"))
}

/// The sink's addresses, in turn. The subjects find them by Neighbor Discovery.
pub fn gateway(number: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 1, (number % GATEWAYS) as u16)
}
