//! radvd's keywords: the block in which each is valid, and the kind of value that it takes.

/// The kind of value that follows a keyword.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Nothing,
    /// `on` or `off`.
    Switch,
    Number,
    /// A number that may have a fraction.
    Seconds,
    /// A number, or `infinity`.
    Lifetime,
    /// `low`, `medium` or `high`.
    Preference,
    Name,
    /// `ADDRESS/LENGTH`.
    Prefix,
    /// `ADDRESS`. A prefix length is allowed and ignored.
    Address,
    Addresses,
    Names,
    /// `{ ADDRESS; ... }`.
    List,
}

/// One keyword of the grammar.
#[derive(Debug)]
pub struct Keyword {
    pub name: &'static str,
    pub form: Form,
    /// The keywords of the block that it opens, if it opens one.
    pub inside: &'static [Keyword],
}

const fn key(name: &'static str, form: Form) -> Keyword {
    Keyword { name, form, inside: &[] }
}

const fn block(name: &'static str, form: Form, inside: &'static [Keyword]) -> Keyword {
    Keyword { name, form, inside }
}

use Form::{
    Address, Addresses, Lifetime, List, Name, Names, Nothing, Number, Preference, Prefix, Seconds,
    Switch,
};

pub const FILE: &[Keyword] = &[block("interface", Name, INTERFACE)];

pub const INTERFACE: &[Keyword] = &[
    key("AdvSendAdvert", Switch),
    key("IgnoreIfMissing", Switch),
    key("UnicastOnly", Switch),
    key("UnrestrictedUnicast", Switch),
    key("AdvRASolicitedUnicast", Switch),
    key("MaxRtrAdvInterval", Seconds),
    key("MinRtrAdvInterval", Seconds),
    key("MinDelayBetweenRAs", Seconds),
    key("AdvManagedFlag", Switch),
    key("AdvOtherConfigFlag", Switch),
    key("AdvLinkMTU", Number),
    key("AdvRAMTU", Number),
    key("AdvReachableTime", Number),
    key("AdvRetransTimer", Number),
    key("AdvCurHopLimit", Number),
    key("AdvDefaultLifetime", Number),
    key("AdvDefaultPreference", Preference),
    key("AdvSourceLLAddress", Switch),
    key("RemoveAdvOnExit", Switch),
    key("AdvCaptivePortalAPI", Name),
    key("AdvHomeAgentFlag", Switch),
    key("AdvHomeAgentInfo", Switch),
    key("HomeAgentLifetime", Number),
    key("HomeAgentPreference", Number),
    key("AdvMobRtrSupportFlag", Switch),
    key("AdvIntervalOpt", Switch),
    key("clients", List),
    key("AdvRASrcAddress", List),
    block("prefix", Prefix, PREFIX),
    block("route", Prefix, ROUTE),
    block("RDNSS", Addresses, RDNSS),
    block("DNSSL", Names, DNSSL),
    block("nat64prefix", Prefix, &[key("AdvValidLifetime", Lifetime)]),
    block("lowpanco", Nothing, LOWPANCO),
    block("abro", Address, ABRO),
];

const PREFIX: &[Keyword] = &[
    key("AdvOnLink", Switch),
    key("AdvAutonomous", Switch),
    key("AdvRouterAddr", Switch),
    key("AdvValidLifetime", Lifetime),
    key("AdvPreferredLifetime", Lifetime),
    key("DeprecatePrefix", Switch),
    key("DecrementLifetimes", Switch),
    key("Base6Interface", Name),
    key("Base6to4Interface", Name),
];

const ROUTE: &[Keyword] = &[
    key("AdvRouteLifetime", Lifetime),
    key("AdvRoutePreference", Preference),
    key("RemoveRoute", Switch),
];

const RDNSS: &[Keyword] = &[
    key("AdvRDNSSLifetime", Lifetime),
    key("FlushRDNSS", Switch),
    // radvd itself ignores these two.
    key("AdvRDNSSPreference", Number),
    key("AdvRDNSSOpen", Switch),
];

const DNSSL: &[Keyword] = &[key("AdvDNSSLLifetime", Lifetime), key("FlushDNSSL", Switch)];

const LOWPANCO: &[Keyword] = &[
    key("AdvContextLength", Number),
    key("AdvContextCompressionFlag", Switch),
    key("AdvContextID", Number),
    key("AdvLifeTime", Number),
];

const ABRO: &[Keyword] =
    &[key("AdvVersionLow", Number), key("AdvVersionHigh", Number), key("AdvValidLifeTime", Number)];

pub fn find(keywords: &'static [Keyword], word: &str) -> Option<&'static Keyword> {
    keywords.iter().find(|keyword| keyword.name.eq_ignore_ascii_case(word))
}

/// Returns the name of the block in which `word` is a keyword.
pub fn home_of(word: &str) -> Option<&'static str> {
    FILE.iter().chain(INTERFACE).find(|it| find(it.inside, word).is_some()).map(|it| it.name)
}
