//! An imported configuration advertises what radvd does with the original, apart from the warnings.
//!
//! A Linux host receives the advertisements of each program on a separate link, and parses them
//! without sixhop's parser.

use std::collections::BTreeSet;
use std::net::{Ipv6Addr, SocketAddrV6, UdpSocket};
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rustix::net::{self, AddressFamily, SocketType, ipproto, sockopt};
use sixhop::Prefix;
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, Veth, report_skipped, require, wait_for};
use sixhop_tests::linux::{Site, assert_fails, wait_for_output};

use crate::skip_unless;

const NEEDS: &[Need] = &[Need::Xdp, Need::Program("radvd")];
const ADDRESSES: [&str; 2] = ["fd00:a::1/64", "fd00:b::1/64"];

/// The text of a warning, and the start of each difference that the warning accounts for.
const EXPECTED_DIFFERENCES: [(&str, &str); 11] = [
    ("AdvHomeAgentFlag has no", "H flag"),
    ("AdvIntervalOpt has no", "option 7"),
    ("AdvRouterAddr has no", "R flag"),
    ("lowpanco has no", "option 34"),
    ("abro has no", "option 35"),
    ("Base6to4Interface has no", "prefix fd00:"),
    ("prefix fe80:", "prefix fe80:"),
    ("route fe80:", "route fe80:"),
    ("RDNSS ff0", "server ff0"),
    ("DNSSL blocks share one lifetime", "lifetime of name"),
    ("RemoveRoute has no", "route "),
];

#[test]
fn our_own_files_advertise_what_radvd_does() -> Result<()> {
    compare_all_in("tests/linux/radvd_files")
}

#[test]
fn real_files_advertise_what_radvd_does() -> Result<()> {
    let directory = "../../shared/data/radvd";
    if !Path::new(env!("CARGO_MANIFEST_DIR")).join(directory).exists() {
        report_skipped("the real radvd files are not in ../shared/data/radvd");
        return Ok(());
    }
    compare_all_in(directory)
}

#[test]
fn what_radvd_cannot_read_is_refused_at_the_same_line() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces, Need::Program("radvd")]));
    let site = Site::new()?;
    let check = format!("radvd --configtest -m stderr -C {}", site.path("wrong").display());
    for wrong in [
        "AdvManagedFlag yes;",
        "AdvManagedFlag on AdvOtherConfigFlag on;",
        "AdvOnLink on;",
        "AdvDefaultLifetime infinity;",
        "AdvDefaultPreference 1;",
        "route fd00::/48;",
        "prefix fd00::/129 { };",
        "prefix fd00::/64 { AdvValidLifetime 300; };",
        "RDNSS { };",
        "clients { };",
    ] {
        site.write("wrong", format!("interface eth0 {{\n\n{wrong}\n}};\n"))?;
        let theirs = site.namespace.try_run(&check)?;
        let names_the_line = ["wrong:3 ", "line 3"].iter().any(|it| theirs.stderr.contains(it));
        assert!(!theirs.status.success() && names_the_line, "{theirs}");
        let ours = site.try_sixhop("import radvd wrong")?;
        assert_fails(&ours, 2, &["wrong:3: "]);
        assert_eq!(ours.stdout, "");
    }
    Ok(())
}

fn compare_all_in(directory: &str) -> Result<()> {
    skip_unless!(require(NEEDS));
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(directory))?;
    let mut files = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.retain(|file| file.extension() == Some("conf".as_ref()));
    ensure!(!files.is_empty(), "{directory} holds no radvd file");
    thread::scope(|scope| {
        let start = |file| scope.spawn(move || compare(file).with_context(|| format!("{file:?}")));
        let runs: Vec<_> = files.iter().map(|file| start(file.as_path())).collect();
        runs.into_iter().try_for_each(|run| run.join().expect("a comparison does not panic"))
    })
}

fn compare(file: &Path) -> Result<()> {
    let (ours, theirs) = (Site::new()?, Site::new()?);
    ours.write("as-it-is", fs::read(file)?)?;
    ours.write("as-it-is.toml", ours.sixhop("import radvd as-it-is")?)?;
    ours.sixhop("check as-it-is.toml")?;

    let text = made_to_advertise(&fs::read_to_string(file)?)?;
    ours.write("radvd.conf", &text)?;
    let import = ours.try_sixhop("import radvd radvd.conf")?;
    let warnings = import.stderr.clone();
    let more = format!("\naddresses = {ADDRESSES:?}\nnd.dad_transmits = 0\ndriver = ");
    let (our_host, their_host) = (Host::beside(&ours)?, Host::beside(&theirs)?);
    let node = ours.start_with(&import.success()?.replace("\ndriver = ", &more))?;

    theirs.write("radvd.conf", &text)?;
    let conf = theirs.path("radvd.conf").display().to_string();
    let radvd = theirs.namespace.spawn(&format!("radvd -n -m stderr -C {conf} -p {conf}.pid"))?;

    let same = |when: &str, ours: Facts, theirs: Facts| {
        let is_expected = |fact: &&String| {
            EXPECTED_DIFFERENCES
                .iter()
                .any(|(words, start)| warnings.contains(words) && fact.starts_with(start))
        };
        let differing: Vec<_> =
            ours.symmetric_difference(&theirs).filter(|fact| !is_expected(fact)).collect();
        ensure!(
            differing.is_empty(),
            "{when}, no warning covers {differing:#?}\nsixhop: {ours:#?}\nradvd: {theirs:#?}\n{warnings}"
        );
        Ok(())
    };
    let offer = our_host.solicit()?;
    let offers_default_route = !offer.contains(NO_DEFAULT_ROUTE);
    same("while running", offer, their_host.solicit().with_context(|| radvd.stderr())?)?;
    node.stop()?;
    radvd.stop(Signal::TERM)?;
    // Otherwise the last advertisement is not sent, or cannot be told from the others.
    if offers_default_route && !text.contains("UnicastOnly on") {
        same("at the stop", our_host.final_advertisement()?, their_host.final_advertisement()?)?;
    }
    Ok(())
}

/// Rewrites a file for `eth0`. Advertising is enabled in a file that only demonstrates the syntax,
/// so that there is something to compare.
fn made_to_advertise(text: &str) -> Result<String> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    let text = lines.collect::<Vec<_>>().join("\n");
    let (_, body) = text.split_once('{').context("no block")?;
    let body = body.replace("AdvSendAdvert off;", "").replace("MTU 1234;", "MTU 1280;");
    Ok(format!("interface eth0 {{ AdvSendAdvert on;{body}\n"))
}

/// A raw ICMPv6 socket on the far end of a router's `eth0`.
struct Host {
    socket: UdpSocket,
    _namespace: Namespace,
}

impl Host {
    fn beside(router: &Site) -> Result<Self> {
        let (namespace, router) = (Namespace::new()?, &router.namespace);
        for (end, forwarding) in [(&namespace, 0), (router, 1)] {
            end.set_sysctl("net.ipv6.conf.all.forwarding", forwarding)?;
            end.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
            end.set_sysctl("net.ipv6.conf.default.accept_ra", 0)?;
        }
        Veth::default().join((router, "eth0"), (&namespace, "eth0"))?;
        for address in ADDRESSES {
            router.run(&format!("ip address add {address} dev eth0"))?;
        }
        for end in [&namespace, router] {
            wait_for_output(end, "ip -6 address show dev eth0 -tentative", "fe80::")?;
        }
        let open = || net::socket(AddressFamily::INET6, SocketType::RAW, Some(ipproto::ICMPV6));
        let socket = UdpSocket::from(namespace.enter(open)??);
        sockopt::set_ipv6_multicast_hops(&socket, 255)?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        Ok(Self { socket, _namespace: namespace })
    }

    fn solicit(&self) -> Result<Facts> {
        let index = net::netdevice::name_to_index(&self.socket, "eth0")?;
        let routers = SocketAddrV6::new("ff02::2".parse()?, 0, 0, index);
        wait_for("an advertisement", PATIENCE, || {
            self.socket.send_to(&[133, 0, 0, 0, 0, 0, 0, 0], routers)?;
            Ok(self.advertisements().next())
        })
    }

    fn final_advertisement(&self) -> Result<Facts> {
        wait_for("the last advertisement", PATIENCE, || {
            Ok(self.advertisements().find(|facts| facts.contains(NO_DEFAULT_ROUTE)))
        })
    }

    /// Returns the advertisements that arrive before the next pause.
    fn advertisements(&self) -> impl Iterator<Item = Facts> {
        let messages = std::iter::from_fn(|| {
            let mut message = vec![0; 1500];
            let length = self.socket.recv(&mut message).ok()?;
            message.truncate(length);
            Some(message)
        });
        messages.filter(|message| message[0] == 134).map(|message| facts(&message))
    }
}

/// What a host can learn from an advertisement, whatever the order and grouping of its options.
type Facts = BTreeSet<String>;

const NO_DEFAULT_ROUTE: &str = "no default route";

fn facts(message: &[u8]) -> Facts {
    let (header, mut options) = message.split_at(16);
    let mut facts = Facts::from([
        format!("hop limit {}, flags {:08b}", header[4], header[5] & !0x38),
        format!("timers {} {}", number(&header[8..12]), number(&header[12..16])),
        match number(&header[6..8]) {
            0 => NO_DEFAULT_ROUTE.into(),
            lifetime => format!("default route for {lifetime}, preference {}", header[5] >> 3 & 3),
        },
    ]);
    facts.extend((header[5] & 0x20 != 0).then(|| "H flag".into()));
    while !options.is_empty() {
        let option;
        (option, options) = options.split_at(8 * usize::from(options[1]));
        facts.extend(facts_of_option(option));
    }
    facts
}

fn facts_of_option(option: &[u8]) -> Vec<String> {
    let (flags, lifetime) = (option[3], number(&option[4..8]));
    // A host ignores the bits beyond the length.
    let prefix = |bytes| Prefix::new(address(bytes), option[2]).expect("a length up to 128");
    match option[0] {
        3 => {
            let (prefix, preferred) = (prefix(&option[16..]), number(&option[8..12]));
            let fact = format!("prefix {prefix} {:08b} {lifetime} {preferred}", flags & !0x20);
            (flags & 0x20 != 0)
                .then(|| format!("R flag {prefix}"))
                .into_iter()
                .chain([fact])
                .collect()
        }
        5 => vec![format!("MTU {lifetime}")],
        24 => vec![format!("route {} {flags:08b} {lifetime}", prefix(&option[8..]))],
        25 => {
            option[8..].chunks(16).map(|it| format!("server {} {lifetime}", address(it))).collect()
        }
        31 => {
            let names = option[8..].split(|byte| *byte == 0).filter(|name| !name.is_empty());
            let both =
                |name| [format!("name {name}"), format!("lifetime of name {name} {lifetime}")];
            names.map(<[u8]>::escape_ascii).flat_map(both).collect()
        }
        other => vec![format!("option {other}")],
    }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
}

fn address(start: &[u8]) -> Ipv6Addr {
    let mut bytes = [0; 16];
    bytes[..start.len()].copy_from_slice(start);
    bytes.into()
}
