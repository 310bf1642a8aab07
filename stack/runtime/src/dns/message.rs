//! Questions and their answers on the wire (RFC 1035 §4).

use std::net::Ipv6Addr;

use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE, rdata::RData};

use crate::base::is_host_name;

/// The most aliases that are followed, within a reply and from one reply to the next.
pub const MAX_ALIASES: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Record {
    Address(Ipv6Addr),
    Name(String),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// Empty if the name has none of the kind.
    Records(Vec<Record>),
    /// The name stands for this one, of which the reply says nothing.
    Alias(String),
    NoSuchName,
    /// The answer does not fit in a datagram.
    Truncated,
    /// The server cannot or will not say.
    Failed(&'static str),
}

pub struct Query<'a> {
    pub id: u16,
    /// One that [`is_host_name`].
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

    /// What `reply` says, or `None` if it is no reply to this query (RFC 5452 §9.1).
    pub fn answer_in(&self, reply: &[u8]) -> Option<Answer> {
        use simple_dns::header_buffer::{has_flags, id};
        const HEADER: usize = 12;

        let header = reply.get(..HEADER)?;
        if id(header).ok()? != self.id || !has_flags(header, PacketFlag::RESPONSE).ok()? {
            return None;
        }
        // Such a reply may be cut in the middle of a record.
        if has_flags(header, PacketFlag::TRUNCATION).ok()? {
            return Some(Answer::Truncated);
        }
        let packet = Packet::parse(reply).ok()?;
        let name = Name::new_unchecked(self.name);
        let is_ours = matches!(&packet.questions[..], [it] if it.qname == name && it.qtype == self.kind.into());
        match packet.rcode() {
            RCODE::NoError => is_ours.then(|| self.follow(&packet, &name)),
            RCODE::NameError => is_ours.then_some(Answer::NoSuchName),
            RCODE::Refused => Some(Answer::Failed("it refused the question")),
            _ => Some(Answer::Failed("it could not find the answer")),
        }
    }

    /// Takes only the records of the name that the aliases lead to (RFC 1034 §3.6.2).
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
                None if name == asked => return Answer::Records(records),
                None => return text(name).map_or(Answer::NoSuchName, Answer::Alias),
            }
        }
        Answer::Failed("it gave too long a chain of aliases")
    }
}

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

    /// A reply in which each name is an alias of another, or else has `ADDRESS`.
    fn reply(query: &Query, records: &[(&str, Option<&str>)]) -> Vec<u8> {
        let question = query.emit();
        let mut packet = Packet::parse(&question).unwrap().into_reply();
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
    fn what_is_no_reply_to_the_query_is_passed_over() {
        for other in [Query { id: 8, ..QUERY }, Query { name: "ftp.test", ..QUERY }] {
            assert_eq!(QUERY.answer_in(&reply(&other, &[("www.test", None)])), None);
        }
        assert_eq!(QUERY.answer_in(&QUERY.emit()), None);
        let name_that_points_at_itself = b"\0\x07\x80\0\0\x01\0\0\0\0\0\0\xc0\x0c\0\x1c\0\x01";
        assert_eq!(QUERY.answer_in(name_that_points_at_itself), None);
    }

    proptest! {
        #[test]
        fn a_damaged_reply_gives_no_name_that_is_unsafe_to_print(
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
