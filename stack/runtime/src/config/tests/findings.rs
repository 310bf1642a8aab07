//! One pass reports every error of a file, and warns about settings that are probably mistakes.

use super::*;

const ROUTER: &str = "role = 'router'\n[interface.lan]\ndriver = 'tap'\n";

/// Checks that `text` has one error on each line that ends with `# !`, and no others.
fn assert_marked_lines_are_reported(text: &str) {
    let error = Config::from_toml(text).unwrap_err();
    let marked = (1..).zip(text.lines()).filter(|(_, line)| line.ends_with("# !"));
    let errors: Vec<_> = error.errors().collect();
    let mut lines: Vec<_> = errors.iter().flat_map(InputError::line).collect();
    lines.sort_unstable();
    assert_eq!(lines, Vec::from_iter(marked.map(|(number, _)| number)), "{errors:#?}");
}

fn warnings(text: &str) -> Vec<String> {
    read_beside(text, &[("routes", "default via fd00:1::1 dev lan"), ("far", "fd09::/32 dev lan")])
        .unwrap()
        .warnings
}

#[test]
fn every_error_is_reported() {
    assert_marked_lines_are_reported(
        "role = 'router'
        pol = 'busy' # !
        cores = [-1] # !
        [[route]]
        prefix = 'nowhere' # !
        via = 'fe80::1%wna' # !
        metric = -1 # !
        [interface.lan]
        driver = 'tpa' # !
        mtu = 100 # !
        mac = 'x' # !
        addresses = [
            'fd00::1/129', # !
            'fd00::1/64',
            'ff02::1/64', # !
        ]
        nd.hop_limit = 0 # !
        nd.redirects = 'no' # !
        [[interface.lan.advertise.prefix]]
        prefix = 'x' # !
        on_link = 3 # !
        [interface.wan] # !
        colour = 'red' # !
        [[neighbor]]
        interface = 'dmz' # !
        address = '::' # !
        mac = '' # !
        [[forward]]
        listen = 0 # !
        to = 'there' # !
        [limits]
        neighbors = 1 # !
        connections = 0 # !",
    );
}

#[test]
fn an_error_causes_no_further_ones() {
    let route = |keys: &str| format!("{ROUTER}[interface.wan]\ndriver = 'tap'\n[[route]]\n{keys}");
    for text in [
        "role = 'ruoter' # !\n[interface.a]\ndriver = 'tap'\nrole = 'router'\nadvertise = {}"
            .into(),
        "rle = 'router' # !\n[interface.a]\ndriver = 'tap'\nadvertise = {}".into(),
        "[interface.a]\ndrivr = 'xdp' # !\nxdp_mode = 'copy'".into(),
        "[interfaces.a] # !\n[[route]]\nprefix = 'default'\ninterface = 'a'".into(),
        "[interface.a]\ndriver = 'x' # !\n[[route]]\nprefix = 'default'\ninterface = 'a'".into(),
        format!("{ROUTER}link_type = 'nbma' # !\npeers = ['02:00:00:00:00:01']"),
        format!("{ROUTER}[interface.b]\ndriver = 'tap'\ndevice = 'lan'\nvlan = 5000 # !"),
        format!("{ROUTER}advertise.max_interval = 'long' # !\nadvertise.min_interval = '1000s'"),
        route("prefix = 'default'\ngateway = 'fe80::1' # !"),
        route("prefix = 'default'\nvia = 'fe80::1'\ndev = 'lan' # !"),
        route("prefix = 'default'\nvia = 'fe80::1'\ninterface = 'lna' # !"),
        route("prefix = 'default'\nvia = ['x%lan'] # !"),
        route("prefix = 'default'\ntype = 'reject' # !"),
    ] {
        assert_marked_lines_are_reported(&text);
    }
}

#[test]
fn every_line_with_a_syntax_error_is_reported() {
    assert_marked_lines_are_reported("role = router # !\npoll = 'busy'\nkernel_table = main # !\n");
}

#[test]
fn the_errors_of_route_files_follow_those_of_the_configuration() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    fs::write(path("routes"), "x\nfd09::/32 dev lan\ny\n").unwrap();
    fs::write(path("node.toml"), format!("route_files = 'routes'\n{ROUTER}mtu = 1")).unwrap();
    let error = Config::from_file(path("node.toml")).unwrap_err();
    assert_eq!(Vec::from_iter(error.errors().flat_map(|it| it.line())), [5, 1, 3]);
}

#[test]
fn for_the_key_gateway_via_is_suggested() {
    for start in ["", ROUTER, "[[route]]\n"] {
        let error = Config::from_toml(&format!("{start}gateway = 'fe80::1'")).unwrap_err();
        assert!(error.errors().any(|it| it.to_string().contains("\"via\"")), "{error}");
    }
}

#[test]
fn a_probable_mistake_gets_a_warning_at_its_line() {
    let lan = format!("{ROUTER}addresses = ['fd00:1::1/64']\n");
    let wan = format!("{lan}[interface.wan]\ndriver = 'tap'\nmac = '02:00:00:00:00:01'\n");
    let via = |gateway| format!("{wan}[[route]]\nprefix = 'default'\nvia = '{gateway}%wan'");
    for (text, warning) in [
        (format!("{ROUTER}advertise = {{}}\naddresses = ['fd00::1/48']"), "only in a /64"),
        (format!("{ROUTER}advertise = {{}}\naddresses = ['fd00::1/128']"), "only in a /64"),
        (format!("{ROUTER}[[interface.lan.advertise.prefix]]\nprefix = 'fd00::/56'"), "in a /64"),
        (format!("{ROUTER}addresses = ['fd00::/64']"), "Subnet-Router anycast"),
        (format!("{wan}addresses = ['fd00:1::2/64']"), "fd00:1::/64 is also on lan"),
        (via("fd00:1::1"), "own address"),
        (via("fe80::ff:fe00:1"), "own address"),
        (format!("addresses = 'fd00:ff::1'\n{}", via("fd00:ff::1")), "own address"),
        (via("fd00:1::9"), "in the prefix of lan"),
        (format!("{wan}[[route]]\ninterface = 'wan'\nprefix = 'fd00:1::/64'"), "is connected"),
    ] {
        let [found] = &warnings(&text)[..] else { panic!("{text}\n{:?}", warnings(&text)) };
        let place = format!("node.toml:{}: ", text.lines().count());
        assert!(found.contains(&place) && found.contains(warning), "{text}\n{found}");
    }
}

#[test]
fn an_own_address_as_a_gateway_in_a_route_file_gets_a_warning() {
    let found = warnings(&format!("route_files = 'routes'\n{ROUTER}addresses = ['fd00:1::1/64']"));
    assert!(found[0].contains("routes:1: the gateway is this node's own address"), "{found:?}");
}

#[test]
fn a_route_that_replaces_one_of_a_route_file_gets_a_warning() {
    let text =
        format!("route_files = 'far'\n{ROUTER}[[route]]\nprefix = 'fd09::/32'\ntype = 'prohibit'");
    assert!(warnings(&text)[0].contains("replaces the route for fd09::/32"));
    assert_eq!(warnings(&format!("{text}\nmetric = 5")), [""; 0]);
}

#[test]
fn deliberate_settings_get_no_warning() {
    for keys in [
        "addresses = ['fd00::1/64', 'fd00:ff::1/128']\nadvertise = {}",
        "addresses = ['fd00::1/48']\nadvertise.managed = true",
        "addresses = ['fd00::1/48']\nadvertise.prefix = [{ prefix = 'fd00::/64' }]",
        "addresses = ['fd00::/127']",
        "advertise.prefix = [{ prefix = 'fd00::/56', autonomous = false }]",
    ] {
        assert_eq!(warnings(&format!("{ROUTER}{keys}")), [""; 0], "{keys}");
    }
}

#[test]
fn a_node_address_must_be_a_global_one_that_no_interface_has() {
    for address in ["fd00:2::1/64", "fe80::1", "::1", "fd00:1::1"] {
        let text = format!("addresses = ['{address}'] # !\n{ROUTER}addresses = ['fd00:1::1/64']");
        assert_marked_lines_are_reported(&text);
    }
}

/// The samples are files of the first release. Never change them.
#[test]
fn files_of_version_1_are_read_whole() {
    let sample = [env!("CARGO_MANIFEST_DIR"), "src/config/tests/version_1/node.toml"];
    let config = Config::from_file(PathBuf::from_iter(sample)).unwrap();
    assert_eq!(Vec::from_iter(config.interface_names()), ["wan", "lan"]);
    assert_eq!(config.devices[0].kernel_interface.as_deref(), Some("wan-kernel"));
    let keys = &config.stack.interfaces[0].authentication.as_ref().unwrap().keys;
    assert_eq!(Vec::from_iter(keys.iter().map(|key| key.spi)), [256, 257]);
    let in_routes = include_str!("version_1/routes").lines().filter(|it| it.starts_with("fd"));
    for prefix in in_routes.filter_map(|line| line.split(' ').next()) {
        assert!(config.routes.iter().any(|it| it.prefix == parsed(prefix)), "{prefix}");
    }
    assert_eq!((config.route_count(), config.neighbors.len()), (15, 1));
}
