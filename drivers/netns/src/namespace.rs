//! Anonymous network namespaces, and the devices that join them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::{io, panic, thread};

use anyhow::{Context, Result};
use rustix::process::{getegid, geteuid};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::{Output, PATIENCE, Process, command, output};

/// A network namespace with the kernel's default settings. It is destroyed, with its devices, when
/// the last clone is dropped and no process or socket remains in it.
#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// Creates a namespace that has only a loopback device, which is up.
    pub fn new() -> Result<Self> {
        let file = on_new_thread(|| {
            unshare(UnshareFlags::NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        })
        .context("cannot create a network namespace (fix: run as root)")?;
        let namespace = Self(Arc::new(file));
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens and threads that it
    /// starts stay inside. /sys/class/net still shows the host's devices.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        on_new_thread(|| {
            self.join().context("cannot enter a network namespace")?;
            Ok(work())
        })
    }

    /// Like [`command`], for a program that is to run inside the namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = command(program);
        let namespace = self.clone();
        #[allow(unsafe_code)]
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe {
            command.pre_exec(move || namespace.join())
        };
        command
    }

    /// Runs a command line such as `ip link show`, which must succeed, and returns its standard
    /// output. The line is split at white space, without a shell.
    pub fn run(&self, line: &str) -> Result<String> {
        self.try_run(line)?.success()
    }

    /// Like [`Namespace::run`], but leaves the exit status to the caller.
    pub fn try_run(&self, line: &str) -> Result<Output> {
        output(&mut self.parse(line)?, PATIENCE)
    }

    /// Starts a line like that of [`Namespace::run`] in the background.
    pub fn spawn(&self, line: &str) -> Result<Process> {
        Process::spawn(&mut self.parse(line)?)
    }

    /// Sets one of the namespace's settings, such as `net.ipv6.conf.all.forwarding`.
    pub fn set_sysctl(&self, key: &str, value: impl ToString) -> Result<()> {
        let (path, value) = (sysctl_path(key)?, value.to_string());
        self.enter(|| fs::write(path, &value))?
            .with_context(|| format!("cannot set {key} to {value}"))
    }

    /// Reads one of the namespace's settings.
    pub fn sysctl(&self, key: &str) -> Result<String> {
        let path = sysctl_path(key)?;
        let value = self.enter(|| fs::read_to_string(path))?;
        Ok(value.with_context(|| format!("cannot read {key}"))?.trim().to_owned())
    }

    /// Moves a device into another namespace, names it `name` there, and brings it up.
    pub fn move_device(&self, device: &str, (to, name): (&Namespace, &str)) -> Result<()> {
        self.run(&format!("ip link set dev {device} netns {} name {name}", to.path()))?;
        to.run(&format!("ip link set dev {name} up")).map(drop)
    }

    /// Returns a path with which a child process such as `ip` or `nsenter` can refer to the
    /// namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    fn join(&self) -> io::Result<()> {
        Ok(move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?)
    }

    fn parse(&self, line: &str) -> Result<Command> {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().context("an empty command")?);
        command.args(words);
        Ok(command)
    }
}

/// The settings of a new veth pair.
#[derive(Clone, Copy, Debug)]
pub struct Veth {
    /// The number of receive queues, and of transmit queues, at each end. The default is 1.
    pub queues: usize,
}

impl Default for Veth {
    fn default() -> Self {
        Self { queues: 1 }
    }
}

impl Veth {
    /// Creates a pair whose ends have these namespaces and names, and brings both ends up.
    pub fn join(self, near: (&Namespace, &str), far: (&Namespace, &str)) -> Result<()> {
        let queues = format!("numrxqueues {0} numtxqueues {0}", self.queues);
        near.0.run(&format!(
            "ip link add name {} {queues} type veth peer name {} {queues} netns {}",
            near.1,
            far.1,
            far.0.path()
        ))?;
        for (namespace, name) in [near, far] {
            namespace.run(&format!("ip link set dev {name} up"))?;
        }
        Ok(())
    }
}

/// Makes this process root of a new user namespace, where it can create network namespaces without
/// any privilege on the host. The kernel allows this only while the process has a single thread.
pub fn enter_user_namespace() -> Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    // In its own network namespace, the process cannot change the host's network by mistake.
    unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNET)
        .and_then(|()| fs::write("/proc/self/setgroups", "deny"))
        .and_then(|()| fs::write("/proc/self/uid_map", format!("0 {user} 1")))
        .and_then(|()| fs::write("/proc/self/gid_map", format!("0 {group} 1")))
        .context("this system does not let a user create a user namespace (fix: use sudo)")
}

#[allow(unsafe_code)]
fn unshare(namespaces: UnshareFlags) -> io::Result<()> {
    assert!(!namespaces.contains(UnshareFlags::FILES));
    // SAFETY: only unsharing the descriptor table is unsafe, and that is ruled out above.
    Ok(unsafe { unshare_unsafe(namespaces) }?)
}

/// Runs `work` on a new thread. A network namespace is a property of a thread, so the caller's is
/// not changed.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|why| panic::resume_unwind(why))
}

fn sysctl_path(key: &str) -> Result<String> {
    let key = key.strip_prefix("net.").context("only net.* settings belong to a namespace")?;
    Ok(format!("/proc/sys/net/{}", key.replace('.', "/")))
}
