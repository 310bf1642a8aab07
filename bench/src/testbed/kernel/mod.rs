//! The testbeds whose links are the kernel's devices: three namespaces joined by veth pairs, or one
//! namespace with two TAPs, on whose kernel side the generator sends and the sink counts.
//!
//! ```text
//!  generator [out] ──► [in] router [out] ──► [in] sink
//!  └─── core 0 ───┘    └────────── core 1 ───────────┘
//! ```
//!
//! Core 0 only builds frames and queues them on the device. For every subject, receiving,
//! forwarding, sending and the sink all run on core 1, except with [`Links::UnsteeredVeth`].

mod generator;
mod router;
mod sink;
mod steady;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, output, wait_until};
use sixhop_proto::wire::Mac;

use crate::traffic::{
    GATEWAYS, GENERATOR_MAC, ROUTER_IN_MAC, ROUTER_OUT_MAC, SINK_MAC, Traffic, gateway,
};
use generator::Generator;
pub use router::{Links, Router};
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
pub struct KernelTestbed {
    pub router: Router,
    generator: Generator,
    sink: Sink,
}

impl KernelTestbed {
    /// Creates the namespaces and links. `hop_limit` is the value expected in a forwarded frame.
    pub fn new(links: Links, hop_limit: u8) -> Result<Self> {
        let programs = ["chrt", "taskset", "unshare"].map(Need::Program);
        [Need::Xdp].into_iter().chain(programs).try_for_each(Need::check)?;
        let router = Router { namespace: new_namespace()?, input: Router::input_name(), links };
        let [(source, source_device), (sink, sink_device)] =
            if links.are_taps() { add_taps(&router) } else { add_veths(&router) }?;
        let add_address = |i| format!("address add {}/64 dev {sink_device} nodad\n", gateway(i));
        ip_batch(&sink, &(0..GATEWAYS).map(add_address).collect::<String>())?;
        let generator = Generator::new(source, &source_device)?;
        Ok(Self { router, generator, sink: Sink::new(sink, &sink_device, hop_limit)? })
    }

    /// Makes the generator tag its frames. The sink ignores tags.
    pub fn use_vlans(&mut self, vlans: crate::traffic::vlans::Vlans) {
        self.generator.vlans = vlans;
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

/// The namespace and the device of the generator, and those of the sink.
type Ends = [(Namespace, String); 2];

fn new_namespace() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
    namespace.set_sysctl("net.ipv6.conf.default.router_solicitations", 0)?;
    Ok(namespace)
}

fn add_veths(Router { namespace: router, input, .. }: &Router) -> Result<Ends> {
    let (source, sink) = (new_namespace()?, new_namespace()?);
    Veth::default().join((&source, "out"), (router, input))?;
    Veth::default().join((router, "out"), (&sink, "in"))?;
    for (namespace, device, mac) in [
        (&source, "out", GENERATOR_MAC),
        (router, input, ROUTER_IN_MAC),
        (router, "out", ROUTER_OUT_MAC),
        (&sink, "in", SINK_MAC),
    ] {
        namespace.run(&format!("ip link set dev {device} address {}", Mac(mac)))?;
        wait_until("the link", PATIENCE, || {
            Ok(namespace.run(&format!("ip link show dev {device}"))?.contains("state UP"))
        })?;
    }
    Ok([(source, "out".into()), (sink, "in".into())])
}

/// The TAPs are persistent, so the generator and the sink stay attached while a subject restarts.
fn add_taps(Router { namespace, input, links }: &Router) -> Result<Ends> {
    Need::Tap.check()?;
    let flags = if *links == Links::MultiQueueTap { " multi_queue" } else { "" };
    for (device, mac) in [(input.as_str(), GENERATOR_MAC), ("out", SINK_MAC)] {
        namespace.run(&format!("ip tuntap add dev {device} mode tap{flags}"))?;
        namespace.run(&format!("ip link set dev {device} address {} up", Mac(mac)))?;
    }
    Ok([(namespace.clone(), input.clone()), (namespace.clone(), "out".into())])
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
