//! sixhop in the guest.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use sixhop_netns::{PATIENCE, wait_for_slaac, wait_until};

use crate::catalog::Mode;
use crate::config::Config;
use crate::guest::Guest;
use crate::network::{Side, udp};
use crate::testbed::Testbed;

const CONFIG_FILE: &str = "/etc/router.toml";

/// The command that waits for a line from a named pipe.
const READ_LINE: &str = "timeout 120 head -n 1";

/// A testbed, and the sixhop process that may be running in it.
pub struct Router {
    pub testbed: Testbed,
    /// The configuration of the running process.
    running: Option<Config>,
    /// The words before `sixhop run` on the command line.
    pub launcher: String,
}

impl Router {
    pub fn new(testbed: Testbed) -> Self {
        Self { testbed, running: None, launcher: String::new() }
    }

    /// Makes sure that sixhop runs with `config`, and forwards.
    pub fn use_config(&mut self, config: &Config) -> Result<()> {
        if self.running.as_ref() != Some(config) {
            self.stop()?;
            self.start(config)?;
            self.connect_hosts()?;
        }
        Ok(())
    }

    /// Starts sixhop, and waits until it is ready.
    pub fn start(&mut self, config: &Config) -> Result<()> {
        if let Some(message) = self.try_start(config)? {
            bail!("sixhop did not start: {message}");
        }
        Ok(())
    }

    /// Starts sixhop, and returns the last line of its log if it exits before it is ready.
    pub fn try_start(&mut self, config: &Config) -> Result<Option<String>> {
        let guest = &self.testbed.guest;
        guest.write(CONFIG_FILE, &config.text(|side| self.testbed.device(side)))?;
        // Named pipes carry the output and the exit status, because polling is slow in a guest.
        let output = guest.run(&format!(
            "cd /run; rm -f output status; mkfifo output status
             cat router.log >>earlier.log 2>&- || true
             (set +e; {} sixhop run {CONFIG_FILE} >output 2>router.log &
              echo $! >pid; wait $!; echo $? >status) &
             {READ_LINE} output",
            self.launcher
        ));
        let ready = output.context("sixhop did not print `ready`")?.contains("ready");
        self.running = ready.then(|| config.clone());
        if ready {
            return Ok(None);
        }
        let error =
            guest.run(&format!("{READ_LINE} /run/status >/dev/null; tail -n 1 /run/router.log"))?;
        Ok(Some(error.trim().to_owned()))
    }

    /// Stops sixhop if it is running. It must exit with status 0.
    pub fn stop(&mut self) -> Result<()> {
        if self.running.is_some() {
            let status = self.signal("TERM")?;
            ensure!(status == "0", "sixhop exited with status {status}");
        }
        Ok(())
    }

    /// Ends sixhop with a signal, and returns its exit status.
    pub fn signal(&mut self, signal: &str) -> Result<String> {
        self.running = None;
        let script = format!("kill -{signal} $(cat /run/pid); {READ_LINE} /run/status");
        let status = self.testbed.guest.run(&script).context("sixhop did not stop")?;
        Ok(status.trim().to_owned())
    }

    /// Kills sixhop, and removes the NICs and all that a check may have left. Returns the guest.
    pub fn finish(self) -> Result<Guest> {
        self.testbed.guest.run(
            "while kill -KILL $(pidof sixhop); do sleep 0.1; done
             ip link delete tap0 || true
             echo 0 >/proc/sys/net/ipv4/ip_forward
             rm -rf /run/router.log /run/earlier.log /run/sixhop",
        )?;
        self.testbed.unplug()
    }

    /// Waits until sixhop reports that the links of both interfaces are up, or down.
    pub fn wait_for_links(&self, up: bool) -> Result<()> {
        let what = format!("sixhop to see its links go {}", if up { "up" } else { "down" });
        wait_until(&what, PATIENCE, || Ok(self.query("interface")?.iter().all(|it| it["up"] == up)))
    }

    /// Waits for SLAAC on the LAN, routes the LAN's prefixes to sixhop on the WAN, and waits until
    /// packets pass.
    pub fn connect_hosts(&mut self) -> Result<()> {
        let mut link_local = None;
        wait_until("sixhop's link-local address on the WAN", PATIENCE, || {
            let addresses = self.query("address")?;
            link_local = addresses.iter().filter(|it| it["interface"] == "wan").find_map(|it| {
                it["address"].as_str().filter(|text| text.starts_with("fe80:")).map(str::to_owned)
            });
            Ok(link_local.is_some())
        })?;
        let route = format!("2001:db8::/33 via {} dev eth0", link_local.unwrap_or_default());
        self.testbed.wan.namespace.run(&format!("ip route replace {route}"))?;
        self.testbed.lan.address = wait_for_slaac(&self.testbed.lan.namespace)?.address;
        udp::wait_for_path(self.testbed.ipv6())
    }

    /// Returns the rows that a command such as `sixhop interface` lists.
    pub fn query(&self, command: &str) -> Result<Vec<Value>> {
        let text = self.testbed.guest.run(&format!("sixhop {command} --json"))?;
        serde_json::from_str(&text).with_context(|| format!("`sixhop {command}` printed {text}"))
    }

    /// Returns the row of `sixhop interface` for one side.
    pub fn interface(&self, side: Side) -> Result<Value> {
        let row = self.query("interface")?.into_iter().find(|row| row["name"] == side.name);
        row.with_context(|| format!("sixhop has no interface called {}", side.name))
    }

    /// Returns the mode that sixhop reports, after comparing it with the kernel's view.
    pub fn mode(&self, side: Side) -> Result<Mode> {
        let words = self.interface(side)?["mode"].as_str().unwrap_or_default().to_owned();
        let has = |phrase: &str| words.split(", ").any(|part| part == phrase);
        let mode = match (has("generic XDP"), has("zero-copy")) {
            (true, _) => Mode::Generic,
            (false, true) => Mode::ZeroCopy,
            (false, false) => Mode::Copy,
        };
        let link =
            self.testbed.guest.run(&format!("ip link show {}", self.testbed.device(side)))?;
        let attached = if mode == Mode::Generic { " xdpgeneric " } else { " xdp " };
        ensure!(link.contains(attached), "sixhop reports `{words}`, and the kernel: {link}");
        Ok(mode)
    }

    /// Returns the log of the latest process.
    pub fn log(&self) -> Result<String> {
        self.testbed.guest.run("cat /run/router.log")
    }

    /// Returns what helps to explain a failure.
    pub fn diagnosis(&self) -> String {
        let script = "set +e; echo '--- the log'; cat /run/earlier.log /run/router.log | tail -n 40
                      echo '--- the node'; timeout 20 sixhop interface; timeout 20 sixhop counters
                      echo '--- the kernel'; dmesg | tail -n 8";
        let guest = &self.testbed.guest;
        guest.try_run(script).map_or_else(|_| guest.console(), |(_, output)| output)
    }
}
