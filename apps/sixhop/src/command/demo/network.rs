//! The demo's network: this program as the router, and two namespaces as hosts.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use sixhop_netns::{Autoconfigured, Namespace, PATIENCE, Process, Signal, Veth};
use sixhop_netns::{command, output, wait_for_slaac};

/// The router's addresses on the left link and on the right one.
pub const ROUTER: [Ipv6Addr; 2] =
    [Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 1), Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 1)];
pub const ECHO_PORT: u16 = 7;

pub struct Network {
    pub router: Router,
    pub left: Host,
    pub right: Host,
}

pub struct Router {
    pub socket: PathBuf,
    process: Option<Process>,
    _namespace: Namespace,
}

pub struct Host {
    pub namespace: Namespace,
    pub slaac: Autoconfigured,
}

impl Network {
    /// Returns when both hosts have configured themselves.
    pub fn start(directory: &Path, with_xdp: bool) -> Result<Self> {
        let (middle, left, right) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        if with_xdp {
            Veth::default().join((&middle, "left"), (&left, "eth0"))?;
        }
        let (config, socket) = (directory.join("router.toml"), directory.join("sixhop.sock"));
        fs::write(&config, configuration(if with_xdp { "xdp" } else { "tap" }))?;
        let mut run = middle.command(env::current_exe()?);
        let mut process = Process::spawn(run.arg("run").arg(config).arg("--socket").arg(&socket))?;
        process.wait_for_line(" ready ", PATIENCE)?;

        // The router keeps the TAP's descriptor, and the host gets the kernel's side of the device.
        middle.move_device("right", (&right, "eth0"))?;
        if !with_xdp {
            middle.move_device("left", (&left, "eth0"))?;
        }
        let router = Router { socket, process: Some(process), _namespace: middle };
        Ok(Self { router, left: Host::configure(left)?, right: Host::configure(right)? })
    }
}

impl Host {
    fn configure(namespace: Namespace) -> Result<Self> {
        Ok(Self { slaac: wait_for_slaac(&namespace)?, namespace })
    }
}

impl Router {
    /// Returns the output of `sixhop SUBCOMMAND`.
    pub fn request(&self, subcommand: &str) -> Result<String> {
        let mut request = command(env::current_exe()?);
        output(request.arg(subcommand).arg("--socket").arg(&self.socket), PATIENCE)?.success()
    }

    /// Stops the router. If it does not exit cleanly, the error contains its log.
    pub fn stop(&mut self) -> Result<()> {
        self.process.take().map_or(Ok(()), |it| it.stop(Signal::TERM)?.success().map(drop))
    }
}

fn configuration(left_driver: &str) -> String {
    let [left, right] = ROUTER;
    format!(
        r#"role = "router"

[interface.left]
driver = "{left_driver}"
addresses = ["{left}/64"]
advertise = {{}}

[interface.right]
driver = "tap"
addresses = ["{right}/64"]
advertise = {{}}

[services]
echo = {ECHO_PORT}
discard = 9
chargen = 19
"#
    )
}
