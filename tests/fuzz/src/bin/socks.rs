//! Fuzzes what a SOCKS5 client sends, and the DNS answers for the names that it requests.

#![cfg_attr(fuzzing, no_main)]

use std::net::{IpAddr, SocketAddr};

use dns::{Answer, Query, Record};
use simple_dns::{CLASS, Name, Packet, ResourceRecord, TYPE, rdata::RData};
use sixhop_fuzz::Fields;
use wire::Host;

#[allow(dead_code)]
#[path = "../../../../stack/runtime/src/dns/message.rs"]
mod dns;
#[allow(dead_code)]
#[path = "../../../../stack/runtime/src/service/socks/wire.rs"]
mod wire;

#[path = "../../../../stack/runtime/src/base/host_name.rs"]
mod base;

sixhop_fuzz::target!(check, seeds, dictionary);

const QUERIES: [Query; 2] = [
    Query { id: 7, name: "www.test", kind: TYPE::AAAA },
    Query { id: 7, name: "www.test", kind: TYPE::PTR },
];

fn seeds() -> Vec<Vec<u8>> {
    let reply = |query: &Query, data: RData<'static>| {
        let question = query.emit();
        let mut packet = Packet::parse(&question).unwrap().into_reply();
        let (asked, alias) = (Name::new_unchecked(query.name), Name::new_unchecked("a.test"));
        packet.answers = vec![
            ResourceRecord::new(asked, CLASS::IN, 1, RData::CNAME(alias.clone().into())),
            ResourceRecord::new(alias, CLASS::IN, 1, data),
        ];
        packet.build_bytes_vec_compressed().unwrap()
    };
    vec![
        b"\x05\x01\0\x05\x01\0\x03\x08www.test\0\x50".to_vec(),
        b"\x05\x02\0\x02\x05\x03\0\x01\xc0\0\x02\x01\0\x50".to_vec(),
        wire::datagram("[fd00::1]:53".parse().unwrap(), b"payload"),
        reply(&QUERIES[0], RData::AAAA(sixhop_tests::sim::ip("fd00::1").into())),
        reply(&QUERIES[1], RData::PTR(Name::new_unchecked("b.test").into())),
    ]
}

fn dictionary() -> Vec<Vec<u8>> {
    [&b"\xc0\x0c"[..], b"\x03www\x04test\0", b"\0\x05\0\x01\0\0\0\x01"].map(Vec::from).into()
}

fn check(input: &[u8]) -> bool {
    check_stream(input) | check_datagram(input) | check_answer(input)
}

/// Checks that a request consumes only its own bytes, because the client's data may follow
/// immediately.
fn check_stream(input: &[u8]) -> bool {
    let mut rest = input;
    let Ok(methods) = wire::read_greeting(&mut rest) else { return false };
    let request = rest;
    assert_eq!(input.len() - request.len(), 2 + methods.len());
    let Ok((command, target)) = wire::read_request(&mut rest) else { return false };
    let length = match target.host {
        Host::Address(IpAddr::V4(_)) => 4,
        Host::Address(IpAddr::V6(_)) => 16,
        Host::Name(_) => 1 + usize::from(request[4]),
    };
    assert_eq!((command, rest), (request[1], &request[4 + length + 2..]));
    assert_eq!(target.port.to_be_bytes(), Fields(&request[4 + length..]).array());
    true
}

fn check_datagram(input: &[u8]) -> bool {
    let Some((target, payload)) = wire::parse_datagram(input) else { return false };
    if let Host::Address(address) = target.host {
        assert_eq!(wire::datagram(SocketAddr::new(address, target.port), payload)[2..], input[2..]);
    }
    true
}

/// Checks that every name in an answer is safe to print and to query.
fn check_answer(input: &[u8]) -> bool {
    let check_name = |name: &str| {
        assert!(name.bytes().all(|byte| byte.is_ascii_graphic()));
        let question = Query { name, ..QUERIES[0] }.emit();
        assert_eq!(Packet::parse(&question).unwrap().questions[0].qname.to_string(), name);
    };
    let answers = Vec::from_iter(QUERIES.iter().filter_map(|query| query.answer_in(input)));
    for answer in &answers {
        match answer {
            Answer::Alias(name) => check_name(name),
            Answer::Records(records) => records.iter().for_each(|record| match record {
                Record::Name(name) => check_name(name),
                Record::Address(_) => {}
            }),
            _ => {}
        }
    }
    !answers.is_empty()
}
