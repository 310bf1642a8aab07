//! Each invalid file is rejected with the faulty line and a suggested fix.

use super::{KEY, read_beside};

const ROUTER: &str = "role = 'router'\n[interface.lan]\ndriver = 'tap'\n";

/// Each case is appended to `start`. Its last line is the faulty one.
pub(super) fn assert_refused(start: &str, cases: &[(&str, &str)]) {
    for (wrong, fix) in cases {
        let text = format!("{start}{wrong}");
        let error = read_beside(&text, &[]).map(|_| wrong).unwrap_err();
        let place = format!("node.toml:{}: ", text.lines().count());
        assert!(error.starts_with(&place) && error.contains(fix), "{wrong}\n{error}");
    }
}

#[test]
fn kernel_interface_and_mirror_cannot_both_be_given() {
    assert_refused(ROUTER, &[("kernel_interface = 'k0'\nmirror = 'k0'", "give only one")]);
}

#[test]
fn interfaces_share_a_device_only_with_different_vlans_and_the_same_device_keys() {
    assert_refused(
        &format!("{ROUTER}vlan = 7\noffloads = true\n[interface.b]\ndevice = 'lan'\n"),
        &[
            ("driver = 'tap'\nvlan = 7", "VLAN 7 of lan is also given on line 4"),
            ("driver = 'tap'\nvlan = 0", "a number from 1 to 4094"),
            ("driver = 'tap'\nvlan = 4095", "a number from 1 to 4094"),
            ("driver = 'xdp'", "line 3 gives it another value"),
            ("driver = 'tap'\noffloads = false", "line 5 gives it another value"),
            ("driver = 'tap'\nkernel_interface = 'lan'", "lan is also given on line 2"),
        ],
    );
}

#[test]
fn faults_of_form() {
    assert_refused(
        ROUTER,
        &[
            (
                "adresses = []",
                "adresses: unknown key in [interface.NAME]: did you mean \"addresses\"?",
            ),
            ("MTU = 1500", "did you mean \"mtu\"?"),
            ("link-local = 'fe80::1'", "did you mean \"link_local\"?"),
            ("route_files = []", "belongs in the top level"),
            ("colour = 'red'", "the nearest is"),
            ("[interface.lan.advertize]", "did you mean \"advertise\"?"),
            ("[[route]]\nprefx = '::/0'", "did you mean \"prefix\"?"),
            ("mtu = '1500'", "from 1280 to 65535, without quotes"),
            ("link_local = fe80::1", "in double quotes"),
            ("device = “eth0”", "straight quotes"),
            ("nd.redirects = True", "lower case"),
            ("nd.redirects = 'yes'", "true or false"),
            ("driver = 'tap'", "each key and each table once"),
            ("address_mode = 'random'", "write \"eui64\" or \"stable-privacy\""),
            ("nd = 3", "a [table] of keys"),
            ("nd.retrans_timer = 'soon'", "a duration such as"),
            ("nd.retrans_timer = -1", "a duration such as"),
            ("nd.retrans_timer = nan", "a duration such as"),
            ("device = \"caf\u{fffd}\"", "save the file as UTF-8"),
        ],
    );
}

#[test]
fn faults_of_the_node() {
    assert_refused(
        "",
        &[
            ("role = 'router'", "there is no interface: add"),
            ("interface = 'lan'", "such as [interface.lan]"),
            ("[interface]\ndriver = 'tap'", "needs a name"),
            ("[interface.'my lan']", "letters, digits"),
            ("[interface.lan]", "add driver = "),
            ("[interface.lan]\ndriver = 'tap'\nsocket = 's'", "only for driver = \"memif\""),
            ("[interface.lan]\ndriver = 'memif'\nsocket = ''", "the path of a socket"),
            ("[interface.lan]\ndriver = 'memif'\nsocket = 's'\nqueues = 2", "the client chooses"),
            ("[interface.lan]\ndriver = 'memif'\nsocket = 's'\ndevice = 'a'", "has no device"),
            (
                "[interface]\na = {driver = 'memif', socket = 's'}\nb = {driver = 'memif', socket = './s'}",
                "another interface has the id 0",
            ),
            ("cores = [1,\n1]", "also given on line 1"),
            ("cores = [-1]", "from 0 to 1023"),
            ("[interface.lan]\ndriver = 'tap'\nrole = 'router'", "at the top of the file"),
            ("[interface.lan]\ndriver = 'tap'\n[interface.lan.advertise]", "only a router"),
            ("interface.lan.driver = 'tap'\nroute_files = ['none']", "none: there is no such file"),
            ("interface.lan.driver = 'tap'\nservices = { echo = 7, discard = 7 }", "also given"),
            ("interface.lan.driver = 'tap'\nlimits.neighbors = 3", "from 4 to 4194304"),
            ("interface.sixteen-letters-.driver = 'tap'", "1 to 15 bytes"),
        ],
    );
}

#[test]
fn faults_of_an_interface() {
    let wan = "addresses = ['fd00::1/64']\n[interface.wan]\ndriver = 'tap'\n";
    assert_refused(
        &format!("{ROUTER}{wan}"),
        &[
            ("device = 'lan'", "also given on line 2"),
            ("device = 'a/b'", "Linux takes no device"),
            ("mtu = 1279", "from 1280 to 65535"),
            ("mac = '01:00:00:00:00:01'", "first byte is even"),
            ("addresses = ['fd00::1/48']", "also given on line 4"),
            ("addresses = ['fd00::2']", "write fd00::2/64"),
            ("addresses = ['ff02::1/64']", "multicast"),
            ("addresses = ['::/64']", "unspecified"),
            ("addresses = ['fe80::1/64']", "write link_local = \"fe80::1\""),
            ("link_local = 'fd00::2'", "not in fe80::/64"),
            ("addresses = ['fd00::2/64']\nanycast = ['fd00::2']", "also given"),
            ("proxy = ['ff02::/16']", "multicast"),
            ("peers = ['02:00:00:00:00:01']", "set link_type"),
            ("nd.retrans_timer = '9ms'", "from 10ms to 1h"),
            ("nd.base_reachable_time = 'forever'", "from 1ms to 1h"),
            ("[interface.wan.host]", "set role = \"host\""),
            ("role = 'host'\nhost.temporary_valid_lifetime = '1d'", "(1d) below"),
        ],
    );
}

#[test]
fn faults_of_advertisements() {
    let prefix = |keys: &str| format!("[[interface.lan.advertise.prefix]]\n{keys}");
    let too_many = format!("dns = [{}]", "'fd00::1',".repeat(257));
    assert_refused(
        &format!("{ROUTER}mtu = 1500\n[interface.lan.advertise]\n"),
        &[
            ("max_interval = 3", "from 4s to 65535s"),
            ("max_interval = 10\nmin_interval = 8", "3s to 7500ms"),
            ("min_interval = 2", "3s to 450s"),
            ("router_lifetime = 599", "0, or max_interval (600s) to 65535s"),
            ("router_lifetime = 'forever'", "to 65535s"),
            ("reachable_time = '61m'", "from 0s to 1h"),
            ("mtu = 1501", "0, or 1280 to the link's MTU (1500)"),
            ("dns = ['192.0.2.1']", "an IPv6 address"),
            (&too_many, "at most 256"),
            ("search = ['a..b']", "a domain name"),
            ("dns_lifetime = '1500ms'", "whole seconds"),
            ("nat64 = [{ prefix = 'fd64::/80' }]", "56, 64 or 96"),
            ("nat64 = [{ prefix = 'fd64::/96', lifetime = '1d' }]", "0s to 65528s"),
            ("route = [{ prefix = '::/0' }, { prefix = '::/0' }]", "also given"),
            (&prefix(""), "add prefix = "),
            (&prefix("prefix = 'fe80::/64'"), "link-local"),
            (&prefix("prefix = 'fd00::'"), "has no length"),
            (&prefix("prefix = 'fd00::1/64'"), "write fd00::/64"),
            (&prefix("prefix = 'fd00::/64'\npreferred_lifetime = '31d'"), "0s to valid_lifetime"),
        ],
    );
}

#[test]
fn faults_of_routes_and_neighbors() {
    let neighbor =
        "[[neighbor]]\ninterface = 'lan'\nmac = '02:00:00:00:00:01'\naddress = 'fe80::2'\n";
    assert_refused(
        &format!("{ROUTER}link_local = 'fe80::1'\n[[route]]\nprefix = '::/0'\n"),
        &[
            ("interface = 'lna'", "did you mean \"lan\"?"),
            ("via = 'fe80::1'", "own address"),
            ("via = ['fe80::2', '::']", "unicast"),
            ("via = []", "add a gateway"),
            ("type = 'blackhole'\nvia = 'fe80::2'", "remove the key"),
            ("via = 'fe80::2'\n[[route]]\nprefix = 'default'", "a list in via"),
            (&format!("via = 'fe80::2'\n{}", neighbor.repeat(2)), "also given on line 11"),
        ],
    );
}

#[test]
fn faults_in_other_files_name_them_and_keep_secrets() {
    let text = format!("route_files = ['routes']\n{ROUTER}authentication.key_file = 'keys'");
    let error = |routes: &str, keys: &str| {
        read_beside(&text, &[("routes", routes), ("keys", keys)]).unwrap_err()
    };
    assert!(error("\n::/0 dev wan", &format!("256 {KEY}")).starts_with("routes:2: "));
    assert!(error("", "# none").contains("keys holds no key"));
    for (keys, fix) in [
        (format!("\n{KEY}"), "write SPI KEY"),
        (format!("\n{KEY} 256"), "the SPI is not valid"),
        (format!("\n255 {KEY}"), "from 256"),
        (format!("\n256 {KEY}0"), "64 hex digits"),
        (format!("256 {KEY}\n0x100 {KEY}"), "an earlier key"),
    ] {
        let error = error("", &keys);
        assert!(error.starts_with("keys:2: ") && error.contains(fix), "{error}");
        assert!(!error.contains(&KEY[..8]), "{error}");
    }
    let short = read_beside(&format!("secret_file = 's'\n{ROUTER}"), &[("s", "hunter2")]);
    assert!(short.is_err_and(|error| error.contains("16 bytes") && !error.contains("hunter2")));
}

#[test]
fn faults_of_gateways_and_names() {
    assert_refused(
        "services.echo = 7\ninterface.lan.driver = 'tap'\ninterface.wan.driver = 'tap'\n",
        &[
            ("[[forward]]", "add listen = PORT"),
            ("forward = { listen = 80 }", "add to = "),
            ("forward = { listen = 7, to = '[::1]:7' }", "7 is also given on line 1"),
            ("forward = [{ listen = 8, to = '[::1]:1' }, { listen = 8 }]", "choose another port"),
            ("forward = { listen = 80, to = 'localhost:80' }", "an address and a port"),
            ("forward = { listen = 80, to = 80 }", "an address and a port"),
            ("socks5.listen = '[::]:1080'", "add allow_remote = true"),
            ("socks5.listen = '[::1]:0'", "an address and a port"),
            ("socks5.connections = 0", "from 1 to 8192"),
            ("dns.servers = '192.0.2.53'", "an IPv6 address"),
            ("dns.servers = 'fe80::53'", "fe80::53%NAME"),
            ("dns.servers = 'fe80::53%lam'", "lan"),
            ("dns.search = 'a..b'", "a domain name"),
        ],
    );
}
