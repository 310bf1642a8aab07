//! `[interface.NAME.nd]` and `[interface.NAME.host]`.

use std::time::Duration;

use sixhop_proto::config::{HostConfig, NdConfig};

use super::{
    duration::{HOUR, duration, millis, seconds, shown},
    value::{Result, Section, Value},
};

#[rustfmt::skip]
pub const ND: Section = Section {
    title: "[interface.NAME.nd]",
    keys: &[
        "base_reachable_time", "retrans_timer", "delay_first_probe", "multicast_solicits",
        "unicast_solicits", "queue_length", "dad_transmits", "optimistic_dad", "hop_limit",
        "redirects",
    ],
};
#[rustfmt::skip]
pub const HOST: Section = Section {
    title: "[interface.NAME.host]",
    keys: &[
        "accept_advertisements", "slaac", "temporary_addresses", "temporary_preferred_lifetime",
        "temporary_valid_lifetime", "assume_on_link",
    ],
};

pub fn shared(value: Value) -> Result<NdConfig> {
    let table = value.table(&ND)?;
    let mut nd = NdConfig::default();
    let up_to_an_hour = |least| move |value| duration(value, least..=HOUR);
    table.set("base_reachable_time", &mut nd.base_reachable_time, up_to_an_hour(millis(1)));
    table.set("retrans_timer", &mut nd.retrans_timer, up_to_an_hour(millis(10)));
    table.set("delay_first_probe", &mut nd.delay_first_probe, up_to_an_hour(Duration::ZERO));
    table.set("multicast_solicits", &mut nd.multicast_solicits, |v| v.integer(1..=255));
    table.set("unicast_solicits", &mut nd.unicast_solicits, |v| v.integer(1..=255));
    table.set("queue_length", &mut nd.queue_length, |v| v.integer(1..=1024));
    table.set("dad_transmits", &mut nd.dad_transmits, |v| v.integer(0..=255));
    table.set("optimistic_dad", &mut nd.optimistic_dad, Value::boolean);
    table.set("hop_limit", &mut nd.hop_limit, |v| v.integer(1..=255));
    table.set("redirects", &mut nd.redirects, Value::boolean);
    Ok(nd)
}

pub fn host(value: Value) -> Result<HostConfig> {
    const PREFERRED: &str = "temporary_preferred_lifetime";
    const VALID: &str = "temporary_valid_lifetime";
    let table = value.table(&HOST)?;
    let mut host = HostConfig::default();
    table.set("accept_advertisements", &mut host.accept_advertisements, Value::boolean);
    table.set("slaac", &mut host.slaac, Value::boolean);
    table.set("temporary_addresses", &mut host.temporary_addresses, Value::boolean);
    table.set("assume_on_link", &mut host.assume_on_link, Value::boolean);

    let lifetime = |value| duration(value, seconds(60)..=365 * 24 * HOUR);
    table.set(PREFERRED, &mut host.temporary_preferred_lifetime, lifetime);
    table.set(VALID, &mut host.temporary_valid_lifetime, lifetime);
    let (preferred, valid) = (host.temporary_preferred_lifetime, host.temporary_valid_lifetime);
    let (shown_preferred, shown_valid) = (shown(preferred), shown(valid));
    table.get(PREFERRED).unwrap_or(table.place_of(VALID)).check(
        preferred < valid || !table.is_sound(PREFERRED) || !table.is_sound(VALID),
        format_args!("set {PREFERRED} ({shown_preferred}) below {VALID} ({shown_valid})"),
    )?;
    Ok(host)
}
