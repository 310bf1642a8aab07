//! Starts `sixhop run`, and controls it with commands as a user does.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sixhop_netns::{Namespace, Output, PATIENCE, Process, Signal, output, wait_until};
use tempfile::TempDir;

use super::check_accounting;

/// Returns the program under test: `$SIXHOP_PROGRAM`, or else a fresh build.
pub fn program() -> &'static Path {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("SIXHOP_PROGRAM") {
        Some(path) => path.into(),
        None => build("-p sixhop-cli").expect("the sixhop program builds"),
    });
    &PROGRAM
}

/// Returns one of the library's examples: the one next to `$SIXHOP_PROGRAM`, or else a fresh build.
pub fn example(name: &str) -> Result<PathBuf> {
    let beside = |program| Path::new(&program).with_file_name("examples").join(name);
    let built = env::var_os("SIXHOP_PROGRAM").map(beside).filter(|path| path.exists());
    built.map_or_else(|| build(&format!("-p sixhop --features tokio --example {name}")), Ok)
}

/// Builds a program, because cargo builds a package's programs only for that package's own tests.
fn build(what: &str) -> Result<PathBuf> {
    let arguments = ["build", "--message-format=json-render-diagnostics"];
    let built = Command::new(env!("CARGO")).args(arguments).args(what.split(' ')).output()?;
    ensure!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let mut messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    let path = messages.find_map(|message| Some(message.ok()?["executable"].as_str()?.into()));
    path.context("cargo named no program")
}

/// Where a node runs: a network namespace, and a directory for its files and its control socket.
#[derive(Clone)]
pub struct Site {
    /// The namespace that holds the node's devices.
    pub namespace: Namespace,
    directory: Arc<TempDir>,
}

impl Site {
    /// Creates an empty namespace and an empty directory.
    pub fn new() -> Result<Self> {
        Ok(Self { namespace: Namespace::new()?, directory: Arc::new(TempDir::new()?) })
    }

    /// Returns the path of a file in the directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Returns the path of the control socket.
    pub fn socket(&self) -> PathBuf {
        self.path("control/sixhop.sock")
    }

    /// Writes a file in the directory.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.path(name), content)?)
    }

    /// Returns the command `sixhop ARGUMENTS`, which will run in the directory.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.prepare(program());
        command.args(arguments.split_whitespace());
        command
    }

    /// Runs `sixhop ARGUMENTS`, whatever its exit status.
    pub fn try_sixhop(&self, arguments: &str) -> Result<Output> {
        output(&mut self.command(arguments), PATIENCE)
    }

    /// Runs `sixhop ARGUMENTS`, which must succeed.
    pub fn sixhop(&self, arguments: &str) -> Result<String> {
        self.try_sixhop(arguments)?.success()
    }

    /// Runs `sixhop ARGUMENTS --json`, which must succeed.
    pub fn json(&self, arguments: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.sixhop(&format!("{arguments} --json"))?)?)
    }

    /// Runs the command `list`, and returns the entry of its JSON array whose `field` is `value`,
    /// or null.
    pub fn entry(&self, list: &str, field: &str, value: &str) -> Result<Value> {
        let list = self.json(list)?;
        let found = list.as_array().context("not a list")?.iter().find(|it| it[field] == value);
        Ok(found.cloned().unwrap_or_default())
    }

    /// Waits until `sixhop interface` shows `value` in an interface's `field`.
    pub fn wait_for_interface(
        &self,
        name: &str,
        field: &str,
        value: impl Into<Value>,
    ) -> Result<()> {
        let value = value.into();
        wait_until(&format!("{field} of {name} to be {value}"), PATIENCE, || {
            Ok(self.entry("interface", "name", name)?[field] == value)
        })
    }

    /// Runs a shell script in the directory. In the script, `"$0"` is the program.
    pub fn script(&self, script: &str) -> Result<Output> {
        output(self.prepare("bash").args(["-o", "pipefail", "-c", script]).arg(program()), PATIENCE)
    }

    /// Starts `sixhop run ARGUMENTS`, and waits until it is ready.
    pub fn start(&self, arguments: &str) -> Result<Node> {
        Node::start(&mut self.command(&format!("run {arguments}")))
    }

    fn prepare(&self, program: impl AsRef<Path>) -> Command {
        let mut command = self.namespace.command(program.as_ref());
        command.current_dir(self.directory.path()).env("SIXHOP_SOCKET", self.socket());
        command.env("STATE_DIRECTORY", self.path("state"));
        command
    }
}

/// A running `sixhop run`. If it is dropped before [`Node::stop`], as when a test fails, its log is
/// printed. Unless it is killed, its frame accounting is checked when it exits.
pub struct Node(Option<Process>);

impl Node {
    /// Starts a command that ends in `sixhop run ...`, and waits until the node is ready.
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut process = Process::spawn(command)?;
        process.wait_for_line(" ready ", PATIENCE)?;
        Ok(Self(Some(process)))
    }

    /// The process.
    pub fn process(&mut self) -> &mut Process {
        self.0.as_mut().expect("only `end` takes the process")
    }

    /// Sends a signal, and waits until the process exits.
    pub fn end(mut self, signal: Signal) -> Result<Output> {
        let output = self.0.take().expect("only `end` takes the process").stop(signal)?;
        let audited = check_accounting(&output.stderr)?;
        ensure!(
            audited == 1 || !output.stderr.contains("stopping"),
            "it logged no counters: {output}"
        );
        Ok(output)
    }

    /// Stops the node with SIGTERM. Its exit status must be 0.
    pub fn stop(self) -> Result<()> {
        self.end(Signal::TERM)?.success().map(drop)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let Some(mut process) = self.0.take() else { return };
        eprintln!("sixhop's log in {:?}:\n{}", thread::current().name(), process.stderr());
        if !thread::panicking() {
            // A test may have paused it.
            let output = process.signal(Signal::CONT).and_then(|()| process.stop(Signal::TERM));
            output.and_then(|output| check_accounting(&output.stderr)).unwrap();
        }
    }
}
