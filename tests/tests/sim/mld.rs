//! The MLD listener (RFC 3810 §6 and §8, RFC 2710).

use sixhop_proto::wire::{extension::MLD_ROUTER_ALERT, mld::v1_message};

use crate::prelude::*;

const GROUP: &str = "ff02::1:ff00:1";

/// The type, the group and the number of sources of each record in the MLDv2 reports.
fn records(traffic: &Traffic) -> Vec<(u8, Ipv6Addr, usize)> {
    let mut records = Vec::new();
    for report in traffic.of(MLD_V2_REPORT).iter() {
        assert_eq!((report.destination(), report.packet().hop_limit()), (ip("ff02::16"), 1));
        assert_eq!(report.packet().payload()[..8], [58, 0, 5, 2, 0, 0, 1, 0]);
        let mut rest = &report.icmp().unwrap()[8..];
        while let Some((record, after)) = rest.split_first_chunk::<20>() {
            let sources = usize::from(record[3]);
            records.push((record[0], Ipv6Addr::from(*record.last_chunk::<16>().unwrap()), sources));
            rest = &after[16 * sources..];
        }
    }
    records
}

fn mld(peer: Peer, hop_limit: u8, message: Vec<u8>) -> Vec<u8> {
    let payload =
        [&MLD_ROUTER_ALERT[..], &peer.summed(ALL_NODES, protocol::ICMP, message)].concat();
    peer.raw(ALL_NODES, protocol::HOP_BY_HOP, hop_limit, &payload)
}

fn v1_query(code: u16, group: &str) -> Vec<u8> {
    with(v1_message(MLD_QUERY, ip(group)), |it| it[4..6].copy_from_slice(&code.to_be_bytes()))
}

fn v2_query(code: u16, group: &str, sources: &[&str]) -> Vec<u8> {
    let addresses: Vec<u8> = sources.iter().flat_map(|it| ip(it).octets()).collect();
    [&v1_query(code, group)[..], &[2, 125, 0, sources.len() as u8], &addresses].concat()
}

#[test]
fn initial_joins_are_reported_again_once_there_is_a_source_address() {
    let mut node = SingleNode::starting(host([interface("fe80::1")]));
    let sent = node.watch(START_UP);
    assert_eq!(records(&sent), [(4, ip(GROUP), 0); 4]);
    assert_eq!(
        sent.of(MLD_V2_REPORT).each(SentFrame::source),
        ["::", "::", "fe80::1", "fe80::1"].map(ip)
    );
}

#[test]
fn each_change_of_membership_is_reported_twice() {
    let mut node = SingleNode::host();
    for (address, group) in [("fd00:1::2/64", Some("ff02::1:ff00:2")), ("fd00:1::1/64", None)] {
        let expected = |kind| Vec::from_iter(group.iter().flat_map(|it| [(kind, ip(it), 0); 2]));
        node.change(|stack, now| stack.add_address(now, ETH0, parse(address)));
        assert_eq!(records(&node.watch(START_UP)), expected(4));
        node.change(|stack, now| {
            stack.remove_address(now, ETH0, ip(address.trim_end_matches("/64")))
        });
        assert_eq!(
            records(&node.watch(START_UP)),
            expected(3),
            "a group that is still needed stays"
        );
    }
}

#[test]
fn a_general_query_is_answered_within_its_delay_also_from_code_0x8000_up() {
    let mut node = SingleNode::router();
    let querier = node.peer("fe80::9");
    for (code, longest) in [(1000, secs(1)), (0x8000, millis(32_768)), (0xffff, millis(8_387_584))]
    {
        let mut latest = secs(0);
        for _ in 0..20 {
            let asked = node.now();
            assert!(node.receive(mld(querier, 1, v2_query(code, "::", &[]))).is_empty());
            let sent = node.watch(longest);
            assert_eq!(
                records(&sent),
                ["ff02::2", "ff02::1:ff00:0", GROUP].map(|it| (2, ip(it), 0))
            );
            latest = latest.max(sent[0].at - asked);
        }
        assert!(latest > longest / 2);
    }
}

#[test]
fn queries_about_one_group_are_merged() {
    let mut node = SingleNode::host();
    let querier = node.peer("fe80::9");
    let mut ask = |queries: &[(&str, &[&str])]| {
        queries.iter().for_each(|(group, sources)| {
            _ = node.receive(mld(querier, 1, v2_query(1000, group, sources)))
        });
        records(&node.watch(secs(1)))
    };
    assert_eq!(ask(&[("ff02::1:ff00:9", &[]), ("ff02::1", &[])]), []);
    assert_eq!(ask(&[(GROUP, &[]), (GROUP, &["fd01::1"])]), [(2, ip(GROUP), 0)]);
    assert_eq!(
        ask(&[(GROUP, &["fd01::1"]), (GROUP, &["fd01::1", "fd01::2"])]),
        [(1, ip(GROUP), 2)]
    );
}

#[test]
fn invalid_queries_are_ignored() {
    let mut node = SingleNode::host();
    let (querier, query) = (node.peer("fe80::9"), v2_query(100, "::", &[]));
    for frame in [
        mld(querier, 2, query.clone()),
        mld(node.peer("fd00::9"), 1, query.clone()),
        querier.icmp(ALL_NODES, 1, query.clone()),
        mld(querier, 1, query[..26].to_vec()),
        mld(querier, 1, with(query.clone(), |it| it[27] = 1)),
    ] {
        node.assert_drops(frame, "bad_mld");
    }
    assert!(node.watch(secs(1)).of(MLD_V2_REPORT).is_empty());
}

#[test]
fn mldv1_is_used_while_an_mldv1_querier_is_present() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::2/64")]));
    let querier = node.peer("fe80::9");
    node.receive(mld(querier, 1, v1_query(1000, "::")));
    node.receive(mld(node.peer("fe80::8"), 1, v1_message(MLD_V1_REPORT, ip("ff02::1:ff00:2"))));
    assert_eq!(
        node.watch(secs(1)).of(MLD_V1_REPORT).one().destination(),
        ip(GROUP),
        "another listener's report suppresses ours"
    );
    node.change(|stack, now| stack.remove_address(now, ETH0, ip("fd00:1::2")));
    let sent = node.watch(secs(250));
    assert_eq!((sent.of(MLD_V1_DONE)[0].destination(), records(&sent).len()), (ALL_ROUTERS, 0));
    node.run(secs(10));
    node.receive(mld(querier, 1, v2_query(1000, "::", &[])));
    assert_eq!(records(&node.watch(secs(1))), [(2, ip(GROUP), 0)]);
}

#[test]
fn many_groups_are_reported_in_several_messages() {
    let mut node = SingleNode::new(with(host([interface("fe80::1")]), |it| {
        it.interfaces[0].proxy = vec![parse("fd00::a00/120")]
    }));
    node.receive(mld(node.peer("fe80::9"), 1, v2_query(1000, "::", &[])));
    assert_eq!(records(&node.watch(secs(1))).len(), 257);
}
