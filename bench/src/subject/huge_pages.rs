//! Reserves huge pages for DPDK, as its users do, and releases them again.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// Reserves `$2` more pages in the setting `$1`, prints how many it got, and releases them when its
/// standard input closes. That also happens if the benchmark crashes or is killed.
const KEEPER: &str = r#"
trap '' HUP INT PIPE TERM
before=$(cat "$1") && echo $((before + $2)) > "$1" || exit
added=$(($(cat "$1") - before))
echo $added
read -r _
echo $(($(cat "$1") - added)) > "$1"
"#;

const SETTING: &str = "/proc/sys/vm/nr_hugepages";
const PAGE_MB: usize = 2;

/// The memory of one DPDK process: reserved huge pages where possible, and ordinary pages otherwise.
pub struct DpdkMemory {
    megabytes: usize,
    keeper: Option<Keeper>,
}

impl DpdkMemory {
    pub fn reserve(megabytes: usize) -> Self {
        let sizes = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let has_usual_size =
            sizes.lines().any(|line| line.split_whitespace().eq(["Hugepagesize:", "2048", "kB"]));
        let keeper = has_usual_size.then(|| Keeper::start(SETTING, megabytes.div_ceil(PAGE_MB)));
        Self { megabytes, keeper: keeper.flatten() }
    }

    /// The options that make DPDK use this memory.
    pub fn options(&self) -> Vec<String> {
        match self.keeper {
            // DPDK maps only the pages that it needs.
            Some(_) => vec!["--in-memory".into()],
            None => vec!["--no-huge".into(), "--no-shconf".into(), format!("-m{}", self.megabytes)],
        }
    }

    /// A note for the report, if DPDK is at a disadvantage.
    pub fn note(&self) -> Option<String> {
        let why = "which takes root and enough free memory";
        self.keeper.is_none().then(|| format!("DPDK ran without reserved huge pages, {why}"))
    }
}

/// The process that holds a reservation.
struct Keeper(Child);

impl Keeper {
    /// Returns `None`, with the setting as it was, unless all the pages could be reserved.
    fn start(setting: &str, pages: usize) -> Option<Self> {
        let mut command = Command::new("sh");
        command.args(["-c", KEEPER, "sh", setting, &pages.to_string()]).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let (mut keeper, mut added) = (Self(command.spawn().ok()?), String::new());
        BufReader::new(keeper.0.stdout.take()?).read_line(&mut added).ok()?;
        (added.trim().parse() == Ok(pages)).then_some(keeper)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // Waiting closes the standard input first.
        let _ = self.0.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_setting_is_restored_after_a_panic() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "7\n").unwrap();
        let setting = || std::fs::read_to_string(&file).unwrap();
        let during = std::panic::catch_unwind(|| {
            let _keeper = Keeper::start(file.path().to_str().unwrap(), 100);
            std::panic::resume_unwind(Box::new(setting()))
        });
        assert_eq!(*during.unwrap_err().downcast::<String>().unwrap(), "107\n");
        assert_eq!(setting(), "7\n");
    }
}
