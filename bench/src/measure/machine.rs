//! The description of the host on which the benchmark runs.

use serde::Serialize;

/// The processor model and the kernel version.
#[derive(Serialize)]
pub struct Machine {
    pub processor: String,
    pub kernel: String,
}

impl Machine {
    pub fn describe() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
        let release = read("/proc/sys/kernel/osrelease");
        let kernel = release.trim().split('-').next().unwrap_or_default().into();
        Self { processor: model.unwrap_or(std::env::consts::ARCH).into(), kernel }
    }
}
