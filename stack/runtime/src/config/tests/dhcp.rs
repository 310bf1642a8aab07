//! The `dhcp` table.

use sixhop_proto::config::{AddressPolicy, DhcpConfig};

use super::{read_beside, refusals::assert_refused};

const HOST: &str = "[interface.wan]\ndriver = 'tap'\n";

fn client(table: &str) -> Option<DhcpConfig> {
    read_beside(&format!("{HOST}{table}"), &[]).unwrap().stack.interfaces.remove(0).dhcp
}

#[test]
fn an_empty_table_starts_a_client() {
    assert_eq!([client(""), client("dhcp = {}")], [None, Some(DhcpConfig::default())]);
}

#[test]
fn address_may_be_a_boolean() {
    let policy = |value| client(&format!("dhcp.address = {value}")).unwrap().address;
    assert_eq!([true, false].map(policy), [AddressPolicy::Always, AddressPolicy::Never]);
}

#[test]
fn an_invalid_dhcp_setting_is_refused() {
    assert_refused(
        HOST,
        &[
            ("dhcp.prefix_length = 65", "16 to 64"),
            ("dhcp.duid = '00:03'", "is not a DUID"),
            ("dhcp.iaid = -1", "0 to 4294967295"),
            ("dhcp.address = 'yes'", "always"),
            ("dhcp.prefix_len = 56", "prefix_length"),
        ],
    );
    assert_refused(&format!("role = 'router'\n{HOST}"), &[("dhcp = {}", "role = \"uplink\"")]);
}
