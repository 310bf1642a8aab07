//! Fuzzes the options of a Neighbor Discovery message.

#![cfg_attr(fuzzing, no_main)]

use sixhop_fuzz::samples;
use sixhop_proto::wire::{
    Mac,
    nd_option::{NdOption, parse_all},
};

sixhop_fuzz::target!(check, seeds, samples::packet_words);

fn seeds() -> Vec<Vec<u8>> {
    let others = [
        NdOption::SourceLinkAddress(Mac([2; 6])),
        NdOption::TargetLinkAddress(Mac([6; 6])),
        NdOption::RedirectedHeader(vec![0x60; 48]),
        NdOption::Nonce([1; 6]),
    ];
    vec![emit(&samples::options()), emit(&others)]
}

fn emit(options: &[NdOption]) -> Vec<u8> {
    let mut bytes = Vec::new();
    options.iter().for_each(|option| option.emit(&mut bytes));
    bytes
}

fn check(bytes: &[u8]) -> bool {
    let parsed = parse_all(bytes);
    assert_eq!(parsed.is_ok(), lengths_add_up(bytes));
    let Ok(mut options) = parsed else { return false };
    options.retain(|option| !matches!(option, NdOption::BadLinkAddress { .. }));
    for option in &options {
        if let NdOption::SearchList { names, .. } = option {
            assert!(names.iter().all(|it| it.to_string().bytes().all(|it| it.is_ascii_graphic())));
        }
    }
    let emitted = emit(&options);
    assert!(emitted.len() <= bytes.len());
    assert_eq!(parse_all(&emitted), Ok(options));
    true
}

/// Only a wrong option length invalidates the message (RFC 4861 §4.6).
fn lengths_add_up(bytes: &[u8]) -> bool {
    let mut at = 0;
    while let Some(units @ 1..) = bytes.get(at + 1) {
        at += 8 * usize::from(*units);
    }
    at == bytes.len()
}
