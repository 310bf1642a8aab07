//! Reads the privileges of each thread of a process from /proc.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use sixhop_netns::{PATIENCE, wait_until};

/// `CAP_NET_ADMIN`.
pub const NET_ADMIN: u64 = 1 << 12;
/// `CAP_NET_ADMIN`, `CAP_NET_RAW`, `CAP_IPC_LOCK` and `CAP_BPF`.
pub const FOR_DEVICES: u64 = NET_ADMIN | 1 << 13 | 1 << 14 | 1 << 39;

/// One thread's name, and its capability sets as masks.
#[derive(Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in capabilities(7)")]
pub struct ThreadPrivileges {
    pub name: String,
    pub effective: u64,
    pub permitted: u64,
    pub inheritable: u64,
    pub ambient: u64,
    pub bounding: u64,
    pub no_new_privs: bool,
}

impl ThreadPrivileges {
    /// Reads a thread's directory in /proc.
    pub fn of(thread: &Path) -> Result<Self> {
        let status = fs::read_to_string(thread.join("status"))?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).context(name);
        let set = |name| anyhow::Ok(u64::from_str_radix(field(name)?, 16)?);
        Ok(Self {
            name: field("Name:\t")?.into(),
            effective: set("CapEff:\t")?,
            permitted: set("CapPrm:\t")?,
            inheritable: set("CapInh:\t")?,
            ambient: set("CapAmb:\t")?,
            bounding: set("CapBnd:\t")?,
            no_new_privs: set("NoNewPrivs:\t")? == 1,
        })
    }

    fn has_only(&self, mask: u64) -> bool {
        let sets = [self.effective, self.permitted, self.inheritable, self.ambient];
        self.no_new_privs && sets == [mask, mask, 0, 0]
    }
}

/// Waits until the named threads hold exactly the given capabilities, and all others none.
pub fn wait_for_capabilities(
    process: u32,
    expected: &[(&str, u64)],
) -> Result<Vec<ThreadPrivileges>> {
    let mut threads = Vec::new();
    let due = |name: &str| expected.iter().find(|it| it.0 == name).map_or(0, |it| it.1);
    wait_until("each thread to hold only what it needs", PATIENCE, || {
        // A thread may end while it is read.
        let directories = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
        threads = directories.filter_map(|it| ThreadPrivileges::of(&it.path()).ok()).collect();
        Ok(threads.iter().all(|it| it.has_only(due(&it.name)))
            && expected.iter().all(|(name, _)| threads.iter().any(|it| it.name == *name)))
    })
    .with_context(|| format!("{threads:#x?}"))?;
    Ok(threads)
}
