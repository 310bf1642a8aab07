//! The keys of an uplink.

use sixhop_proto::config::{Inbound, InterfaceConfig, Role, UplinkConfig};

use super::{read_beside, refusals::assert_refused};
use crate::base::Identity;

const UPLINK: &str = "role = 'router'\n[interface.wan]\ndriver = 'tap'\nrole = 'Uplink'\n";

fn uplink(keys: &str) -> InterfaceConfig {
    read_beside(&format!("{UPLINK}{keys}"), &[]).unwrap().stack.interfaces.remove(0)
}

#[test]
fn an_uplink_admits_only_answers_by_default() {
    let wan = uplink("");
    assert_eq!((wan.role, wan.uplink), (Some(Role::Router), Some(UplinkConfig::default())));
    assert_eq!(wan.inbound, Inbound::Established);
    assert_eq!(uplink("inbound = 'all'").inbound, Inbound::All);
}

#[test]
fn an_uplinks_keys_reach_their_settings() {
    let wan = uplink("metric = 7\nsite_border = false\nhost = { slaac = false }");
    assert_eq!(wan.uplink, Some(UplinkConfig { metric: 7, site_border: Some(false) }));
    assert!(!wan.host.slaac);
}

#[test]
fn settings_that_contradict_the_role_are_refused() {
    assert_refused(
        UPLINK,
        &[
            ("[interface.wan.advertise]", "an uplink does not advertise"),
            ("host = { assume_on_link = true }", "add a default route"),
            ("metric = 0", "1 to 4294967295"),
            ("[interface.lan]\ndriver = 'tap'\nmetric = 5", "only an uplink has this key"),
        ],
    );
    assert_refused("[interface.wan]\ndriver = 'tap'\n", &[("role = 'uplink'", "top of the file")]);
}

#[test]
fn the_dhcp_server_is_on_by_default_only_beside_an_uplink() {
    let server_and_flag = |wan_role, keys| {
        let lan = format!("[interface.lan]\ndriver = 'tap'\nadvertise = {{ {keys} }}");
        let text =
            format!("role = 'router'\n{lan}\n[interface.wan]\ndriver = 'tap'\nrole = '{wan_role}'");
        let advertise =
            read_beside(&text, &[]).unwrap().stack.interfaces.remove(0).advertise.unwrap();
        (advertise.dhcp_server, advertise.other_config)
    };
    assert_eq!(server_and_flag("UPLINK", ""), (true, true));
    assert_eq!(server_and_flag("uplink", "dhcp_server = false"), (false, false));
    assert_eq!(server_and_flag("uplink", "other_config = false"), (true, false));
    assert_eq!(server_and_flag("uplink", "managed = true"), (false, false));
    assert_eq!(server_and_flag("router", "dns = 'fd00::53'"), (false, false));
    assert_eq!(server_and_flag("router", "other_config = true"), (false, true));
    assert_eq!(server_and_flag("router", "dhcp_server = true"), (true, true));
}

#[test]
fn ula_subnet_adds_an_address_in_the_machines_own_prefix() {
    let lan = "[interface.lan]\ndriver = 'tap'\naddresses = '2001:db8::1/64'\nula_subnet = 7\n";
    let result = read_beside(lan, &[]);
    let Some(address) = Identity::of_this_machine().unique_local_address(7) else {
        return assert!(result.unwrap_err().contains("no /etc/machine-id"));
    };
    let addresses = &result.unwrap().stack.interfaces[0].addresses;
    assert_eq!(addresses[1].to_string(), format!("{address}/64"));
    assert_refused(
        lan,
        &[("[interface.other]\ndriver = 'tap'\nula_subnet = 7", &address.to_string())],
    );
}
