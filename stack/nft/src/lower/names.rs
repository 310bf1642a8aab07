//! The names of protocols and services.

use std::{collections::HashMap, fs, sync::LazyLock};

/// Symbolic names with their numbers.
pub type Symbols = &'static [(&'static str, u32)];

/// The names of IP protocols, as IANA, nft and `/etc/protocols` spell them.
#[rustfmt::skip]
pub const PROTOCOLS: Symbols = &[
    ("tcp", 6), ("udp", 17), ("icmpv6", 58), ("ipv6-icmp", 58), ("icmp", 1), ("ip", 0),
    ("hopopt", 0), ("igmp", 2), ("ggp", 3), ("ipencap", 4), ("ipv4", 4), ("st", 5), ("egp", 8),
    ("igp", 9), ("pup", 12), ("hmp", 20), ("xns-idp", 22), ("rdp", 27), ("iso-tp4", 29),
    ("dccp", 33), ("xtp", 36), ("ddp", 37), ("idpr-cmtp", 38), ("ipv6", 41), ("ipv6-route", 43),
    ("ipv6-frag", 44), ("idrp", 45), ("rsvp", 46), ("gre", 47), ("esp", 50), ("ah", 51),
    ("skip", 57), ("ipv6-nonxt", 59), ("ipv6-opts", 60), ("rspf", 73), ("vmtp", 81), ("eigrp", 88),
    ("ospf", 89), ("ospfigp", 89), ("ax.25", 93), ("ipip", 94), ("etherip", 97), ("encap", 98),
    ("pim", 103), ("comp", 108), ("ipcomp", 108), ("vrrp", 112), ("l2tp", 115), ("isis", 124),
    ("sctp", 132), ("fc", 133), ("mobility-header", 135), ("udplite", 136), ("mpls-in-ip", 137),
    ("manet", 138), ("hip", 139), ("shim6", 140), ("wesp", 141), ("rohc", 142), ("ethernet", 143),
];

/// The services that rule files commonly name. These mean the same on every machine.
#[rustfmt::skip]
pub const SERVICES: Symbols = &[
    ("echo", 7), ("discard", 9), ("daytime", 13), ("chargen", 19), ("ftp-data", 20), ("ftp", 21),
    ("ssh", 22), ("telnet", 23), ("smtp", 25), ("time", 37), ("whois", 43), ("tacacs", 49),
    ("domain", 53), ("bootps", 67), ("bootpc", 68), ("tftp", 69), ("gopher", 70), ("finger", 79),
    ("http", 80), ("www", 80), ("kerberos", 88), ("pop3", 110), ("sunrpc", 111), ("auth", 113),
    ("ident", 113), ("nntp", 119), ("ntp", 123), ("epmap", 135), ("netbios-ns", 137),
    ("netbios-dgm", 138), ("netbios-ssn", 139), ("imap", 143), ("imap2", 143), ("snmp", 161),
    ("snmptrap", 162), ("snmp-trap", 162), ("xdmcp", 177), ("bgp", 179), ("ptp-event", 319),
    ("ptp-general", 320), ("ldap", 389), ("https", 443), ("microsoft-ds", 445), ("kpasswd", 464),
    ("submissions", 465), ("smtps", 465), ("isakmp", 500), ("syslog", 514), ("printer", 515),
    ("route", 520), ("ripng", 521), ("dhcpv6-client", 546), ("dhcpv6-server", 547),
    ("afpovertcp", 548), ("rtsp", 554), ("nntps", 563), ("submission", 587), ("ipp", 631),
    ("ldaps", 636), ("ldp", 646), ("domain-s", 853), ("rsync", 873), ("ftps-data", 989),
    ("ftps", 990), ("telnets", 992), ("imaps", 993), ("pop3s", 995), ("socks", 1080),
    ("openvpn", 1194), ("ms-sql-s", 1433), ("l2tp", 1701), ("l2f", 1701), ("pptp", 1723),
    ("radius", 1812), ("radius-acct", 1813), ("mqtt", 1883), ("ssdp", 1900), ("nfs", 2049),
    ("iscsi-target", 3260), ("mysql", 3306), ("ms-wbt-server", 3389), ("stun", 3478), ("svn", 3690),
    ("bfd-control", 3784), ("bfd-echo", 3785), ("sieve", 4190), ("ntske", 4460),
    ("ipsec-nat-t", 4500), ("vxlan", 4789), ("sip", 5060), ("sip-tls", 5061), ("sips", 5061),
    ("xmpp-client", 5222), ("xmpp-server", 5269), ("mdns", 5353), ("llmnr", 5355),
    ("postgresql", 5432), ("amqps", 5671), ("amqp", 5672), ("x11", 6000), ("redis", 6379),
    ("syslog-tls", 6514), ("ircd", 6667), ("babel", 6696), ("ircs-u", 6697), ("http-alt", 8080),
    ("secure-mqtt", 8883), ("git", 9418), ("zabbix-agent", 10050), ("zabbix-trapper", 10051),
];

/// Returns the port of a service in this machine's `/etc/services`.
pub fn system_service(name: &str) -> Option<u32> {
    static PORTS: LazyLock<HashMap<String, u32>> = LazyLock::new(|| {
        let file = fs::read("/etc/services").unwrap_or_default();
        parse_services(&String::from_utf8_lossy(&file))
    });
    PORTS.get(name).copied()
}

/// Parses lines of the form `name port/protocol aliases`. The first line with a name counts.
fn parse_services(text: &str) -> HashMap<String, u32> {
    let mut ports = HashMap::new();
    for line in text.lines() {
        let mut words = sixhop_text::without_comment(line).split_whitespace();
        let (name, port) = (words.next(), words.next());
        let Some(port) = port.and_then(|it| it.split_once('/')?.0.parse::<u16>().ok()) else {
            continue;
        };
        for name in name.into_iter().chain(words) {
            ports.entry(name.into()).or_insert(port.into());
        }
    }
    ports
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_are_found_by_name_and_by_alias() {
        let ports =
            parse_services("# x 1/tcp\nlab 700/tcp bench # y\nlab 701/udp\nbad 70000/tcp\n");
        assert_eq!(ports, HashMap::from([("lab".into(), 700), ("bench".into(), 700)]));
    }
}
