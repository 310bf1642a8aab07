//! Three namespaces in a row, joined by veth pairs.
//!
//! ```text
//!  generator [out] ──► [in] router [out] ──► [in] sink
//!  └─── core 0 ───┘    └────────── core 1 ───────────┘
//! ```
//!
//! Core 0 only builds frames and queues them on the veth. For every subject, receiving, forwarding,
//! sending and the sink all run on core 1, unless [`XdpCore::Generator`] is selected.

mod generator;
mod router;
mod sink;
mod steady;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, output, wait_until};

use crate::traffic::{
    GATEWAYS, GENERATOR_MAC, ROUTER_IN_MAC, ROUTER_OUT_MAC, SINK_MAC, Traffic, gateway,
};
use generator::Generator;
pub use router::{Router, XdpCore};
use sink::Sink;
pub use steady::{FloodTrial, FloodedFlow};

/// Time for the subject to resolve its gateways and fill its caches.
const WARM_UP: Duration = Duration::from_millis(300);

/// One measurement, in frames per second.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// The frames that the generator sent, divided by the time that it spent sending.
    pub offered: f64,
    pub routed: f64,
}

/// The generator, the subject's namespace and the sink.
pub struct VethTestbed {
    pub router: Router,
    generator: Generator,
    sink: Sink,
}

impl VethTestbed {
    /// Creates the namespaces and links. `hop_limit` is the value expected in a forwarded frame.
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

    /// Establishes the flow of `mix`, and then counts its loss during `duration` of the flood.
    pub fn measure_loss(&mut self, mix: FloodedFlow<'_>, duration: Duration) -> Result<FloodTrial> {
        let routed = || self.sink.routed();
        wait_until("the flow", PATIENCE, || {
            let alone = FloodedFlow { flood: None, ..mix };
            let trial = self.generator.on_its_core(|it| it.steady(alone, WARM_UP / 10, routed))?;
            Ok(trial.lost < trial.sent)
        })?;
        self.sink.keep_neighbors()?;
        self.generator.on_its_core(|generator| generator.steady(mix, duration, routed))
    }
}

/// Runs many `ip` commands at once.
pub fn ip_batch(namespace: &Namespace, commands: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, commands)?;
    let mut command = namespace.command("ip");
    output(command.args(["-6", "-batch"]).arg(file.path()), 10 * PATIENCE)?.success().map(drop)
}

/// Returns the index of a device in the calling thread's namespace.
pub fn device_index(name: &str) -> Result<u32> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    rustix::net::netdevice::name_to_index(socket, name).with_context(|| format!("no device {name}"))
}
