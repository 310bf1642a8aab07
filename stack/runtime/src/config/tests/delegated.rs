//! The key `delegated`.

use sixhop_proto::config::Delegated;

use crate::config::Config;

/// Reads a router whose interface `lan` has `keys`, followed by uplinks of several kinds.
fn read(keys: &str) -> Result<Config, String> {
    let text = format!(
        "role = 'router'\n[interface.lan]\ndriver = 'tap'\n{keys}\n[interface]\n\
         wan = {{ driver = 'tap', role = 'uplink', dhcp.prefix_length = 56 }}\n\
         lte = {{ driver = 'tap', role = 'uplink', dhcp.prefix_length = 60 }}\n\
         plain = {{ driver = 'tap', role = 'uplink' }}\n\
         modest = {{ driver = 'tap', role = 'uplink', dhcp = {{}} }}\n\
         host = {{ driver = 'tap', role = 'host', dhcp.prefix_length = 56 }}\n\
         guests = {{ driver = 'tap', delegated = {{ from = 'wan', subnet = 2 }} }}\n"
    );
    Config::from_toml(&text).map_err(|error| error.to_string())
}

#[test]
fn a_table_or_a_list_of_tables_is_accepted() {
    let entry = |from: &str, subnet| Delegated { from: from.into(), subnet };
    let of = |keys| read(keys).unwrap().stack.interfaces.remove(0).delegated;
    assert_eq!(of("delegated = { from = 'wan', subnet = 0x1f }"), [entry("wan", 31)]);
    let list = of("delegated = [{ from = 'wan' }, { from = 'lte', subnet = 2 }]");
    assert_eq!(list, [entry("wan", 0), entry("lte", 2)]);
}

#[test]
fn each_mistake_is_refused_with_its_fix() {
    for (keys, words) in [
        ("delegated = 'wan'", "write a table such as { from"),
        ("delegated = { subnet = 1 }", "from is missing"),
        ("delegated = { from = 'wam' }", "did you mean \"wan\""),
        ("delegated = { from = 'eth0' }", "write \"wan\" or \"lte\""),
        ("delegated = { from = 'plain' }", "plain has no DHCPv6 client: write dhcp = { prefix"),
        ("delegated = { from = 'modest' }", "modest asks for no prefix"),
        ("delegated = { from = 'host' }", "host is not an uplink"),
        ("delegated = { from = 'wan', subnet = -1 }", "a number from 0 to 4294967295"),
        ("delegated = { from = 'wan', subnet = 2 }", "lan has subnet 2 of wan too"),
        ("role = 'host'\ndelegated = { from = 'wan' }", "only a router's interface"),
        ("role = 'uplink'\ndelegated = { from = 'wan' }", "lan is an uplink"),
    ] {
        let error = read(keys).map(drop).unwrap_err();
        assert!(error.contains(words), "{keys}: {error}");
    }
}

#[test]
fn a_subnet_beyond_the_requested_prefix_gets_a_warning() {
    let warnings = |subnet| {
        let config = read(&format!("delegated = {{ from = 'lte', subnet = {subnet} }}")).unwrap();
        config.warnings().filter(|it| it.contains("exists only in a /59")).count()
    };
    assert_eq!([warnings(15), warnings(16)], [0, 1]);
}

#[test]
fn a_subnet_without_advertisements_and_the_reverse_get_a_warning() {
    let warnings = |keys| {
        let config = read(keys).unwrap();
        Vec::from_iter(config.warnings().filter(|it| it.contains("lan")).map(str::to_owned))
            .concat()
    };
    assert!(warnings("delegated.from = 'wan'").contains("add advertise = {} to lan"));
    assert!(warnings("advertise = {}").contains("add delegated = { from = \"wan\""));
    for keys in [
        "delegated.from = 'wan'\nadvertise = {}",
        "addresses = 'fd00::1/64'\nadvertise = {}",
        "delegated = []",
        "advertise.managed = true",
        "advertise.prefix = []",
    ] {
        assert_eq!(warnings(keys), "");
    }
}

#[test]
fn a_mistake_in_the_uplink_is_reported_only_there() {
    for keys in [
        "role = 'wan', dhcp.prefix_length = 56",
        "role = 'uplink', dhcp = true",
        "role = 'uplink', dhcp.prefix-length = 56",
    ] {
        let text = format!(
            "role = 'router'\ninterface.wan = {{ driver = 'tap', {keys} }}\n\
             interface.lan = {{ driver = 'tap', delegated.from = 'wan', advertise = {{}} }}"
        );
        let error = Config::from_toml(&text).map(drop).unwrap_err().to_string();
        assert!(error.contains(":2: ") && !error.contains(":3: "), "{error}");
    }
}

#[test]
fn the_keys_dns_and_search_turn_inheritance_off() {
    for (keys, inherits) in
        [("", (true, true)), ("dns = []", (false, false)), ("search = []", (true, false))]
    {
        let config = read(&format!("advertise = {{ {keys} }}")).unwrap();
        let advertise = config.stack.interfaces[0].advertise.as_ref().unwrap();
        assert_eq!((advertise.inherits_dns, advertise.inherits_search), inherits);
    }
}
