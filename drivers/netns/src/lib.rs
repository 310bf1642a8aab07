//! Private network namespaces, and programs that run in them, for the demo, the tests and the
//! benchmark.
//!
//! Nothing that this crate creates is visible by name on the host, or outlives the process, even if
//! that is killed. A namespace is held only by a file descriptor, and a child process is killed
//! when its parent exits.
//!
//! ```no_run
//! use sixhop_netns::{Namespace, Veth};
//!
//! let (left, right) = (Namespace::new()?, Namespace::new()?);
//! Veth::default().join((&left, "eth0"), (&right, "eth0"))?;
//! left.run("ip address add fd00::1/64 dev eth0 nodad")?;
//! right.run("ip address add fd00::2/64 dev eth0 nodad")?;
//! println!("{}", left.run("ping -c 1 fd00::2")?);
//! # anyhow::Ok(())
//! ```

mod host;
mod namespace;
mod needs;
mod packet_socket;
mod process;
pub mod tcp;
mod vlan;
mod wait;

pub use host::{Autoconfigured, wait_for_slaac};
pub use namespace::{Namespace, Veth, enter_user_namespace};
pub use needs::{Need, SYSTEM_PYTHON, cores, find_program, report_skipped, require};
pub use process::{Output, Process, command, output};
pub use rustix::process::Signal;
pub use vlan::VlanRelay;
pub use wait::{PATIENCE, wait_for, wait_until};
