//! Fuzzes all of `sixhop replay` with a capture file.

#![cfg_attr(fuzzing, no_main)]

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use sixhop_fuzz::{assert_printable, samples};
use sixhop_proto::wire::Mac;
use sixhop_tests::sim::ip;

#[allow(dead_code)]
#[path = "../../../../apps/sixhop/tests/replay/build.rs"]
mod build;

sixhop_fuzz::target!(check, seeds, samples::packet_words);

fn seeds() -> Vec<Vec<u8>> {
    let mut frames = samples::frames(ip("fd00:1::2"), Mac([2, 0, 0, 0, 0, 2]));
    frames.insert(1, samples::ipv4_advertisement());
    let frames = Vec::from_iter((0..).step_by(700).zip(frames));
    let bare = Vec::from_iter(frames.iter().map(|(time, frame)| (*time, frame[14..].to_vec())));
    let odd =
        build::Style { big_endian: true, nanoseconds: true, link_type: 101, snap_length: 200 };
    let mut packed = GzEncoder::new(Vec::new(), Compression::none());
    packed.write_all(&build::PLAIN.pcap(&frames[..1])).unwrap();
    vec![
        build::PLAIN.pcap(&frames),
        build::PLAIN.pcapng(&frames[..3]),
        odd.pcap(&bare[..3]),
        odd.pcapng(&bare[..3]),
        packed.finish().unwrap(),
    ]
}

fn check(file: &[u8]) -> bool {
    let Ok((text, report)) = sixhop_cli::fuzzing::replay(file.to_vec()) else { return false };
    assert_printable(&text);
    let sum = |name: &str| -> u64 {
        report[name].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum()
    };
    let accepted = report["accepted"].as_u64().unwrap();
    assert_eq!(report["frames"], accepted + sum("refused") + sum("passed_over"), "{text}");
    accepted > 0
}
