//! Runs the program without privileges, from a test that runs as root.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, command, output};
use tempfile::TempDir;

use super::program;

/// The user `nobody`, with a home directory that contains a copy of the program.
pub struct OrdinaryUser {
    home: TempDir,
    /// The mode of /dev/net/tun as this user sees it. Most systems have 666, and some 600.
    pub tun_mode: &'static str,
    /// Further options for setpriv, optionally followed by a program that runs sixhop.
    pub launcher: String,
}

impl OrdinaryUser {
    /// The user's id.
    pub const ID: u32 = 65534;
    /// The requirements for switching to this user.
    pub const NEEDS: &[Need] =
        &[Need::Root, Need::Tap, Need::Program("setpriv"), Need::Program("unshare")];

    /// Creates the home directory.
    pub fn new() -> Result<Self> {
        let user = Self { home: TempDir::new()?, tun_mode: "666", launcher: String::new() };
        fs::set_permissions(user.home(), Permissions::from_mode(0o700))?;
        chown(user.home(), Some(Self::ID), None)?;
        // A separate process copies the program. If this process had the file open for writing,
        // running it could fail with ETXTBSY.
        let mut install = command("install");
        output(install.arg("-D").arg(program()).arg(user.home().join("bin/sixhop")), PATIENCE)?
            .success()?;
        Ok(user)
    }

    /// Returns the home directory, which is also the user's `XDG_RUNTIME_DIR` and `TMPDIR`.
    pub fn home(&self) -> PathBuf {
        self.home.path().into()
    }

    /// Returns the command `sixhop ARGUMENTS`, to be run as the user. It has a private /dev/net, so
    /// that the test neither depends on the system's nor changes it.
    pub fn command(&self, namespace: &Namespace, arguments: &str) -> Command {
        let script = format!(
            "mount -t tmpfs -o mode=755 none /dev/net && mknod -m {mode} /dev/net/tun c 10 200 && \
             exec setpriv --reuid {id} --regid {id} --clear-groups --pdeathsig keep \
             {launcher} bin/sixhop \"$@\"",
            launcher = self.launcher,
            mode = self.tun_mode,
            id = Self::ID
        );
        let mut command = namespace.command("unshare");
        command.args(["--mount", "sh", "-c", &script, "sh"]).args(arguments.split_whitespace());
        command.current_dir(self.home()).env_remove("SIXHOP_SOCKET");
        command.envs(["HOME", "TMPDIR", "XDG_RUNTIME_DIR"].map(|name| (name, self.home())));
        command
    }
}
