//! Child processes that cannot outlive their owner, and whose output is kept for error messages.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, mem};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process, set_parent_process_death_signal,
};

use crate::{PATIENCE, find_program, wait_for, wait_until};

/// Returns a command without input, whose output is captured and in English. The child is killed
/// when the thread that starts it exits, so [`Process::spawn`] and [`output`] start it from a
/// dedicated thread.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let program = program.as_ref();
    let found = program.to_str().filter(|name| !name.contains('/')).and_then(find_program);
    let mut command = Command::new(found.as_ref().map_or(program, |path| path.as_os_str()));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).env("LC_ALL", "C");
    let parent = getpid();
    let die_with_parent = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before the line above.
        if getppid() == Some(parent) { Ok(()) } else { Err(Errno::SRCH.into()) }
    };
    #[allow(unsafe_code)]
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe {
        command.pre_exec(die_with_parent)
    };
    command
}

/// Runs a [`command`] to completion. At the time limit, kills it and fails.
pub fn output(command: &mut Command, limit: Duration) -> Result<Output> {
    Process::spawn(command)?.wait(limit)
}

/// A program's exit status and output. `Display` shows all of it.
#[derive(Clone, Debug)]
pub struct Output {
    /// The command line.
    pub line: String,
    /// The exit status.
    pub status: ExitStatus,
    /// The standard output.
    pub stdout: String,
    /// The standard error.
    pub stderr: String,
}

impl Output {
    /// Returns the standard output if the status is 0, or else an error with the status and all
    /// output.
    pub fn success(self) -> Result<String> {
        ensure!(self.status.success(), "{self}");
        Ok(self.stdout)
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` ended with {}:\n{}{}", self.line, self.status, self.stdout, self.stderr)
    }
}

/// A program that runs in the background. Dropping it kills it.
#[derive(Debug)]
pub struct Process {
    line: String,
    child: Child,
    stdout: Capture,
    stderr: Capture,
    /// Dropping this ends the thread that is the child's parent.
    _parent: Sender<()>,
}

impl Process {
    /// Starts a [`command`], and leaves an empty one in its place. The child gets its own process
    /// group, so that Ctrl-C reaches only its parent.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let mut command = mem::replace(command, Command::new(""));
        command.process_group(0);
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");

        // The kernel kills the child when its parent *thread* exits, and the calling thread may
        // exit early.
        let (started, child) = bounded(1);
        let (parent, dropped) = bounded(1);
        thread::spawn(move || {
            let _ = started.send(command.spawn());
            drop(command);
            let _ = dropped.recv();
        });
        let mut child = child.recv()?.with_context(|| format!("cannot start `{line}`"))?;
        let stdout = Capture::start(child.stdout.take());
        let stderr = Capture::start(child.stderr.take());
        Ok(Self { line, child, stdout, stderr, _parent: parent })
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// The standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Returns whether the process is still running.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for a complete line that contains `text`, on standard output or error, and returns the
    /// first such line since the start. Fails immediately if the program exits without printing
    /// one.
    pub fn wait_for_line(&mut self, text: &str, limit: Duration) -> Result<String> {
        wait_for(&format!("a line with `{text}`"), limit, || {
            let more_may_come = !self.has_ended();
            let line = self.stdout.line_with(text).or_else(|| self.stderr.line_with(text));
            ensure!(line.is_some() || more_may_come, "it ended without printing `{text}`");
            Ok(line)
        })
        .map_err(|why| self.explain(why))
    }

    /// Sends a signal, unless the program has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // The process ID cannot be reused until the child has been waited for.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal)?;
        }
        Ok(())
    }

    /// Waits until the program exits. At the time limit, kills it and fails.
    pub fn wait(mut self, limit: Duration) -> Result<Output> {
        wait_until("it to exit", limit, || Ok(self.has_ended()))
            .map_err(|why| self.explain(why))?;
        let status = self.child.wait()?;
        Ok(Output { line: self.line.clone(), status, stdout: self.stdout(), stderr: self.stderr() })
    }

    /// Sends a signal and waits until the program exits.
    pub fn stop(mut self, signal: Signal) -> Result<Output> {
        self.signal(signal)?;
        self.wait(PATIENCE)
    }

    fn has_ended(&mut self) -> bool {
        !self.is_running() && self.stdout.is_complete() && self.stderr.is_complete()
    }

    fn explain(&self, why: anyhow::Error) -> anyhow::Error {
        anyhow!("`{}`: {why}. It printed:\n{}{}", self.line, self.stdout(), self.stderr())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Drains a pipe, so that the child never blocks on it.
#[derive(Debug)]
struct Capture {
    bytes: SharedBytes,
    reader: Option<JoinHandle<io::Result<u64>>>,
}

impl Capture {
    fn start(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = SharedBytes::default();
        let mut sink = bytes.clone();
        let reader = pipe.map(|mut pipe| thread::spawn(move || io::copy(&mut pipe, &mut sink)));
        Self { bytes, reader }
    }

    fn is_complete(&self) -> bool {
        self.reader.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.0.lock()).into_owned()
    }

    fn line_with(&self, wanted: &str) -> Option<String> {
        let text = self.text();
        let mut whole_lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole_lines.find(|line| line.contains(wanted)).map(str::to_owned)
    }
}

#[derive(Clone, Debug, Default)]
struct SharedBytes(Arc<Mutex<Vec<u8>>>);

impl io::Write for SharedBytes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
