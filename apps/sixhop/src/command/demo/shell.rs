//! `sixhop demo --shell`: a shell on the left host.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Stdio;
use std::{env, fs};

use anyhow::{Context, Result};
use sixhop_netns::find_program;

use super::network::Network;
use super::steps::{heading, print_indented};

pub fn run(network: &Network, directory: &Path) -> Result<()> {
    let programs = directory.join("bin");
    fs::create_dir(&programs)?;
    symlink(env::current_exe()?, programs.join("sixhop"))?;
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = [programs].into_iter().chain(env::split_paths(&path));
    let path = env::join_paths(directories.chain(["/usr/sbin".into(), "/sbin".into()]))?;

    let right = network.right.slaac.address;
    heading("Your turn: this is a shell on the left host")?;
    print_indented(&format!(
        "ping $RIGHT                               the right host, {right}\n\
         ip -6 route                               what this host has learned\n\
         sixhop neighbor                           watch entries go stale, and be probed\n\
         sixhop route add unreachable fd00:9::/48  then: ping fd00:9::1\n\
         sixhop counters                           every drop has a reason\n\
         exit                                      remove it all"
    ))?;

    // Skip the user's startup files, which would replace the prompt and perhaps the PATH.
    let mut shell = match find_program("bash") {
        Some(bash) => {
            let mut shell = network.left.namespace.command(bash);
            shell.arg("--norc");
            shell
        }
        None => network.left.namespace.command("sh"),
    };
    match env::var_os("LC_ALL") {
        Some(locale) => shell.env("LC_ALL", locale),
        None => shell.env_remove("LC_ALL"),
    };
    shell.env("PATH", path).env("PS1", "left# ").env("RIGHT", right.to_string());
    shell.env("SIXHOP_SOCKET", &network.router.socket);
    shell.stdin(Stdio::inherit()).stdout(Stdio::inherit()).stderr(Stdio::inherit());
    // The shell's status is that of the user's last command, not of the demo.
    shell.status().map(drop).context("cannot start a shell")
}
