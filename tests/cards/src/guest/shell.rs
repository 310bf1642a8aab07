//! Line-oriented conversations with a guest: its agent, and QEMU's monitor.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

/// How long a boot or a command may take on a heavily loaded machine.
const ANSWER_LIMIT: Duration = Duration::from_secs(300);

/// The agent writes this ASCII record separator after the output, and after the exit status.
const SEPARATOR: u8 = 0x1e;

/// The connection to the `agent` script in a guest.
pub struct Shell(BufReader<UnixStream>);

impl Shell {
    /// Waits for the empty answer with which the agent announces its start.
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(ANSWER_LIMIT))?;
        let mut shell = Self(BufReader::new(stream));
        shell.answer()?;
        Ok(shell)
    }

    /// Runs a script under `set -e`, and returns whether it succeeded and what it printed.
    pub fn run(&mut self, script: &str) -> Result<(bool, String)> {
        let line = script.replace('\\', r"\\").replace('\n', r"\n") + "\n";
        self.0.get_mut().write_all(line.as_bytes())?;
        self.answer()
    }

    fn answer(&mut self) -> Result<(bool, String)> {
        let output = self.field()?;
        Ok((self.field()? == "0", output))
    }

    fn field(&mut self) -> Result<String> {
        let mut bytes = Vec::new();
        self.0.read_until(SEPARATOR, &mut bytes).context("the guest does not answer")?;
        ensure!(bytes.pop() == Some(SEPARATOR), "the guest has stopped");
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

/// The connection to QEMU's monitor, in the QEMU Machine Protocol.
pub struct Monitor(BufReader<UnixStream>);

impl Monitor {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(ANSWER_LIMIT))?;
        let mut monitor = Self(BufReader::new(stream));
        monitor.execute(json!({ "execute": "qmp_capabilities" }))?;
        Ok(monitor)
    }

    /// Runs a command of the human monitor, such as `set_link lan off`, and returns its output.
    pub fn run(&mut self, line: &str) -> Result<String> {
        let request =
            json!({ "execute": "human-monitor-command", "arguments": { "command-line": line } });
        let output = self.execute(request)?.as_str().unwrap_or_default().to_owned();
        ensure!(!output.contains("Error: "), "QEMU refused `{line}`: {output}");
        Ok(output)
    }

    fn execute(&mut self, request: Value) -> Result<Value> {
        writeln!(self.0.get_mut(), "{request}")?;
        // The greeting and events arrive between the answers.
        for line in (&mut self.0).lines() {
            let message: Value = serde_json::from_str(&line?)?;
            ensure!(message.get("error").is_none(), "QEMU refused {request}: {message}");
            if let Some(result) = message.get("return") {
                return Ok(result.clone());
            }
        }
        bail!("QEMU has stopped")
    }
}
