//! An interface's `role`, and the keys that only an uplink has.

use sixhop_proto::config::{Inbound, InterfaceConfig, Role, UplinkConfig};

use super::value::{Table, Value};

/// Reads `role`, `metric` and `site_border` from the table of an interface. Call it before `inbound`
/// is read, because it sets the default of that key.
pub fn read_role(table: Table, config: &mut InterfaceConfig) {
    let roles = [
        ("host", (Role::Host, None)),
        ("router", (Role::Router, None)),
        ("uplink", (Role::Router, Some(UplinkConfig::default()))),
    ];
    if let Some((role, uplink)) = table.optional("role", |value| value.choice(&roles)) {
        (config.role, config.uplink) = (Some(role), uplink);
    }
    let Some(uplink) = &mut config.uplink else {
        let misplaced = ["metric", "site_border"].into_iter().filter_map(|key| table.get(key));
        for value in misplaced.filter(|_| table.is_sound("role")) {
            value
                .require(false, "only an uplink has this key: set role = \"uplink\", or remove it");
        }
        return;
    };
    config.inbound = Inbound::Established;
    table.set("metric", &mut uplink.metric, |value| value.integer(1..=u32::MAX));
    uplink.site_border = table.optional("site_border", Value::boolean);
}

/// Returns whether the table of an interface, which may not have been read yet, is an uplink's.
pub fn is_uplink(interface: Value) -> bool {
    interface.peek("role").is_some_and(|role| role.choice(&[("uplink", ())]).is_ok())
}
