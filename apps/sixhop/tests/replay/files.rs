//! The forms in which captures come, whole and broken.

use std::fs::File;
use std::io::{Seek, Write};

use anyhow::Result;
use flate2::{Compression, write::GzEncoder};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use sixhop_netns::{PATIENCE, command, output};

use crate::build::{PLAIN, Style, advertisement};
use crate::{columns, replay, report, story};

fn gzip(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(bytes)?;
    Ok(packer.finish()?)
}

fn notes(report: &Value) -> Value {
    columns(&report["notes"], &["name", "first_frame", "frames"])
}

#[test]
fn every_format_gives_the_same_report() -> Result<()> {
    let expected = report(&PLAIN.pcap(&story()))?;
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let style = Style { big_endian, nanoseconds, ..PLAIN };
        for file in [style.pcap(&story()), style.pcapng(&story())] {
            assert_eq!(report(&file)?, expected, "{style:?}");
            assert_eq!(report(&gzip(&file)?)?, expected, "{style:?}");
        }
    }
    let story = story();
    let sections =
        [PLAIN.pcapng(&story[..2]), Style { nanoseconds: true, ..PLAIN }.pcapng(&story[2..])];
    assert_eq!(report(&sections.concat())?, expected);

    let mut input: File = tempfile::tempfile()?;
    input.write_all(&PLAIN.pcapng(&story))?;
    input.rewind()?;
    let mut sixhop = command(env!("CARGO_BIN_EXE_sixhop"));
    let piped = output(sixhop.args(["replay", "-", "--json"]).stdin(input), PATIENCE)?;
    assert_eq!(piped.success()?.parse::<Value>()?, expected);
    Ok(())
}

#[test]
fn every_link_type_gives_the_same_report() -> Result<()> {
    type Header = fn(&[u8]) -> Vec<u8>;
    let headers: [(u16, Header); 5] = [
        (1, |old| [&old[..12], &[0x81, 0, 0, 5], &old[12..]].concat()),
        (113, |old| [&[0, 0, 0, 1, 0, 6], &old[6..12], &[0, 0], &old[12..]].concat()),
        (276, |old| [&old[12..], &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &old[6..12], &[0, 0]].concat()),
        (101, |_| Vec::new()),
        (229, |_| Vec::new()),
    ];
    let expected = report(&PLAIN.pcap(&story()))?;
    for (link_type, header) in headers {
        let mut frames = story();
        for (_, frame) in &mut frames {
            *frame = [&header(&frame[..14]), &frame[14..]].concat();
        }
        assert_eq!(report(&Style { link_type, ..PLAIN }.pcap(&frames))?, expected, "{link_type}");
    }
    Ok(())
}

#[test]
fn snapped_frames_and_a_cut_are_noted_and_the_rest_is_used() -> Result<()> {
    let snapped = report(&Style { snap_length: 96, ..PLAIN }.pcap(&story()))?;
    assert_eq!(notes(&snapped), json!([["snapped", 2, 2]]));
    assert_eq!(snapped["refused"]["truncated"], Value::Null);

    for file in [PLAIN.pcap(&story()), PLAIN.pcapng(&story())] {
        let cut = report(&file[..file.len() - 9])?;
        assert_eq!(notes(&cut), json!([["cut_off", 6, 1]]));
        assert_eq!(cut["learned"]["routes"][0]["router"], "fe80::1");

        let zeroed = replay(&[file, vec![0; 4096]].concat(), "")?;
        assert_eq!(zeroed.status.code(), Some(1), "{zeroed}");
        assert!(zeroed.stdout.contains("fe80::1") && zeroed.stderr.contains("after frame 6"));
    }
    Ok(())
}

#[test]
fn a_clock_that_is_set_or_out_of_order_expires_nothing() -> Result<()> {
    let (now, other) = (1_700_000_000_000, || vec![0; 60]);
    let mut frames = vec![(5000, advertisement("fe80::1", "ff02::1", &[]))];
    frames.extend([now, now + 2000, now + 1000, now + 3000, 0, 4000].map(|time| (time, other())));
    let report = report(&PLAIN.pcap(&frames))?;
    assert_eq!(notes(&report), json!([["time_jumped", 2, 1], ["time_went_back", 4, 2]]));
    assert_eq!(report["learned"]["routes"][0]["lifetime_seconds"], 93);
    Ok(())
}

#[test]
fn what_is_no_capture_is_named() -> Result<()> {
    let pcap = PLAIN.pcap(&story());
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"12:00:00.000000 IP6 fe80::1 > ff02::1", "neither pcap nor pcapng"),
        (b"\xff\xfe\xd4\x00", "saved as text"),
        (b"\x28\xb5\x2f\xfd", "unpack it"),
        (&pcap[..10], "ends inside its header"),
        (&Style { link_type: 127, ..PLAIN }.pcap(&story()), "link type"),
    ] {
        let output = replay(file, "--json")?;
        assert_eq!((output.status.code(), &*output.stdout), (Some(2), ""), "{output}");
        assert!(output.stderr.contains(cause), "{output}");
    }
    assert_eq!(report(&pcap[..24])?["frames"], 0);
    Ok(())
}

#[test]
fn no_damage_causes_a_crash_or_loses_count_of_a_frame() -> Result<()> {
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..150 {
        let mut file = if round % 2 == 0 { PLAIN.pcap(&story()) } else { PLAIN.pcapng(&story()) };
        for _ in 0..3 {
            let place = rng.random_range(0..file.len());
            file[place] = rng.random();
        }
        let output = replay(&file, "--json")?;
        assert!(matches!(output.status.code(), Some(0..=2)), "round {round}: {output}");
        if let Ok(report) = output.stdout.parse::<Value>() {
            let lists = ["refused", "passed_over"].map(|list| report[list].as_object());
            let counts = lists.into_iter().flatten().flat_map(|list| list.values());
            let sum: u64 = counts.chain([&report["accepted"]]).filter_map(Value::as_u64).sum();
            assert_eq!(report["frames"], sum, "round {round}");
        }
    }
    Ok(())
}
