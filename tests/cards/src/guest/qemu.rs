//! A running guest.

use std::cell::RefCell;
use std::fs;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{Namespace, PATIENCE, Process, wait_for, wait_until};
use tempfile::TempDir;

use super::shell::{Monitor, Shell};
use super::tsc;

/// NICs are hot-plugged into the two slots, because a boot takes longer than most checks.
const MACHINE: &str = "-machine q35 -accel tcg -cpu Nehalem -smp 2 -m 1024 -nodefaults \
                       -no-user-config -no-reboot -display none \
                       -device pcie-root-port,id=slot0,chassis=1 \
                       -device pcie-root-port,id=slot1,chassis=2";

/// The options after `panic` skip work that is slow under emulation, and timer tests that fail on a
/// loaded machine.
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet net.ifnames=0 panic=-1 mitigations=off \
                              cryptomgr.notests init_on_alloc=0 no_timer_check tsc=reliable \
                              nowatchdog";

/// The files from which a guest boots.
pub struct Image {
    pub(super) tools: PathBuf,
    pub(super) kernel: PathBuf,
    pub(super) initramfs: PathBuf,
    /// Holds the initramfs.
    pub directory: TempDir,
    /// The kernel's release, as `uname -r` prints it.
    pub release: String,
}

/// A QEMU process whose guest has booted. Dropping it kills the process.
pub struct Guest {
    /// The namespace in which QEMU makes its TAP devices.
    pub namespace: Namespace,
    shell: RefCell<Shell>,
    monitor: RefCell<Monitor>,
    _qemu: Process,
    directory: TempDir,
}

impl Guest {
    /// Boots a guest that has no NICs yet, with further arguments for QEMU.
    pub fn boot(image: &Image, arguments: &[String]) -> Result<Self> {
        let namespace = Namespace::new()?;
        let directory = tempfile::tempdir_in(&image.directory)?;
        let libraries = image.tools.join("usr/lib/x86_64-linux-gnu");
        // QEMU is unpacked and not installed, so it runs under the loader that came with it.
        let mut command = namespace.command(libraries.join("ld-linux-x86-64.so.2"));
        command.arg("--library-path").arg(&libraries);
        command.arg(image.tools.join("usr/bin/qemu-system-x86_64"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            command.arg("-L").arg(image.tools.join(firmware));
        }
        command.current_dir(&directory).env("QEMU_MODULE_DIR", libraries.join("qemu"));
        command.args(MACHINE.split_whitespace());
        command.args(["-append", &format!("{KERNEL_OPTIONS} {}", tsc::kernel_option())]);
        command.arg("-kernel").arg(&image.kernel).arg("-initrd").arg(&image.initramfs);
        command.args(["-serial", "file:console", "-serial", "unix:shell,server=on,wait=on"]);
        command.args(["-qmp", "unix:monitor,server=on,wait=off"]).args(arguments);
        let mut qemu = Process::spawn(&mut command)?;

        let mut connect = |socket: &str| {
            wait_for("QEMU to start", PATIENCE, || {
                ensure!(qemu.is_running(), "QEMU has stopped");
                Ok(UnixStream::connect(directory.path().join(socket)).ok())
            })
        };
        let connected = connect("shell")
            .and_then(Shell::new)
            .and_then(|shell| Ok((shell, Monitor::new(connect("monitor")?)?)));
        let (shell, monitor) = connected.with_context(|| {
            format!("the guest did not boot:\n{}{}", qemu.stderr(), console(&directory))
        })?;
        Ok(Self { namespace, shell: shell.into(), monitor: monitor.into(), _qemu: qemu, directory })
    }

    /// Runs a shell script as root, which must succeed, and returns what it printed.
    pub fn run(&self, script: &str) -> Result<String> {
        let (succeeded, output) = self.try_run(script)?;
        ensure!(succeeded, "`{script}` failed in the guest: {}", output.trim());
        Ok(output)
    }

    /// Runs a shell script as root, and returns whether it succeeded and what it printed.
    pub fn try_run(&self, script: &str) -> Result<(bool, String)> {
        self.shell.borrow_mut().run(script).with_context(|| format!("cannot run `{script}`"))
    }

    /// Waits until a shell command succeeds. `what` ends the sentence "waiting for ...".
    pub fn wait_until(&self, what: &str, condition: &str) -> Result<()> {
        wait_until(what, PATIENCE, || Ok(self.try_run(condition)?.0))
    }

    /// Writes a text file in the guest.
    pub fn write(&self, path: &str, text: &str) -> Result<()> {
        self.run(&format!("cat >{path} <<'END'\n{text}\nEND")).map(drop)
    }

    /// Runs a command of QEMU's monitor.
    pub fn monitor(&self, line: &str) -> Result<String> {
        self.monitor.borrow_mut().run(line)
    }

    /// Returns what the kernel has printed on the console: errors and worse.
    pub fn console(&self) -> String {
        console(&self.directory)
    }
}

fn console(directory: &TempDir) -> String {
    let bytes = fs::read(directory.path().join("console")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}
