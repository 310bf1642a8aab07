//! The directory that holds what was downloaded from Debian.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use sixhop_netns::{command, output};

use super::Image;

const SCRIPTS: &str = env!("CARGO_MANIFEST_DIR");
const SCRIPT_LIMIT: Duration = Duration::from_secs(1800);

/// The cache of kernels and tools. Each item is downloaded at its first use.
pub struct Cache(PathBuf);

impl Cache {
    pub fn new(directory: &Path) -> Result<Self> {
        Ok(Self(std::path::absolute(directory)?))
    }

    /// Returns the directory of one of the `fetch` script's items.
    pub fn fetch(&self, item: &str) -> Result<PathBuf> {
        let directory = self.0.join(item);
        if !directory.exists() {
            run(script("fetch").arg(&self.0).arg(item))?;
        }
        Ok(directory)
    }

    /// Returns the kernel of a Debian suite, with an initramfs that contains `program`.
    pub fn image(&self, suite: &str, program: &Path) -> Result<Image> {
        let tools = self.fetch("tools")?;
        let kernel = self.fetch(&format!("linux-{suite}"))?;
        let directory = tempfile::tempdir()?;
        let initramfs = directory.path().join("initramfs");
        let busybox = tools.join("usr/bin/busybox");
        run(script("make-initramfs").args([&initramfs, &kernel, &busybox, program]))
            .with_context(|| format!("cannot pack {} for a guest", program.display()))?;
        let release = fs::read_to_string(kernel.join("release"))?.trim().to_owned();
        Ok(Image { tools, kernel: kernel.join("vmlinuz"), release, initramfs, directory })
    }
}

fn script(name: &str) -> Command {
    command(Path::new(SCRIPTS).join(name))
}

fn run(script: &mut Command) -> Result<()> {
    output(script.stderr(Stdio::inherit()), SCRIPT_LIMIT)?.success().map(drop)
}
