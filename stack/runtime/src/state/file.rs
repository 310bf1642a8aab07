//! The format of the state file, and how it is locked, read and replaced.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sixhop_proto::SavedState;
use sixhop_text::{self as text, printable};

use super::stamp::Stamp;

pub(super) const FILE_NAME: &str = "sixhop-state.json";
const VERSION: u64 = 1;
const MAX_STATE_FILE: u64 = 128 << 20;
/// A node that has just been killed may hold the lock for a moment longer.
const LOCK_ATTEMPTS: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(25);

#[derive(Serialize, Deserialize)]
struct Contents<S> {
    version: u64,
    saved_at: Stamp,
    state: S,
}

/// Why a state file cannot be used.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unusable {
    #[error("{0}; starting without it")]
    Damaged(String),
    #[error(
        "{name} has version {version}, and this sixhop reads only version {VERSION}; running \
         without a state file: remove it and restart"
    )]
    Newer { name: String, version: u64 },
}

/// Parses the contents of the state file `name`.
pub(crate) fn parse(file: impl io::Read, name: &str) -> Result<(Stamp, SavedState), Unusable> {
    #[derive(Deserialize)]
    struct Header {
        version: std::num::NonZeroU64,
    }
    let text = text::read(file, name, MAX_STATE_FILE);
    let text = text.map_err(|error| Unusable::Damaged(error.to_string()))?;
    let name = printable(name).to_string();
    let damaged = |error: serde_json::Error| {
        let cause: String = error.to_string().chars().take(200).collect();
        Unusable::Damaged(format!("{name} is damaged ({})", printable(&cause)))
    };
    let version = serde_json::from_str::<Header>(&text).map_err(damaged)?.version.get();
    if version > VERSION {
        return Err(Unusable::Newer { name, version });
    }
    let Contents { saved_at, state, .. } = serde_json::from_str(&text).map_err(damaged)?;
    Ok((saved_at, state))
}

/// Why the state is not being saved, if it is not. The node's reports share it with the file.
#[derive(Clone, Default)]
pub(crate) struct StateProblem(Arc<Mutex<Option<String>>>);

impl StateProblem {
    pub fn get(&self) -> Option<String> {
        self.0.lock().clone()
    }

    /// Records the problem or its end, and logs it if it is new.
    pub(super) fn set(&self, problem: Option<String>) {
        let problem = problem.map(|it| printable(&it).to_string());
        if std::mem::replace(&mut *self.0.lock(), problem.clone()) == problem {
            return;
        }
        match problem {
            Some(problem) => tracing::warn!("state file: {problem}"),
            None => tracing::info!("state file: the problem has ended"),
        }
    }
}

/// A node's state file. The node locks the directory when it first reads or writes the file, and
/// keeps the lock until it stops.
pub(crate) struct StateFile {
    directory: Option<PathBuf>,
    lock: Option<File>,
    /// Whether the file belongs to another node or a newer version, and must be left alone.
    is_foreign: bool,
    /// Whether the file is there and is this node's.
    exists: bool,
    problem: StateProblem,
}

impl StateFile {
    pub(super) fn new(directory: Option<PathBuf>) -> Self {
        let problem = StateProblem::default();
        Self { directory, lock: None, is_foreign: false, exists: false, problem }
    }

    pub fn problem(&self) -> StateProblem {
        self.problem.clone()
    }

    pub(super) fn exists(&self) -> bool {
        self.exists
    }

    /// Returns what the file holds, if it exists. Any problem is logged.
    pub(super) fn read(&mut self) -> Option<(Stamp, SavedState)> {
        let directory = self.directory.clone()?;
        let path = directory.join(FILE_NAME);
        // If the directory cannot be searched, the first write reports that.
        let is_regular = path.metadata().ok()?.is_file();
        let opened = self.lock(&directory).and_then(|()| match is_regular {
            true => File::open(&path),
            false => Err(io::Error::other("it is not a regular file")),
        });
        if self.is_foreign {
            return None;
        }
        let name = path.to_string_lossy();
        let unreadable = |error| Unusable::Damaged(format!("cannot read {name}: {error}"));
        let parsed = opened.map_err(unreadable).and_then(|file| parse(file, &name));
        self.is_foreign = matches!(parsed, Err(Unusable::Newer { .. }));
        self.exists = !self.is_foreign;
        match &parsed {
            Ok(_) => {}
            // The next write replaces a damaged file, so that problem does not last.
            Err(damaged @ Unusable::Damaged(_)) => tracing::warn!("state file: {damaged}"),
            Err(newer) => self.problem.set(Some(newer.to_string())),
        }
        parsed.ok()
    }

    /// Replaces the file with `state`, or removes it if there is nothing to keep. After a power
    /// failure, the file has either its old or its new contents. Returns false if the write has
    /// failed and should be repeated.
    pub(super) fn write(&mut self, saved_at: Stamp, state: &SavedState) -> bool {
        if self.is_foreign {
            return true;
        }
        if state.is_empty() && !self.exists {
            self.problem.set(None);
            return true;
        }
        let contents =
            (!state.is_empty()).then_some(Contents { version: VERSION, saved_at, state });
        let failure = match self.directory.clone() {
            Some(directory) => {
                let error = self.replace(&directory, contents).err();
                error.map(|it| format!("{}: {it}", directory.join(FILE_NAME).display()))
            }
            None => Some("neither XDG_STATE_HOME nor HOME is set".into()),
        };
        if self.is_foreign {
            return true;
        }
        self.problem.set(failure.as_ref().map(|cause| {
            format!(
                "cannot write it ({cause}), so hosts may keep an old prefix after a restart: set \
                 state_dir to a writable directory"
            )
        }));
        failure.is_none()
    }

    fn replace(&mut self, directory: &Path, contents: Option<impl Serialize>) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        self.lock(directory)?;
        let path = directory.join(FILE_NAME);
        match &contents {
            Some(contents) => {
                let draft = path.with_extension("new");
                let written = write_new(&draft, contents).and_then(|()| fs::rename(&draft, &path));
                written.inspect_err(|_| _ = fs::remove_file(&draft))?;
            }
            None if path.exists() => fs::remove_file(&path)?,
            None => {}
        }
        self.exists = contents.is_some();
        self.lock.as_ref().map_or(Ok(()), File::sync_all)
    }

    /// Locks `directory`, unless it is locked already and has not been removed since.
    fn lock(&mut self, directory: &Path) -> io::Result<()> {
        if self.lock.as_ref().is_some_and(|it| it.metadata().is_ok_and(|it| it.nlink() > 0)) {
            return Ok(());
        }
        let lock = File::open(directory)?;
        for _ in 0..LOCK_ATTEMPTS {
            // A file system that has no locks is used without one.
            if !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
                self.lock = Some(lock);
                return Ok(());
            }
            thread::sleep(LOCK_PAUSE);
        }
        self.is_foreign = true;
        self.problem.set(Some(format!(
            "another node uses {}; running without a state file: give each node its own state_dir",
            directory.display()
        )));
        Err(io::ErrorKind::ResourceBusy.into())
    }
}

/// Writes and syncs a file that only its owner can read, because a lease can include a key.
fn write_new(path: &Path, contents: &impl Serialize) -> io::Result<()> {
    // The file is created anew, so that a symbolic link in its place is not followed.
    _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all((serde_json::to_string_pretty(contents)? + "\n").as_bytes())?;
    file.sync_all()
}
