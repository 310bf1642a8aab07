//! The resolver, with dnsmasq as its server.

use std::collections::HashSet;
use std::net::UdpSocket;

use anyhow::Result;
use sixhop_netns::{Need, PATIENCE, Process, require, wait_until};
use sixhop_tests::linux::{Branch, Link, assert_fails, assert_has};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Tap, Need::Program("ping"), Need::Program("dnsmasq")];

#[test]
fn advertised_servers_and_domains_are_used() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "")?;
    let site = &branch.site;
    assert_fails(&site.try_sixhop("ping www")?, 2, &["no DNS server is known", "[dns]"]);
    assert_has(&site.sixhop("ping -c 1 localhost")?, &["from localhost (::1)"]);

    let _dnsmasq = branch.start_dns(
        "--enable-ra --ra-param=lan,4,0 --dhcp-range=fd00:1::,ra-only \
         --dhcp-option=option6:dns-server,[fe80::1] --dhcp-option=option6:domain-search,test \
         --host-record=gateway.test,fd00:1::1",
    )?;
    wait_until("a server", PATIENCE, || Ok(site.json("router")?[0]["dns"][0].is_object()))?;
    assert_has(&site.sixhop("ping -c 1 www")?, &["PING www (fd00:2::2)", "from www (fd00:2::2)"]);
    let hops = ["1 gateway.test (fd00:1::1)", "2 www.test (fd00:2::2)"];
    assert_has(&site.sixhop("traceroute -w 50 www")?, &hops);
    assert_fails(&site.try_sixhop("ping www.")?, 2, &["fe80::1", "refused the question"]);
    branch.node.stop()
}

#[test]
fn lookups_cope_with_aliases_long_answers_and_faulty_servers() -> Result<()> {
    skip_unless!(require(NEEDS));
    let dns = "[dns]\nservers = ['fd00:2::2', 'fd00:1::1']\nsearch = ['no.test', 'test']";
    let branch = Branch::start(Link::Tap, dns)?;
    let site = &branch.site;
    // Too many for a datagram, and only one has a route.
    let hosts: String = (1..100).map(|number| format!("fd99::{number} many.test\n")).collect();
    site.write("hosts", hosts + "fd00:2::2 many.test\n192.0.2.1 old.test\n")?;
    let hosts = site.path("hosts");
    let dnsmasq = branch.start_dns(&format!(
        "--addn-hosts={} --cname=a.test,b.test --cname=b.test,www.test",
        hosts.display()
    ))?;
    for name in ["a.test.", "A", "many"] {
        assert_has(&site.sixhop(&format!("ping -c 1 {name}"))?, &["(fd00:2::2) 56 data"]);
    }
    assert_fails(&site.try_sixhop("ping absent.test")?, 2, &["\"absent.test\"", "no such name"]);
    assert_fails(&site.try_sixhop("nc old.test 80")?, 1, &["no IPv6 address"]);
    assert_fails(&site.try_sixhop("traceroute a..b")?, 2, &["nor a host name"]);

    // Now the first server receives the queries, and sends malformed responses.
    let confused = branch.server.enter(|| UdpSocket::bind("[::]:53"))??;
    confused.set_read_timeout(Some(PATIENCE))?;
    let start = |_| Process::spawn(&mut site.command("ping -c 1 www.test"));
    let pings = (0..4).map(start).collect::<Result<Vec<_>>>()?;
    let (mut ids, mut ports, mut query) = (HashSet::new(), HashSet::new(), [0; 512]);
    for _ in &pings {
        let (length, sender) = confused.recv_from(&mut query)?;
        ids.insert([query[0], query[1]]);
        ports.insert(sender.port());
        query[2] |= 0x80;
        confused.send_to(&query[..length - 3], sender)?;
    }
    assert!(ids.len() > 1 && ports.len() > 1);
    pings.into_iter().try_for_each(|ping| ping.wait(PATIENCE)?.success().map(drop))?;

    drop((confused, dnsmasq));
    assert_fails(&site.try_sixhop("ping www")?, 2, &["the DNS server fd00:1::1", "refused"]);
    branch.node.stop()
}

#[test]
fn the_next_server_is_asked_after_a_referral() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "[dns]\nservers = ['fd00:2::2', 'fd00:1::1']")?;
    let _dnsmasq = branch.start_dns("")?;
    let lame = branch.server.enter(|| UdpSocket::bind("[::]:53"))??;
    lame.set_read_timeout(Some(PATIENCE))?;
    let ping = Process::spawn(&mut branch.site.command("ping -n -c 1 www.test"))?;

    let mut query = [0; 512];
    let (length, sender) = lame.recv_from(&mut query)?;
    // A response whose only record is ". NS a." in the authority section.
    query[2] |= 0x80;
    query[9] = 1;
    let root_server = b"\0\0\x02\0\x01\0\0\0\x3c\0\x03\x01a\0";
    lame.send_to(&[&query[..length], root_server].concat(), sender)?;
    assert_has(&ping.wait(PATIENCE)?.success()?, &["PING www.test (fd00:2::2)"]);
    branch.node.stop()
}

#[test]
fn special_use_names_need_no_server() -> Result<()> {
    skip_unless!(require(NEEDS));
    let branch = Branch::start(Link::Tap, "[dns]\nsearch = ['test']")?;
    let site = &branch.site;
    // No server is known, so every lookup that needs one fails with this message.
    assert_fails(&site.try_sixhop("ping www.example")?, 2, &["no DNS server is known"]);
    for name in ["localhost.", "app.localhost", "A.B.LOCALHOST."] {
        assert_has(&site.sixhop(&format!("ping -c 1 {name}"))?, &["(::1)"]);
    }
    for name in ["invalid", "www.invalid", "www.onion."] {
        assert_fails(&site.try_sixhop(&format!("ping {name}"))?, 2, &["no such name"]);
    }
    assert_has(&site.sixhop("traceroute ::1")?, &["1 localhost (::1)"]);
    branch.node.stop()
}
