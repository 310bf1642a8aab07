//! `[interface.NAME.advertise]`, with the ranges of RFC 4861 §6.2.1 as extended by RFC 8319 §4.

use std::time::Duration;

use sixhop_proto::{
    config::{
        AdvertiseConfig, AdvertisedPrefix, AdvertisedRoute, MAX_LIST, Nat64Prefix, Preference,
    },
    time::Lifetime,
    wire::Prefix,
};

use super::{
    duration::{HOUR, duration, lifetime, millis, seconds, shown},
    interface::MIN_MTU,
    once::Once,
    route_file::check_destination,
    value::{Result, Section, Table, Value},
};
use crate::base::is_host_name;

#[rustfmt::skip]
pub const ADVERTISE: Section = Section {
    title: "[interface.NAME.advertise]",
    keys: &[
        "max_interval", "min_interval", "router_lifetime", "preference", "managed", "other_config",
        "mtu", "reachable_time", "retrans_timer", "hop_limit", "link_layer_address",
        "unicast_answers", "unicast_only", "dns", "search", "dns_lifetime", "search_lifetime",
        "prefix", "route", "nat64", "dhcp_server",
    ],
};
#[rustfmt::skip]
pub const PREFIX: Section = Section {
    title: "[[interface.NAME.advertise.prefix]]",
    keys: &[
        "prefix", "valid_lifetime", "preferred_lifetime", "on_link", "autonomous", "decrement",
        "deprecate_on_stop",
    ],
};
pub const ROUTE: Section = Section {
    title: "[[interface.NAME.advertise.route]]",
    keys: &["prefix", "preference", "lifetime"],
};
pub const NAT64: Section =
    Section { title: "[[interface.NAME.advertise.nat64]]", keys: &["prefix", "lifetime"] };

/// The longest interval, and the longest router lifetime.
const LONGEST: Duration = seconds(65_535);
/// The PREF64 lifetime has 13 bits, in units of 8 s (RFC 8781 §4).
const LONGEST_NAT64: Lifetime = Lifetime(65_528);

/// `link_mtu` is the interface's `mtu`, if the file sets it. `has_uplink` is about the whole node.
pub fn read(value: Value, link_mtu: Option<u16>, has_uplink: bool) -> Result<AdvertiseConfig> {
    let table = value.table(&ADVERTISE)?;
    let mut config = timing(table);
    table.set("preference", &mut config.preference, preference);
    table.set("managed", &mut config.managed, Value::boolean);
    // RFC 7084 L-8 and L-9. With the M flag, the link has a server of its own.
    config.dhcp_server = has_uplink && !config.managed;
    table.set("dhcp_server", &mut config.dhcp_server, Value::boolean);
    config.other_config = config.dhcp_server;
    table.set("other_config", &mut config.other_config, Value::boolean);
    table.set("hop_limit", &mut config.hop_limit, |value| value.integer(0..=255));
    table.set("link_layer_address", &mut config.link_layer_address, Value::boolean);
    table.set("unicast_answers", &mut config.unicast_answers, Value::boolean);
    table.set("unicast_only", &mut config.unicast_only, Value::boolean);
    config.mtu = table.optional("mtu", |value| {
        let most = link_mtu.unwrap_or(u16::MAX);
        let mtu = value.integer(0..=0).or_else(|_| value.integer(MIN_MTU..=most));
        mtu.map_err(|_| value.expected(format!("0, or {MIN_MTU} to the link's MTU ({most})")))
    });

    config.dns = table.list("dns", MAX_LIST, Once::default().each(Value::unicast_address));
    let names = table.list("search", MAX_LIST, Once::default().each(domain_name));
    config.search = names.into_iter().map(String::from).collect();
    config.inherits_dns = table.get("dns").is_none();
    config.inherits_search = config.inherits_dns && table.get("search").is_none();
    table.set("dns_lifetime", &mut config.dns_lifetime, lifetime);
    config.search_lifetime = table.optional("search_lifetime", lifetime);

    let three_intervals = Lifetime((3 * config.max_interval).as_secs() as u32);
    let mut given = Once::default();
    let prefixes = table.list("prefix", MAX_LIST, |value| prefix(value, &mut given));
    config.prefix = table.get("prefix").map(|_| prefixes);
    let mut given = Once::default();
    config.route = table.list("route", MAX_LIST, |v| route(v, three_intervals, &mut given));
    let mut given = Once::default();
    config.nat64 = table.list("nat64", MAX_LIST, |v| nat64(v, three_intervals, &mut given));
    Ok(config)
}

/// Reads the timers, and the defaults that depend on `max_interval`.
fn timing(table: Table) -> AdvertiseConfig {
    let max = table.optional("max_interval", |value| duration(value, seconds(4)..=LONGEST));
    let max = max.unwrap_or(AdvertiseConfig::DEFAULT_MAX_INTERVAL);
    let (mut config, is_max_known) = (AdvertiseConfig::new(max), table.is_sound("max_interval"));
    table.set("min_interval", &mut config.min_interval, |value| {
        let most = if is_max_known { max } else { LONGEST } * 3 / 4;
        let min = duration(value, Duration::ZERO..=Duration::MAX)?;
        let wanted = format!("3s to {}, three quarters of max_interval", shown(most));
        (seconds(3)..=most).contains(&min).then_some(min).ok_or_else(|| value.expected(wanted))
    });
    table.set("router_lifetime", &mut config.router_lifetime, |value| {
        let max = if is_max_known { max } else { seconds(4) };
        let fits = |time: Duration| time.is_zero() || (max..=LONGEST).contains(&time);
        let wanted = format!("0, or max_interval ({}) to {}", shown(max), shown(LONGEST));
        let lifetime = Some(lifetime(value)?).filter(|time| time.duration().is_some_and(fits));
        lifetime.ok_or_else(|| value.expected(wanted))
    });
    let up_to = |most| move |value| duration(value, Duration::ZERO..=most);
    table.set("reachable_time", &mut config.reachable_time, up_to(HOUR));
    table.set("retrans_timer", &mut config.retrans_timer, up_to(millis(u32::MAX.into())));
    config
}

fn preference(value: Value) -> Result<Preference> {
    use Preference::{High, Low, Medium};
    value.choice(&[("low", Low), ("medium", Medium), ("high", High)])
}

pub fn domain_name(value: Value<'_>) -> Result<&str> {
    let name = value.text()?.trim();
    let name = name.strip_suffix('.').unwrap_or(name);
    let wanted = "a domain name of at most 253 characters, in labels of 1 to 63 ASCII letters, \
                  digits, \"-\" or \"_\"";
    is_host_name(name).then_some(name).ok_or_else(|| value.expected(wanted))
}

/// Reads the `prefix` key of one table in a list.
fn prefix_of<'a>(table: Table<'a>, given: &mut Once<'a, Prefix>) -> Result<Prefix> {
    table.read_required("prefix", "\"ADDRESS/LENGTH\"", |value| {
        let prefix = value.parsed()?;
        check_destination(prefix).map_err(|problem| value.error(problem))?;
        let has_length = value.text()?.contains('/') || prefix == Prefix::DEFAULT;
        value.check(has_length, format_args!("{} has no length: add one", prefix.address()))?;
        given.claim(value, prefix)
    })
}

fn prefix<'a>(value: Value<'a>, given: &mut Once<'a, Prefix>) -> Result<AdvertisedPrefix> {
    let table = value.table(&PREFIX)?;
    let given = prefix_of(table, given);
    let mut prefix = AdvertisedPrefix::new(given.clone().unwrap_or(Prefix::DEFAULT));
    table.set("valid_lifetime", &mut prefix.valid_lifetime, lifetime);
    let valid =
        if table.is_sound("valid_lifetime") { prefix.valid_lifetime } else { Lifetime::FOREVER };
    prefix.preferred_lifetime = prefix.preferred_lifetime.min(valid);
    table.set("preferred_lifetime", &mut prefix.preferred_lifetime, |value| {
        let preferred = Some(lifetime(value)?).filter(|&preferred| preferred <= valid);
        preferred.ok_or_else(|| value.expected(format!("0s to valid_lifetime ({valid})")))
    });
    table.set("on_link", &mut prefix.on_link, Value::boolean);
    table.set("autonomous", &mut prefix.autonomous, Value::boolean);
    table.set("decrement", &mut prefix.decrement, Value::boolean);
    table.set("deprecate_on_stop", &mut prefix.deprecate_on_stop, Value::boolean);
    if given?.length() != 64 && prefix.autonomous {
        let fix = "write a /64, or set autonomous = false";
        table.place_of("prefix").warn(no_slaac_in(prefix.prefix, fix));
    }
    Ok(prefix)
}

/// Returns the warning for an advertised `prefix` that is not a /64 (RFC 4862 §5.5.3).
pub fn no_slaac_in(prefix: Prefix, fix: &str) -> String {
    format!("{prefix} is advertised, but hosts make addresses (SLAAC) only in a /64: {fix}")
}

fn route<'a>(
    value: Value<'a>,
    default_lifetime: Lifetime,
    given: &mut Once<'a, Prefix>,
) -> Result<AdvertisedRoute> {
    let table = value.table(&ROUTE)?;
    Ok(AdvertisedRoute {
        preference: table.optional("preference", preference).unwrap_or_default(),
        lifetime: table.optional("lifetime", lifetime).unwrap_or(default_lifetime),
        prefix: prefix_of(table, given)?,
    })
}

fn nat64<'a>(
    value: Value<'a>,
    default_lifetime: Lifetime,
    given: &mut Once<'a, Prefix>,
) -> Result<Nat64Prefix> {
    let table = value.table(&NAT64)?;
    let prefix = prefix_of(table, given)?;
    if ![32, 40, 48, 56, 64, 96].contains(&prefix.length()) {
        return Err(table.place_of("prefix").expected("one of length 32, 40, 48, 56, 64 or 96"));
    }
    let lifetime = table.optional("lifetime", lifetime);
    let lifetime = lifetime.unwrap_or(default_lifetime.min(LONGEST_NAT64));
    if lifetime > LONGEST_NAT64 {
        return Err(table.place_of("lifetime").expected(format!("0s to {LONGEST_NAT64}")));
    }
    Ok(Nat64Prefix { prefix, lifetime })
}
