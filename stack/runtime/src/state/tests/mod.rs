//! The state file's format, its directory, its clocks, and when it is written.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use proptest::prelude::*;
use sixhop_proto::{Downtime, SavedState, time::Instant};

use super::{
    file::{FILE_NAME, StateFile, Unusable, parse},
    location::{Environment, directory},
    stamp::Stamp,
    writer::Schedule,
};
use crate::config::Config;

/// A file that version 1 has written. It must stay readable.
const VERSION_1: &str = include_str!("version_1.json");

fn read(text: impl AsRef<[u8]>) -> Result<(Stamp, SavedState), Unusable> {
    parse(text.as_ref(), "state.json")
}

fn file_in(directory: &Path) -> StateFile {
    StateFile::new(Some(directory.into()))
}

#[must_use]
fn write_sample(file: &mut StateFile) -> bool {
    let (stamp, state) = read(VERSION_1).unwrap();
    file.write(stamp, &state)
}

#[test]
fn version_1_is_read_and_written_without_loss() {
    let directory = tempfile::tempdir().unwrap();
    assert!(write_sample(&mut file_in(directory.path())));
    assert_eq!(fs::read_to_string(directory.path().join(FILE_NAME)).unwrap(), VERSION_1);
}

#[test]
fn a_file_that_an_editor_has_saved_is_read() {
    let text = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!([read(text), read(utf16)], [read(VERSION_1), read(VERSION_1)]);
}

proptest! {
    #[test]
    fn a_truncated_file_is_reported_as_damaged(length in 0..VERSION_1.len() - 2) {
        let error = read(&VERSION_1[..length]).unwrap_err().to_string();
        prop_assert!(error.starts_with("state.json is damaged"), "{error}");
    }
}

#[test]
fn a_damaged_file_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(FILE_NAME), [0; 512]).unwrap();
    let mut file = file_in(directory.path());
    assert_eq!(file.read(), None);
    assert!(write_sample(&mut file));
    assert_eq!(file.read(), read(VERSION_1).ok());
}

#[test]
fn a_newer_file_is_left_alone() {
    let (directory, newer) = (tempfile::tempdir().unwrap(), r#"{"version": 2, "state": []}"#);
    assert!(read(newer).unwrap_err().to_string().contains("has version 2"));
    let (path, mut file) = (directory.path().join(FILE_NAME), file_in(directory.path()));
    fs::write(&path, newer).unwrap();
    assert_eq!(file.read(), None);
    assert!(write_sample(&mut file));
    assert_eq!(fs::read_to_string(path).unwrap(), newer);
    assert!(file.problem().get().unwrap().contains("has version 2"));
}

#[test]
fn a_failed_write_is_reported_until_one_succeeds_or_is_needless() {
    let parent = tempfile::tempdir().unwrap();
    let directory = parent.path().join("state");
    fs::write(&directory, "a file in place of the directory").unwrap();
    let mut file = file_in(&directory);
    assert!(!write_sample(&mut file));
    assert!(file.problem().get().unwrap().starts_with("cannot write it"));
    assert!(file.write(read(VERSION_1).unwrap().0, &SavedState::default()));
    assert_eq!(file.problem().get(), None);
    assert!(!write_sample(&mut file));
    fs::remove_file(directory).unwrap();
    assert!(write_sample(&mut file));
    assert_eq!(file.problem().get(), None);
}

#[test]
fn a_second_node_neither_reads_nor_replaces_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let (mut first, mut second) = (file_in(directory.path()), file_in(directory.path()));
    assert!(write_sample(&mut first));
    assert_eq!(second.read(), None);
    drop(first);
    let (stamp, state) = read(VERSION_1).unwrap();
    assert!(second.write(Stamp { unix_seconds: 5, ..stamp }, &state));
    assert!(second.problem().get().unwrap().starts_with("another node uses"));
    assert_eq!(fs::read_to_string(directory.path().join(FILE_NAME)).unwrap(), VERSION_1);
}

#[test]
fn the_file_exists_only_while_there_is_something_to_keep() {
    let parent = tempfile::tempdir().unwrap();
    let (directory, stamp) = (parent.path().join("a/b"), read(VERSION_1).unwrap().0);
    let mut file = file_in(&directory);
    assert_eq!(file.read(), None);
    assert!(file.write(stamp.clone(), &SavedState::default()));
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 0);
    assert!(write_sample(&mut file));
    assert_eq!(directory.join(FILE_NAME).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(file.write(stamp, &SavedState::default()));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_directory_that_was_removed_is_created_again() {
    let parent = tempfile::tempdir().unwrap();
    let mut file = file_in(&parent.path().join("state"));
    assert!(write_sample(&mut file));
    fs::remove_dir_all(parent.path().join("state")).unwrap();
    assert!(write_sample(&mut file));
    assert_eq!(file.read(), read(VERSION_1).ok());
}

#[test]
fn each_node_has_its_own_default_directory() {
    let parent = tempfile::tempdir().unwrap();
    let of = |name: &str, device: &str, environment: &Environment| {
        let path = parent.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, format!("interface.{device}.driver = 'tap'")).unwrap();
        directory(&Config::from_file(path).unwrap(), environment).unwrap()
    };
    let root = Environment { is_root: true, ..Environment::default() };
    let first = of("a/node.toml", "tap0", &root);
    assert_eq!(first.parent(), Some("/var/lib/sixhop".as_ref()));
    assert_eq!(first, of("a/../a/node.toml", "tap1", &root));
    assert_ne!(first, of("b/node.toml", "tap0", &root));
    let user = Environment { user: Some("/home/a/.local/state".into()), ..Environment::default() };
    assert!(of("a/node.toml", "tap0", &user).starts_with("/home/a/.local/state/sixhop"));
}

#[test]
fn the_key_overrides_the_services_directory() {
    let service = Environment { is_root: true, service: Some("/srv/unit".into()), user: None };
    let of = |key: &str| {
        let config = Config::from_toml(&format!("{key}\ninterface.tap0.driver = 'tap'")).unwrap();
        directory(&config, &service)
    };
    assert_eq!(of(""), Some(PathBuf::from("/srv/unit")));
    assert_eq!(of("state_dir = '/srv/own'"), Some(PathBuf::from("/srv/own")));
}

#[test]
fn the_wall_clock_counts_only_across_a_reboot_and_only_if_it_is_plausible() {
    const NOW: u64 = 1_800_000_000;
    let stamp = |boot_id: &str, boot_seconds: u64, unix_seconds| Stamp {
        node_milliseconds: 0,
        boot_id: boot_id.into(),
        boot_milliseconds: 1000 * boot_seconds,
        unix_seconds,
    };
    for (saved, now, at_least, estimate) in [
        (stamp("a", 100, NOW), stamp("a", 130, 5), 30, Some(30)),
        (stamp("a", 100, 100), stamp("a", 130, NOW), 30, Some(30)),
        (stamp("a", 100, NOW), stamp("b", 20, NOW + 500), 20, Some(500)),
        (stamp("a", 100, NOW), stamp("b", 20, 20), 20, None),
        (stamp("a", 100, 100), stamp("b", 200, 200), 200, None),
        (stamp("a", 100, NOW), stamp("b", 900, NOW + 10), 900, None),
        (stamp("", 100, NOW), stamp("", 900, NOW + 10), 0, Some(10)),
    ] {
        let (at_least, estimate) =
            (Duration::from_secs(at_least), estimate.map(Duration::from_secs));
        assert_eq!(saved.until(&now), Downtime { at_least, estimate }, "{saved:?} to {now:?}");
    }
}

fn at(seconds: u64) -> Instant {
    Instant::START + Duration::from_secs(seconds)
}

/// Returns the sample's state, with `old` replaced by `new` in its text.
fn changed(old: &str, new: &str) -> SavedState {
    assert!(VERSION_1.contains(old));
    read(VERSION_1.replace(old, new)).unwrap().1
}

#[test]
fn only_renewals_are_written_late() {
    let mut schedule = Schedule::default();
    schedule.update(changed("", ""));
    schedule.record_attempt(at(100), true);
    for (state, due) in [
        (changed("", ""), Instant::NEVER),
        (changed("172805", "200000"), at(100 + 6 * 3600)),
        (changed("2001:db8:0:200::", "2001:db8:0:300::"), Instant::START),
    ] {
        schedule.update(state);
        assert_eq!(schedule.due(), due);
    }
}

#[test]
fn the_renewal_of_a_short_lease_is_written_before_the_saved_lease_ends() {
    let mut schedule = Schedule::default();
    schedule.update(changed("172805", "700"));
    schedule.record_attempt(at(100), true);
    schedule.update(changed("172805", "760"));
    assert_eq!(schedule.due(), at(400));
}

#[test]
fn a_failed_write_is_repeated_after_a_minute_or_a_change() {
    let mut schedule = Schedule::default();
    schedule.update(changed("", ""));
    schedule.record_attempt(at(100), false);
    schedule.update(changed("", ""));
    assert_eq!(schedule.due(), at(160));
    schedule.update(changed("2001:db8:0:200::", "2001:db8:0:300::"));
    assert_eq!(schedule.due(), Instant::START);
}
