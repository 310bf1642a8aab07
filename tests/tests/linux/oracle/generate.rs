//! Seeded random rule sets.

use std::fmt::Write;

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom, seq::SliceRandom};

use super::traffic::{Focus, PORTS};

pub const HOOKS: [&str; 5] = ["prerouting", "input", "forward", "output", "postrouting"];

const TRANSPORT_HEADERS: [&str; 9] =
    ["tcp", "udp", "icmpv6", "sctp", "udplite", "dccp", "esp", "ah", "comp"];

/// None is -200, where the order of a chain and connection tracking depends on which Linux met first.
const PRIORITIES: [&str; 10] =
    ["raw", "-201", "-250", "-199", "mangle + 5", "filter - 1", "filter", "0", "security", "300"];

/// Keys of sets: the expression, its type, and values that do not overlap.
const KEYS: [(&str, &str, &[&str]); 6] = [
    ("iifname", "ifname", &["eth0", "eth1", "eth2", "lo"]),
    ("meta l4proto", "inet_proto", &["tcp", "udp", "ipv6-icmp", "50-51", "132"]),
    ("th dport", "inet_service", &["22", "domain", "80-443", "546", "1023-1024", "40000"]),
    ("ip6 saddr", "ipv6_addr", &["fd00:1::2", "fd00:2::/64", "2001:db8:1::/48", "fe80::2"]),
    ("ip6 daddr", "ipv6_addr", &["fd00:1::1", "fd00:2::2", "fd00:3::/64", "2001:db8:2::/47"]),
    ("oifname", "ifname", &["eth0", "eth1", "eth2"]),
];

/// Returns the matches of `rules/matches.txt` that Linux allows on `hook`, in a table of `family`.
pub fn matches(family: &str, hook: &str, focus: Focus) -> Vec<&'static str> {
    let is_allowed = |line: &&str| match line.split(' ').next() {
        Some("#") => false,
        Some("sctp" | "udplite" | "dccp") => focus == Focus::Transport,
        Some("meta") if line.ends_with("gre") => focus != Focus::Connections,
        Some("ct") => focus == Focus::Connections,
        _ if focus == Focus::Fragments && reads_transport_header(line) => false,
        Some("frag") if focus != Focus::Fragments => {
            focus == Focus::Transport && !line.contains("frag-off")
        }
        Some("exthdr") if line.contains("frag exists") => focus != Focus::Connections,
        Some("fib") if line.contains("if") => HOOKS[..3].contains(&hook),
        _ => family == "inet" || !line.contains("nfproto"),
    };
    include_str!("rules/matches.txt").lines().filter(is_allowed).collect()
}

/// Returns the transport header that a match names first.
fn transport_header(text: &str) -> Option<&'static str> {
    TRANSPORT_HEADERS.into_iter().find(|header| text.split(' ').next() == Some(header))
}

fn reads_transport_header(text: &str) -> bool {
    transport_header(text).is_some() || text.split([' ', ',', '@']).any(|word| word == "th")
}

/// Returns a rule set.
pub fn rule_set(seed: u64, focus: Focus) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut text = String::new();
    for number in 0..rng.random_range(1..=3) {
        let family = *["inet", "ip6"].choose(&mut rng).unwrap();
        let (objects, chains) = Default::default();
        let mut table = Table { rng: &mut rng, family, focus, objects, chains, names: 0 };
        for _ in 0..table.rng.random_range(1..=4) {
            let hook = table.pick(&[HOOKS[0], HOOKS[1], HOOKS[2], HOOKS[2], HOOKS[3], HOOKS[4]]);
            table.chain(hook, 0);
        }
        let Table { objects, chains, .. } = table;
        _ = writeln!(text, "table {family} t{number} {{\n{objects}{chains}}}");
    }
    text
}

/// A table while it is generated.
struct Table<'a> {
    rng: &'a mut StdRng,
    family: &'static str,
    focus: Focus,
    objects: String,
    chains: String,
    names: usize,
}

impl Table<'_> {
    fn pick<T: Copy>(&mut self, values: &[T]) -> T {
        *values.choose(self.rng).unwrap()
    }

    fn name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    /// Adds a chain that runs on `hook`, and returns its name. At the depth 0 it is a base chain.
    fn chain(&mut self, hook: &str, depth: usize) -> String {
        let (name, mut body) = (self.name("c"), String::new());
        if depth == 0 {
            // Before tracking, Linux knows the connection of only some of its own errors.
            let is_after_tracking = hook == "output" && self.focus == Focus::Connections;
            let priority = self.pick(&PRIORITIES[if is_after_tracking { 3 } else { 0 }..]);
            let policy = if self.rng.random_bool(0.12) { "drop" } else { "accept" };
            _ = writeln!(body, "    type filter hook {hook} priority {priority}; policy {policy};");
            body +=
                if self.focus == Focus::Connections { "    ct state new counter\n" } else { "" };
        }
        // The compiler indexes long chains and not short ones, so base chains are of both kinds.
        let longest = 4usize.checked_div(depth).unwrap_or_else(|| self.pick(&[4, 12, 40]));
        for _ in 0..self.rng.random_range(1..=longest) {
            let rule = self.rule(hook, depth);
            _ = writeln!(body, "    {rule}");
        }
        _ = writeln!(self.chains, "  chain {name} {{\n{body}    counter\n  }}");
        name
    }

    fn rule(&mut self, hook: &str, depth: usize) -> String {
        let all = matches(self.family, hook, self.focus);
        let (mut parts, mut header) = (Vec::new(), None);
        let mut may_imply_header = true;
        for _ in 0..self.pick(&[1, 2, 2, 3]) {
            let part = match self.rng.random_range(0..10) {
                0 => self.lookup(None),
                1 if self.focus != Focus::Fragments => {
                    format!("th {} {}", self.pick(&["sport", "dport !="]), self.pick(&PORTS))
                }
                2 => "counter".into(),
                _ => self.pick(&all).to_owned(),
            };
            // nft refuses a rule that names two transport protocols.
            let own = transport_header(&part);
            let names_protocol = part.contains("l4proto") || part.contains("ip6 nexthdr");
            // It also prints some rules in a form that it cannot read.
            let is_misprinted = part.contains("nfproto {")
                || ["gre", "ipv6-nonxt", "ipv6-route"].iter().any(|it| part.ends_with(it))
                || header.is_some_and(|it| it != "tcp" && it != "udp")
                    && reads_transport_header(&part);
            // Only in Linux does a match see the MSS that an earlier hook has clamped.
            let sees_clamping = part.starts_with("tcp option maxseg size");
            // nft 1.0 joins the matches on adjacent fields, even across a counter.
            let may_be_moved = parts.iter().skip(1).any(|earlier| earlier == "counter")
                && (part.starts_with("ip6")
                    || part.starts_with('@')
                    || reads_transport_header(&part));
            if own.is_some() && (!may_imply_header || header.is_some_and(|it| Some(it) != own))
                || names_protocol && (header.is_some() || !may_imply_header)
                || is_misprinted
                || sees_clamping
                || may_be_moved
            {
                continue;
            }
            may_imply_header &= !names_protocol;
            header = header.or(own);
            parts.push(part);
        }
        let may_be_tcp = may_imply_header && header.is_none_or(|it| it == "tcp");
        parts.extend(self.action(hook, may_be_tcp));
        parts.push("counter".into());
        parts.push(match self.rng.random_range(0..12) {
            0 | 1 if header.is_none() && may_imply_header => self.lookup(Some((hook, depth))),
            // Linux would also answer the resets that it sends in the name of another host.
            2 | 3 if hook == "output" => {
                format!("fib saddr type local {}", self.reject(may_be_tcp))
            }
            2 | 3 if hook != "postrouting" => format!("iif != lo {}", self.reject(may_be_tcp)),
            4..=8 => self.verdict(hook, depth),
            _ => String::new(),
        });
        parts.join(" ")
    }

    /// Returns a statement that is no verdict, or nothing.
    fn action(&mut self, hook: &str, may_be_tcp: bool) -> Option<String> {
        // No token is added while a test runs.
        let burst = self.rng.random_range(1..9);
        let rate = format!("rate {}1/week burst {burst} packets", self.pick(&["", "over "]));
        Some(match self.rng.random_range(0..24) {
            0 => format!("limit {rate}"),
            1 => format!("limit rate {}{} bytes/day", self.pick(&["", "over "]), burst * 100 + 1),
            2 => {
                let name = self.name("l");
                _ = writeln!(self.objects, "  limit {name} {{ {rate}; }}");
                format!("limit name {name}")
            }
            3 => {
                let name = self.name("n");
                _ = writeln!(self.objects, "  counter {name} {{ }}");
                format!("counter name {name}")
            }
            4 => "log prefix \"probe: \" level debug".into(),
            5 | 6 if may_be_tcp => {
                format!("tcp option maxseg size set {}", self.pick(&[500, 1200, 1441]))
            }
            7 | 8 if may_be_tcp && HOOKS[2..].contains(&hook) => {
                "tcp option maxseg size set rt mtu".into()
            }
            _ => return None,
        })
    }

    fn reject(&mut self, may_be_tcp: bool) -> &'static str {
        match self.rng.random_range(0..6) {
            0 | 1 if may_be_tcp => "reject with tcp reset",
            2 if self.family == "inet" => self
                .pick(&["reject with icmpx admin-prohibited", "reject with icmpx type no-route"]),
            3 => self.pick(&["reject with icmpv6 addr-unreachable", "reject with icmpv6 type 6"]),
            _ => "reject",
        }
    }

    fn verdict(&mut self, hook: &str, depth: usize) -> String {
        match self.pick(&["accept", "accept", "drop", "return", "continue", "jump", "jump", "goto"])
        {
            verdict @ ("jump" | "goto") if depth < 3 && self.names < 60 => {
                format!("{verdict} {}", self.chain(hook, depth + 1))
            }
            "jump" | "goto" => "accept".into(),
            verdict => verdict.into(),
        }
    }

    /// Returns a lookup in an anonymous or a named set. With the hook and the depth of its chain, it
    /// is a verdict map.
    fn lookup(&mut self, for_verdicts: Option<(&str, usize)>) -> String {
        let count = self.pick(&[1, 1, 2, 3]);
        let keys = KEYS.iter().filter(|key| self.focus != Focus::Fragments || key.0 != "th dport");
        let mut keys = Vec::from_iter(keys);
        keys.shuffle(self.rng);
        keys.truncate(count);
        let mut elements = vec![String::new()];
        for (_, _, values) in &keys {
            let join =
                |start: &String| Vec::from_iter(values.iter().map(|it| format!("{start} . {it}")));
            elements = elements.iter().flat_map(join).collect();
        }
        elements.shuffle(self.rng);
        elements.truncate(self.rng.random_range(2..=elements.len()));
        let mut elements = Vec::from_iter(elements.iter().map(|element| element[3..].to_owned()));
        if let Some((hook, depth)) = for_verdicts {
            elements.extend(self.rng.random_bool(0.2).then(|| "*".into()));
            let verdicts = [(); 3].map(|()| self.verdict(hook, depth + 1));
            for element in &mut elements {
                _ = write!(element, " : {}", verdicts.choose(self.rng).unwrap());
            }
        }
        let expression = Vec::from_iter(keys.iter().map(|key| key.0)).join(" . ");
        let (mut set, is_map) = (format!("{{ {} }}", elements.join(", ")), for_verdicts.is_some());
        if self.rng.random_bool(0.5) {
            let key = match self.rng.random_bool(0.5) {
                true => format!("typeof {expression}"),
                false => format!("type {}", Vec::from_iter(keys.iter().map(|it| it.1)).join(" . ")),
            };
            let (kind, data) = if is_map { ("map", " : verdict") } else { ("set", "") };
            let name = self.name("s");
            let body = format!("{key}{data}; flags interval; elements = {set};");
            _ = writeln!(self.objects, "  {kind} {name} {{ {body} }}");
            set = format!("@{name}");
        }
        format!("{expression} {} {set}", if is_map { "vmap" } else { self.pick(&["", "!="]) })
    }
}
