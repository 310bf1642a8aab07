//! Special-use names, for which the resolver answers without querying a server (RFC 6761).
//!
//! Names under `test` and `example` are not among them: a resolver library must send those to its
//! servers like any other (§6.2 and §6.5).

use std::net::Ipv6Addr;

use simple_dns::TYPE;

use super::message::{Answer, Record};

/// The name of `::1` in the reverse tree.
const LOOPBACK: &str = "1.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.ip6.arpa";

/// Returns the fixed answer for `name`, which has no final dot, or `None` if it is not special.
pub fn answer(name: &str, kind: TYPE) -> Option<Answer> {
    let name = name.to_ascii_lowercase();
    let only =
        |its_kind, record| Answer::Records(Vec::from_iter((kind == its_kind).then_some(record)));
    match name.rsplit('.').next()? {
        // RFC 6761 §6.3.
        "localhost" => Some(only(TYPE::AAAA, Record::Address(Ipv6Addr::LOCALHOST))),
        // RFC 6761 §6.4, and RFC 7686 §2: a query would leak the name of a Tor service.
        "invalid" | "onion" => Some(Answer::NoSuchName),
        // RFC 6303 §4.3.
        _ => (name == LOOPBACK).then(|| only(TYPE::PTR, Record::Name("localhost".into()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_under_localhost_is_the_loopback_address() {
        for name in ["localhost", "app.localhost", "a.b.LocalHost"] {
            let loopback = Answer::Records(vec![Record::Address(Ipv6Addr::LOCALHOST)]);
            assert_eq!(answer(name, TYPE::AAAA), Some(loopback), "{name}");
        }
    }

    #[test]
    fn only_the_last_label_makes_a_name_special() {
        for name in ["localhost.example", "notlocalhost", "invalid.test", "www.example.org"] {
            assert_eq!(answer(name, TYPE::AAAA), None, "{name}");
        }
    }
}
