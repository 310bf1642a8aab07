//! Encodes DNS queries and interprets their responses (RFC 1035 §4).

use std::net::Ipv6Addr;

use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE, rdata::RData};

use crate::base::is_host_name;

/// The maximum number of CNAME records that are followed, within one response and across responses.
pub const MAX_ALIASES: usize = 8;

/// The data of an AAAA or PTR record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Record {
    Address(Ipv6Addr),
    Name(String),
}

/// The meaning of a response.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// The records of the requested type. The list is empty if the name has none (NODATA).
    Records(Vec<Record>),
    /// The name is an alias of this name, for which the response has no records.
    Alias(String),
    NoSuchName,
    /// The answer does not fit in a datagram.
    Truncated,
    /// The server did not answer the question, for this reason. Another server may.
    Failed(&'static str),
}

/// A question to a recursive server.
pub struct Query<'a> {
    pub id: u16,
    /// A name for which [`is_host_name`] is true.
    pub name: &'a str,
    pub kind: TYPE,
}

impl Query<'_> {
    pub fn emit(&self) -> Vec<u8> {
        let mut packet = Packet::new_query(self.id);
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        let name = Name::new_unchecked(self.name);
        packet.questions.push(Question::new(name, self.kind.into(), CLASS::IN.into(), false));
        packet.build_bytes_vec().expect("writing to memory does not fail")
    }

    /// Interprets `reply`. Returns `None` if it is not a response to this query (RFC 5452 §9.1).
    pub fn answer_in(&self, reply: &[u8]) -> Option<Answer> {
        use simple_dns::header_buffer::{has_flags, id, rcode};
        const HEADER: usize = 12;

        let header = reply.get(..HEADER)?;
        if id(header).ok()? != self.id || !has_flags(header, PacketFlag::RESPONSE).ok()? {
            return None;
        }
        // A truncated response may end in the middle of a record, so it is not parsed.
        if has_flags(header, PacketFlag::TRUNCATION).ok()? {
            return Some(Answer::Truncated);
        }
        // A server that reports a failure may send only the header.
        match rcode(header).ok()? {
            RCODE::NoError | RCODE::NameError => {}
            RCODE::Refused => return Some(Answer::Failed("it refused the question")),
            _ => return Some(Answer::Failed("it could not find the answer")),
        }
        let packet = Packet::parse(reply).ok()?;
        let name = Name::new_unchecked(self.name);
        let is_ours = matches!(&packet.questions[..], [it] if it.qname == name && it.qtype == self.kind.into());
        is_ours.then(|| match packet.rcode() {
            RCODE::NameError => Answer::NoSuchName,
            _ => self.follow(&packet, &name),
        })
    }

    /// Follows the CNAME chain, and accepts only the records of its last name (RFC 1034 §3.6.2).
    fn follow(&self, packet: &Packet, asked: &Name) -> Answer {
        let mut name = asked;
        for _ in 0..=MAX_ALIASES {
            let (mut records, mut alias) = (Vec::new(), None);
            for record in packet.answers.iter().filter(|record| record.name == *name) {
                match (&record.rdata, self.kind) {
                    (RData::AAAA(it), TYPE::AAAA) => {
                        records.push(Record::Address(it.address.into()))
                    }
                    (RData::PTR(it), TYPE::PTR) => records.extend(text(&it.0).map(Record::Name)),
                    (RData::CNAME(it), _) => alias = Some(&it.0),
                    _ => {}
                }
            }
            match alias {
                _ if !records.is_empty() => return Answer::Records(records),
                Some(alias) => name = alias,
                None if name == asked => return without_records(packet),
                None => return text(name).map_or(Answer::NoSuchName, Answer::Alias),
            }
        }
        Answer::Failed("its chain of aliases is too long")
    }
}

/// Interprets a response without an error code and without records for the name.
///
/// It proves that the name has no such records only if it comes from a server that is
/// authoritative or has done the recursion. NS records without an SOA record are a referral
/// (RFC 2308 §2.2), which a stub resolver cannot follow.
fn without_records(packet: &Packet) -> Answer {
    let has = |kind| packet.name_servers.iter().any(|record| record.rdata.type_code() == kind);
    let is_authoritative = packet.has_flags(PacketFlag::AUTHORITATIVE_ANSWER) || has(TYPE::SOA);
    if !is_authoritative && has(TYPE::NS) {
        Answer::Failed("it sent a referral instead of an answer")
    } else if !is_authoritative && !packet.has_flags(PacketFlag::RECURSION_AVAILABLE) {
        Answer::Failed("it does not offer recursion")
    } else {
        Answer::Records(Vec::new())
    }
}

/// Returns `name` as text, if it is a valid host name.
fn text(name: &Name) -> Option<String> {
    let labels: Vec<_> = name.as_bytes().map(String::from_utf8_lossy).collect();
    let text = labels.join(".");
    (is_host_name(&text) && !labels.iter().any(|label| label.contains('.'))).then_some(text)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use simple_dns::{ResourceRecord, rdata};

    use super::*;

    const QUERY: Query = Query { id: 7, name: "www.test", kind: TYPE::AAAA };
    const ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);

    /// Returns a response in which each name is an alias of another or has `ADDRESS`.
    fn reply(query: &Query, records: &[(&str, Option<&str>)]) -> Vec<u8> {
        let question = query.emit();
        let mut packet = Packet::parse(&question).unwrap().into_reply();
        packet.set_flags(PacketFlag::RECURSION_AVAILABLE);
        for (name, alias) in records {
            let data = match alias {
                Some(alias) => RData::CNAME(Name::new_unchecked(alias).into()),
                None => RData::AAAA(rdata::AAAA::from(ADDRESS)),
            };
            packet.answers.push(ResourceRecord::new(Name::new_unchecked(name), CLASS::IN, 1, data));
        }
        packet.build_bytes_vec_compressed().unwrap()
    }

    #[test]
    fn aliases_are_followed_in_any_order_and_case() {
        let answer = |records| QUERY.answer_in(&reply(&QUERY, records)).unwrap();
        let chain = [("b.test", None), ("WWW.test", Some("a.test")), ("a.test", Some("B.test"))];
        assert_eq!(answer(&chain), Answer::Records(vec![Record::Address(ADDRESS)]));
        assert_eq!(answer(&chain[1..2]), Answer::Alias("a.test".into()));
        assert_eq!(answer(&[("other.test", None)]), Answer::Records(vec![]));
        assert_eq!(answer(&[("www.test", Some("\x1b[2J.test"))]), Answer::NoSuchName);
        assert!(matches!(answer(&[("www.test", Some("www.test"))]), Answer::Failed(_)));
    }

    #[test]
    fn a_message_that_is_not_a_response_to_the_query_is_ignored() {
        for other in [Query { id: 8, ..QUERY }, Query { name: "ftp.test", ..QUERY }] {
            assert_eq!(QUERY.answer_in(&reply(&other, &[("www.test", None)])), None);
        }
        assert_eq!(QUERY.answer_in(&QUERY.emit()), None);
        let name_that_points_at_itself = b"\0\x07\x80\0\0\x01\0\0\0\0\0\0\xc0\x0c\0\x1c\0\x01";
        assert_eq!(QUERY.answer_in(name_that_points_at_itself), None);
    }

    /// Interprets a response that has no answer records, and these types in its authority section.
    fn empty_answer(flags: PacketFlag, authority: &[TYPE]) -> Answer {
        let (question, zone) = (QUERY.emit(), Name::new_unchecked("test"));
        let mut packet = Packet::parse(&question).unwrap().into_reply();
        packet.set_flags(flags);
        for kind in authority {
            let data = match kind {
                TYPE::NS => RData::NS(Name::new_unchecked("ns.test").into()),
                _ => RData::SOA(rdata::SOA {
                    mname: zone.clone(),
                    rname: zone.clone(),
                    serial: 1,
                    refresh: 1,
                    retry: 1,
                    expire: 1,
                    minimum: 1,
                }),
            };
            packet.name_servers.push(ResourceRecord::new(zone.clone(), CLASS::IN, 1, data));
        }
        QUERY.answer_in(&packet.build_bytes_vec().unwrap()).unwrap()
    }

    #[test]
    fn a_referral_is_a_failure_of_the_server() {
        for flags in [PacketFlag::empty(), PacketFlag::RECURSION_AVAILABLE] {
            let answer = empty_answer(flags, &[TYPE::NS]);
            assert!(matches!(answer, Answer::Failed(why) if why.contains("referral")));
        }
    }

    #[test]
    fn an_empty_response_without_recursion_is_a_failure_of_the_server() {
        let answer = empty_answer(PacketFlag::empty(), &[]);
        assert!(matches!(answer, Answer::Failed(why) if why.contains("recursion")));
    }

    #[test]
    fn every_form_of_nodata_means_that_there_is_no_record() {
        for (flags, authority) in [
            (PacketFlag::RECURSION_AVAILABLE, &[TYPE::SOA, TYPE::NS][..]),
            (PacketFlag::RECURSION_AVAILABLE, &[TYPE::SOA]),
            (PacketFlag::RECURSION_AVAILABLE, &[]),
            (PacketFlag::AUTHORITATIVE_ANSWER, &[TYPE::NS]),
            (PacketFlag::AUTHORITATIVE_ANSWER, &[]),
        ] {
            assert_eq!(empty_answer(flags, authority), Answer::Records(vec![]), "{authority:?}");
        }
    }

    #[test]
    fn an_error_code_is_a_failure_of_the_server_even_without_the_question() {
        // FORMERR, SERVFAIL, NOTIMP and REFUSED.
        for code in [1, 2, 4, 5] {
            let mut reply = reply(&QUERY, &[]);
            reply[3] |= code;
            for length in [reply.len(), 12] {
                assert!(matches!(QUERY.answer_in(&reply[..length]), Some(Answer::Failed(_))));
            }
        }
    }

    proptest! {
        #[test]
        fn a_damaged_reply_yields_no_name_that_is_unsafe_to_print(
            changes in vec((2..60usize, any::<u8>()), 1..4),
            length in 0..120usize,
        ) {
            let mut reply = reply(&QUERY, &[("www.test", Some("a.test")), ("a.test", None)]);
            changes.into_iter().for_each(|(place, byte)| reply[place] = byte);
            reply.truncate(length);
            if let Some(Answer::Alias(name)) = QUERY.answer_in(&reply) {
                prop_assert!(name.bytes().all(|byte| byte.is_ascii_graphic()));
            }
        }
    }
}
