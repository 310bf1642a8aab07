//! The grammar of one route: `[TYPE] PREFIX [KEYWORD [VALUE]]... [nexthop [KEYWORD [VALUE]]...]...`.

use sixhop_proto::{
    config::Preference,
    route::{MAX_PATHS, Path, Route, Target},
    time::Lifetime,
    wire::{Prefix, ipv6::MIN_MTU},
};
use sixhop_text::{did_you_mean, quoted};

use super::{
    caveat::Caveat,
    interfaces::{Interfaces, check_destination},
    words::{KEYWORDS, KINDS, Keyword, Kind, NUMBERED_KINDS, Words, correction, look_up},
};

const PREFERENCES: &[(&str, Preference)] =
    &[("medium", Preference::Medium), ("low", Preference::Low), ("high", Preference::High)];

/// The keywords that can follow the arguments of `encap`.
const AFTER_ENCAP: &[&str] = &["via", "dev", "metric", "weight", "nexthop"];

/// The words before the first `nexthop`, or after one.
#[derive(Default)]
struct Hop<'a> {
    via: Option<&'a str>,
    dev: Option<&'a str>,
    weight: Option<u16>,
    is_tunnel: bool,
}

/// A route to which `nexthop` lines may still add paths.
pub struct Draft {
    pub prefix: Prefix,
    pub caveats: Vec<Caveat>,
    kind: Kind,
    is_left_out: bool,
    metric: Option<u32>,
    preference: Option<Preference>,
    mtu: Option<u16>,
    lifetime: Lifetime,
    paths: Vec<Path>,
    has_object: bool,
}

impl Draft {
    pub fn parse(mut words: Words<'_>, interfaces: &dyn Interfaces) -> Result<Self, String> {
        let first = words.next().ok_or("the route is empty: write PREFIX via ADDRESS dev NAME")?;
        let (kind, prefix) = match look_up(first, KINDS).or_else(|| look_up(first, NUMBERED_KINDS))
        {
            Some((_, kind)) => (kind, parse_prefix(words.value_of(first)?)?),
            None => (Kind::Unicast, parse_prefix(first)?),
        };
        let mut draft = Self {
            prefix,
            caveats: Vec::new(),
            kind,
            is_left_out: kind == Kind::Derived || check_destination(prefix).is_err(),
            metric: None,
            preference: None,
            mtu: None,
            lifetime: Lifetime::FOREVER,
            paths: Vec::new(),
            has_object: false,
        };
        if draft.is_left_out {
            // sixhop has its own equivalent of each such route that the kernel made itself.
            words.skip_to(&["proto"]);
            if !(words.eat(&["proto"]) && words.eat(&["kernel", "2"])) {
                draft.note(Caveat::Derived);
            }
        }
        draft.next_hops(words, interfaces)?;
        Ok(draft)
    }

    /// Reads the rest of a line: one hop, and another after each `nexthop`.
    pub fn next_hops(
        &mut self,
        mut words: Words,
        interfaces: &dyn Interfaces,
    ) -> Result<(), String> {
        while !self.is_left_out && !words.is_empty() {
            let hop = self.read_hop(&mut words)?;
            if !self.is_left_out && !hop.is_tunnel {
                self.add_hop(hop, interfaces)?;
            }
        }
        Ok(())
    }

    fn note(&mut self, caveat: Caveat) {
        if !self.caveats.contains(&caveat) {
            self.caveats.push(caveat);
        }
    }

    /// Leaves the route out for the reason `caveat`, which makes its other caveats irrelevant.
    fn leave_out(&mut self, caveat: Caveat) {
        (self.is_left_out, self.caveats) = (true, vec![caveat]);
    }

    fn read_hop<'a>(&mut self, words: &mut Words<'a>) -> Result<Hop<'a>, String> {
        let mut hop = Hop::default();
        while !self.is_left_out
            && let Some(word) = words.next()
        {
            let (name, keyword) = look_up(word, KEYWORDS).ok_or_else(|| unknown(word))?;
            let mut is_repeated = false;
            match keyword {
                Keyword::NextHop => break,
                Keyword::Details => {
                    words.skip_details();
                    break;
                }
                Keyword::Via => {
                    words.eat(&["inet6"]);
                    is_repeated = hop.via.replace(words.value_of(word)?).is_some();
                }
                Keyword::Dev => is_repeated = hop.dev.replace(words.value_of(word)?).is_some(),
                Keyword::Weight => {
                    is_repeated = hop.weight.replace(words.number_of(word, 1..=256)?).is_some();
                }
                Keyword::Metric => {
                    let metric = words.number_of(word, 0..=u32::MAX)?;
                    is_repeated = self.metric.replace(metric).is_some();
                }
                Keyword::Pref => {
                    let preference = parse_preference(words.value_of(word)?)?;
                    is_repeated = self.preference.replace(preference).is_some();
                }
                Keyword::Mtu => self.set_mtu(words.setting_of(word)?),
                Keyword::Expires => self.set_lifetime(words.setting_of(word)?),
                Keyword::From if words.eat(&["all", "default", "::/0"]) => {}
                Keyword::From => self.leave_out(Caveat::SourceSpecific),
                Keyword::Table if words.eat(&["main", "254"]) => {}
                Keyword::Table => self.leave_out(Caveat::OtherTable),
                Keyword::Encap => {
                    words.skip_to(AFTER_ENCAP);
                    hop.is_tunnel = true;
                    self.note(Caveat::Tunnel);
                }
                Keyword::Remark | Keyword::Object => {
                    words.setting_of(word)?;
                    self.has_object |= matches!(keyword, Keyword::Object);
                }
                Keyword::Ignored => {
                    words.setting_of(word)?;
                    self.note(Caveat::Ignored(name));
                }
                Keyword::Flag => {}
            }
            if is_repeated {
                return Err(format!(
                    "{word:?} is given twice: keep one, or put \"nexthop\" before each path"
                ));
            }
        }
        Ok(hop)
    }

    /// As in Linux, 0 is no MTU, and forwarding never uses less than the minimum of IPv6.
    fn set_mtu(&mut self, value: &str) {
        match value.parse::<u32>() {
            Ok(0) => {}
            Ok(mtu) => {
                if mtu < MIN_MTU.into() {
                    self.note(Caveat::SmallMtu);
                }
                self.mtu = u16::try_from(mtu).ok().map(|mtu| mtu.max(MIN_MTU));
            }
            Err(_) => self.note(Caveat::NotANumber("mtu")),
        }
    }

    /// `ip` takes `300` and prints `300sec`. It prints a negative time for an expired route that
    /// the kernel has not yet removed.
    fn set_lifetime(&mut self, value: &str) {
        let value = value.to_ascii_lowercase();
        let number = value.strip_suffix("sec").or(value.strip_suffix('s')).unwrap_or(&value);
        match number.parse::<i64>() {
            Ok(..=0) => self.leave_out(Caveat::Expired),
            Ok(seconds) => self.lifetime = Lifetime(seconds.try_into().unwrap_or(u32::MAX)),
            Err(_) => self.note(Caveat::NotANumber("expires")),
        }
    }

    fn add_hop(&mut self, hop: Hop<'_>, interfaces: &dyn Interfaces) -> Result<(), String> {
        let path = match (self.kind, hop.via, hop.dev) {
            (Kind::Unicast, Some(gateway), dev) => {
                interfaces.path(gateway, dev.map(|name| interfaces.named(name)).transpose()?)?
            }
            // Linux answers "no route" for a packet that it is to forward to its loopback device.
            (Kind::Unicast, None, Some("lo"))
                if self.paths.is_empty() && interfaces.id_of("lo").is_none() =>
            {
                self.kind = Kind::Unreachable;
                return Ok(());
            }
            (Kind::Unicast, None, Some(name)) => Path::on_link(interfaces.named(name)?),
            (_, Some(_), _) => {
                return Err("a route that drops packets has no gateway: remove \"via\"".into());
            }
            (_, None, _) => return Ok(()),
        };
        if path.gateway.is_some_and(|gateway| interfaces.is_own(gateway, path.interface)) {
            self.note(Caveat::OwnGateway);
        }
        if self.paths.len() == MAX_PATHS {
            return Err(too_many_paths(self.prefix));
        }
        self.paths.push(Path { weight: hop.weight.unwrap_or(1), ..path });
        Ok(())
    }

    /// Returns the route, or `None` if it is left out.
    pub fn into_route(self) -> Result<Option<Route>, String> {
        let Self { prefix, metric, mtu, lifetime, .. } = self;
        let target = match self.kind {
            _ if self.is_left_out => return Ok(None),
            Kind::Blackhole => Target::Blackhole,
            Kind::Unreachable | Kind::Derived => Target::Unreachable,
            Kind::Prohibit => Target::Prohibit,
            Kind::Unicast if !self.paths.is_empty() => with_paths(prefix, self.paths)?,
            Kind::Unicast if self.caveats.contains(&Caveat::Tunnel) => Target::Foreign,
            Kind::Unicast if self.has_object => {
                return Err("the paths of this \"nhid\" are not shown: run `sysctl \
                            net.ipv4.nexthop_compat_mode=1`, and print the routes again"
                    .into());
            }
            Kind::Unicast => return Err(no_path(prefix)),
        };
        let preference = self.preference.unwrap_or_default();
        Ok(Some(Route { prefix, target, metric, preference, mtu, lifetime }))
    }
}

/// Returns the target with `paths`, of which there must be from 1 to [`MAX_PATHS`] distinct ones.
pub fn with_paths(prefix: Prefix, paths: Vec<Path>) -> Result<Target, String> {
    match Target::from_paths(paths) {
        Some(target) if target.paths().count() > MAX_PATHS => Err(too_many_paths(prefix)),
        target => target.ok_or_else(|| no_path(prefix)),
    }
}

fn parse_prefix(word: &str) -> Result<Prefix, String> {
    /// This is longer than any prefix, and short enough to quote in a message.
    const LONGEST: usize = 80;
    let word = &word[..word.floor_char_boundary(LONGEST)];
    word.parse::<Prefix>().map_err(|error| match correction(word, KINDS) {
        _ if word.eq_ignore_ascii_case("nexthop") => {
            "\"nexthop\" follows no route: put a line with the prefix before it".into()
        }
        _ if word == "[" || word.starts_with("[{") => {
            "this is JSON: run `ip -6 route` without -j".into()
        }
        Some(kind) => format!("{word:?} is not a type of route: did you mean {kind:?}?"),
        None => error.to_string(),
    })
}

fn parse_preference(word: &str) -> Result<Preference, String> {
    look_up(word, PREFERENCES).map(|(_, preference)| preference).ok_or_else(|| {
        let fix = did_you_mean(word, &["low", "medium", "high"]);
        format!("{} is not a preference: {fix}", quoted(word))
    })
}

fn unknown(word: &str) -> String {
    let synonyms = [("gateway", "via"), ("gw", "via"), ("interface", "dev"), ("device", "dev")];
    let synonym = look_up(word, &synonyms).map(|(_, keyword)| keyword);
    let fix = match synonym.or_else(|| correction(word, KEYWORDS)) {
        Some(keyword) => format!("did you mean {keyword:?}?"),
        None => "write PREFIX via ADDRESS dev NAME".into(),
    };
    format!("{} is not a keyword of a route: {fix}", quoted(word))
}

fn no_path(prefix: Prefix) -> String {
    format!(
        "{prefix} leads nowhere: add \"via ADDRESS dev NAME\", or \"dev NAME\" if it is on-link"
    )
}

fn too_many_paths(prefix: Prefix) -> String {
    format!("{prefix} has more than {MAX_PATHS} paths: leave some out")
}
