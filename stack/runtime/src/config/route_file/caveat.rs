//! The ways in which a route can be valid and yet not do what its line says.

use std::{collections::BTreeMap, fmt};

use sixhop_proto::route::MAX_ROUTES_PER_PREFIX;
use sixhop_text::printable;

/// A reason for a warning. In a single route that is added by command, some are errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Caveat {
    SourceSpecific,
    OtherTable,
    Tunnel,
    Derived,
    OwnGateway,
    TooManyForPrefix,
    /// The keyword has no effect.
    Ignored(&'static str),
    /// The keyword's value is not a number.
    NotANumber(&'static str),
    SmallMtu,
    Expired,
    Expires,
}

impl Caveat {
    /// Returns the error for a command that adds only this route, if that makes no sense.
    pub fn as_error(self) -> Option<String> {
        let fix = match self {
            Self::SourceSpecific | Self::OtherTable | Self::Tunnel => "leave this route out",
            Self::Derived => "change the interface's settings",
            Self::OwnGateway => "give the other node's",
            Self::NotANumber(_) | Self::Expired => "write a positive number",
            _ => return None,
        };
        Some(format!("{}: {fix}", self.cause()))
    }

    fn cause(self) -> String {
        match self {
            Self::SourceSpecific => "sixhop has no routes by source address (\"from\")".into(),
            Self::OtherTable => "sixhop has no tables other than \"main\"".into(),
            Self::Tunnel => "sixhop has no tunnels (\"encap\")".into(),
            Self::Derived => {
                "local, anycast, link-local and multicast routes follow from the interfaces".into()
            }
            Self::OwnGateway => "the gateway is this node's own address".into(),
            Self::TooManyForPrefix => {
                format!("a prefix can have at most {MAX_ROUTES_PER_PREFIX} routes")
            }
            Self::Ignored(keyword) => format!("sixhop does not obey {keyword:?}"),
            Self::NotANumber(keyword) => format!("the value of {keyword:?} is not a number"),
            Self::SmallMtu => "the \"mtu\" is below the minimum of IPv6".into(),
            Self::Expired => "the time in \"expires\" is over".into(),
            Self::Expires => "the route has \"expires\"".into(),
        }
    }
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let effect = match self {
            Self::SourceSpecific | Self::OtherTable | Self::Derived | Self::Expired => {
                "the route is left out"
            }
            Self::Tunnel => "the path is left out, and a route with no other path is unreachable",
            Self::OwnGateway => "nothing will answer there, so give the other node's",
            Self::TooManyForPrefix => "the route is left out, as the others are better",
            Self::Ignored(_) | Self::NotANumber(_) => "the route is used without it",
            Self::SmallMtu => "1280 is used",
            Self::Expires => "it is removed after that time, and nothing renews it",
        };
        write!(f, "{}: {effect}", self.cause())
    }
}

/// The caveats of a file. Each kind is reported once, so that a full table gives a short list.
#[derive(Default)]
pub struct Caveats {
    /// The first line with each caveat, and the number of routes that have it.
    found: BTreeMap<Caveat, (usize, usize)>,
}

impl Caveats {
    pub fn add(&mut self, line: usize, caveat: Caveat) {
        self.found.entry(caveat).or_insert((line, 0)).1 += 1;
    }

    /// Returns the warnings for the file `name`, in the order of their lines.
    pub fn into_warnings(self, name: &str) -> Vec<String> {
        let mut found = Vec::from_iter(self.found);
        found.sort_by_key(|(_, (line, _))| *line);
        let warning = |(caveat, (line, count))| {
            let more = match count {
                1 => String::new(),
                2 => " (also in 1 later route)".into(),
                _ => format!(" (also in {} later routes)", count - 1),
            };
            printable(&format!("{name}:{line}: {caveat}{more}"))
        };
        found.into_iter().map(warning).collect()
    }
}
