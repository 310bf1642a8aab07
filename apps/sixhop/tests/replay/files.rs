//! The formats of capture files, intact and damaged.

use std::fs::File;
use std::io::{Seek, Write};

use anyhow::Result;
use flate2::{Compression, write::GzEncoder};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use sixhop_netns::{PATIENCE, command, output};

use crate::build::{PLAIN, Style, advertisement};
use crate::{columns, replay, report, scenario};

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
    let expected = report(&PLAIN.pcap(&scenario()))?;
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let style = Style { big_endian, nanoseconds, ..PLAIN };
        for file in [style.pcap(&scenario()), style.pcapng(&scenario())] {
            assert_eq!(report(&file)?, expected, "{style:?}");
            assert_eq!(report(&gzip(&file)?)?, expected, "{style:?}");
        }
    }
    let scenario = scenario();
    let sections =
        [PLAIN.pcapng(&scenario[..2]), Style { nanoseconds: true, ..PLAIN }.pcapng(&scenario[2..])];
    assert_eq!(report(&sections.concat())?, expected);

    let mut input: File = tempfile::tempfile()?;
    input.write_all(&PLAIN.pcapng(&scenario))?;
    input.rewind()?;
    let mut sixhop = command(env!("CARGO_BIN_EXE_sixhop"));
    let piped = output(sixhop.args(["replay", "-", "--json"]).stdin(input), PATIENCE)?;
    assert_eq!(piped.success()?.parse::<Value>()?, expected);
    Ok(())
}

#[test]
fn every_link_type_gives_the_same_report() -> Result<()> {
    let expected = report(&PLAIN.pcap(&scenario()))?;
    for index in 0..link_headers(&[0; 14]).len() {
        let (mut frames, link_type) = (scenario(), link_headers(&[0; 14])[index].0);
        for (_, frame) in &mut frames {
            *frame = [&link_headers(frame)[index].1, &frame[14..]].concat();
        }
        let style = Style { link_type, ..PLAIN };
        let file = if index % 2 == 0 { style.pcap(&frames) } else { style.pcapng(&frames) };
        assert_eq!(report(&file)?, expected, "header {index}, of link type {link_type}");
    }
    Ok(())
}

/// Returns the equivalents of the Ethernet header of `frame`, each with its link type.
fn link_headers(frame: &[u8]) -> Vec<(u16, Vec<u8>)> {
    let (to, from, macs, ipv6) = (&frame[..6], &frame[6..12], &frame[..12], &[0x86, 0xdd][..]);
    let (snap, access_point) = (&[0xaa, 0xaa, 3, 0, 0, 0, 0x86, 0xdd][..], &[6; 6][..]);
    let (pppoe, radiotap) = (&[0x11, 0, 0, 1, 0, 0, 0, 0x57][..], &[0, 0, 8, 0, 0, 0, 0, 0][..]);
    let headers: &[(u16, &[&[u8]])] = &[
        (0, &[&[30, 0, 0, 0]]),
        (0, &[&[0, 0, 0, 28]]),
        (0, &[&[24, 0, 0, 0]]),
        (108, &[&[0, 0, 0, 24]]),
        (1, &[macs, &[0x81, 0, 0, 5], ipv6]),
        (1, &[macs, &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 5], ipv6]),
        (1, &[macs, &[0, 200], snap]),
        (1, &[macs, &[0x88, 0x64], pppoe]),
        (1, &[macs, &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]]),
        (1, &[&[0; 12], ipv6]),
        (8, &[&[0; 16]]),
        (9, &[&[0xff, 3, 0, 0x57]]),
        (9, &[&[0x57]]),
        (10, &[&[0x50], macs, snap]),
        (12, &[]),
        (50, &[&[0x0f, 0], ipv6]),
        (51, &[pppoe]),
        (100, &[snap]),
        (101, &[]),
        (104, &[&[0x0f, 0], ipv6]),
        (105, &[&[8, 1, 0, 0], access_point, from, to, &[0, 0], snap]),
        (107, &[&[0x18, 0x41, 3, 0x8e]]),
        (107, &[&[0x18, 0x41], ipv6]),
        (109, &[&[24, 0, 0, 0], &[0; 8]]),
        (113, &[&[0, 0, 0, 1, 0, 6], from, &[0, 0], ipv6]),
        (113, &[&[0, 0, 0, 1, 0, 6], from, &[0, 0, 0x81, 0, 0, 5], ipv6]),
        (117, &[&[61, 28], &[0; 62]]),
        (127, &[radiotap, &[0x88, 2, 0, 0], to, access_point, from, &[0; 4], snap]),
        (192, &[&[0, 0, 8, 0, 1, 0, 0, 0], macs, ipv6]),
        (204, &[&[1, 0xff, 3, 0, 0x57]]),
        (229, &[]),
        (239, &[&[10, 0, 0, 0], &[5, 0, 10, 0, 0, 0, 0, 0], &[0, 1, 9, 0]]),
        (258, &[&[108, 0, 0, 0, 1, 0, 0, 0, 1], &[0; 99], macs, ipv6]),
        (276, &[ipv6, &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], from, &[0, 0]]),
    ];
    headers.iter().map(|(link_type, parts)| (*link_type, parts.concat())).collect()
}

#[test]
fn encrypted_wifi_frames_are_noted() -> Result<()> {
    let frames = [(0, [&[8, 0x41][..], &[0; 100]].concat())];
    let report = report(&Style { link_type: 105, ..PLAIN }.pcap(&frames))?;
    assert_eq!(notes(&report), json!([["encrypted", 1, 1]]));
    Ok(())
}

#[test]
fn malformed_options_do_not_change_the_report() -> Result<()> {
    let expected = report(&PLAIN.pcap(&scenario()))?;
    for style in [PLAIN, Style { big_endian: true, ..PLAIN }] {
        for (code, length, value) in [
            // A comment in Latin-1; an interface name or flags; a description or a hash.
            (1, 5, &b"Gr\xfc\xdfe"[..]),
            (2, 3, b"\xff\xfe\0"),
            (3, 0, b""),
            // A custom string option, an unknown option, and one that is longer than its block.
            (2988, 6, b"\0\0\0\0\xc3("),
            (777, 1, b"x"),
            (1, 400, b"cut"),
        ] {
            let file = style.pcapng_with(&scenario(), &style.option(code, length, value));
            assert_eq!(report(&file)?, expected, "option {code} of {length} bytes, {style:?}");
        }
    }
    Ok(())
}

#[test]
fn time_stamps_follow_the_interfaces_resolution() -> Result<()> {
    let frames = [(0, vec![0; 60]), (1024, vec![0; 60])];
    // The file counts 1,024,000 ticks between the frames.
    for (resolution, seconds) in [(3, 1024.0), (0x80 + 10, 1000.0)] {
        let file = PLAIN.pcapng_with(&frames, &PLAIN.option(9, 1, &[resolution]));
        assert_eq!(report(&file)?["seconds"], seconds);
    }
    Ok(())
}

#[test]
fn snapped_frames_and_a_cut_are_noted_and_the_rest_is_used() -> Result<()> {
    let snapped = report(&Style { snap_length: 96, ..PLAIN }.pcap(&scenario()))?;
    assert_eq!(notes(&snapped), json!([["snapped", 2, 2]]));
    assert_eq!(snapped["refused"]["truncated"], Value::Null);

    for file in [PLAIN.pcap(&scenario()), PLAIN.pcapng(&scenario())] {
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
fn a_file_that_is_not_a_capture_is_explained() -> Result<()> {
    let pcap = PLAIN.pcap(&scenario());
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"12:00:00.000000 IP6 fe80::1 > ff02::1", "neither pcap nor pcapng"),
        (b"\xff\xfe\xd4\x00", "saved as text"),
        (b"\x28\xb5\x2f\xfd", "unpack it"),
        (&pcap[..10], "ends inside its header"),
        (&Style { link_type: 189, ..PLAIN }.pcap(&scenario()), "link type 189"),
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
        let mut file =
            if round % 2 == 0 { PLAIN.pcap(&scenario()) } else { PLAIN.pcapng(&scenario()) };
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
