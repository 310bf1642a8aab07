use proptest::prelude::*;
use sixhop::Config;

use super::*;
use crate::grammar::{Form, Keyword};

const USUAL: &str = "\
# The office.
interface eth0.7 {
    AdvSendAdvert on;
    MaxRtrAdvInterval 100;
    AdvDefaultPreference high;
    prefix fd00:1::5/64 { AdvValidLifetime infinity; };
    route ::/0 { };
    RDNSS fd00::53 { };
    DNSSL lan.example. { AdvDNSSLLifetime 900; };
};
";

/// Imports a file, and asserts that sixhop accepts the result.
fn imported(file: &[u8]) -> Result<Import, String> {
    let import = import(file, "file").map_err(|error| error.to_string())?;
    if let Err(error) = Config::from_toml(&import.configuration) {
        panic!("{error}\n{}", import.configuration);
    }
    Ok(import)
}

/// A file with `settings` from line 2 on.
fn with(settings: &str) -> Result<Import, String> {
    imported(format!("interface eth0 {{ AdvSendAdvert on;\n{settings}\n}};").as_bytes())
}

#[test]
fn radvds_defaults_are_written_out() {
    let expected = r#"# Made from a radvd configuration by `sixhop import radvd`.
role = "router"

[interface."eth0.7"]
driver = "xdp"
# radvd's file does not hold the router's own addresses. Add them here:
# addresses = ["fd00:1::5/64"]

[interface."eth0.7".advertise]
max_interval = "100s"
min_interval = "33s"
router_lifetime = "300s"
preference = "high"
mtu = 0
dns = ["fd00::53"]
dns_lifetime = "100s"
search = ["lan.example"]
search_lifetime = "900s"

[[interface."eth0.7".advertise.prefix]]
prefix = "fd00:1::/64"
valid_lifetime = "forever"
preferred_lifetime = "14400s"

[[interface."eth0.7".advertise.route]]
prefix = "::/0"
lifetime = "300s"
"#;
    let import = imported(USUAL.as_bytes()).unwrap();
    assert_eq!((import.configuration.as_str(), import.warnings), (expected, vec![]));
}

#[test]
fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let shouted = USUAL.to_uppercase().replace("ETH", "eth").replace("LAN.EXAMPLE", "lan.example");
    let saved = format!("\u{feff}{}", shouted.replace('\n', "\r\n").replace(' ', "\t"));
    let saved = format!("{saved}# no final newline");
    let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [saved.as_bytes(), &utf16] {
        assert_eq!(imported(file), imported(USUAL.as_bytes()));
    }
}

#[test]
fn what_radvd_refuses_is_an_error_at_its_line() {
    for (settings, error) in [
        ("AdvManagedFlag on\nAdvLinkMTU 0;", ":2: \"on\" must be followed by \";\""),
        ("\nAdvManagedFlag yes;", ":3: AdvManagedFlag takes on or off, not \"yes\""),
        ("AdvManagdFlag on;", ":2: \"AdvManagdFlag\" is no keyword of radvd: did you mean"),
        ("AdvOnLink on;", ":2: \"AdvOnLink\" belongs directly inside \"prefix { }\""),
        ("route fd00::/64;", ":2: \"64\" must be followed by \"{\""),
        ("prefix fd00:: {};", ":2: prefix takes ADDRESS/LENGTH"),
        ("prefix fd00::/129 {};", ":2: prefix takes a length of 0 to 128"),
        ("prefix fd00::/64 {", ":1: this interface block does not end"),
        ("prefix fd00::/64 {\nAdvValidLifetime 300; };", ":3: AdvPreferredLifetime (14400s)"),
        ("RDNSS 192.0.2.1 {};", ":2: RDNSS takes an IPv6 address"),
        ("DNSSL a\x1b[2J {};", ":2: DNSSL takes a domain name, not \"a\\u{1b}[2J\""),
        ("AdvLinkMTU 1234;", ":2: AdvLinkMTU is 1234, and radvd takes only 1280 to"),
        ("AdvLinkMTU 4294967296;", ":2: AdvLinkMTU takes a whole number"),
        ("MaxRtrAdvInterval 9;", ":2: MinRtrAdvInterval is 2.97 by default"),
        ("AdvDefaultLifetime 599;", ":2: AdvDefaultLifetime is 599"),
        ("AdvHomeAgentInfo on;", ":2: AdvHomeAgentInfo needs"),
        ("};\ninterface eth0 {", ":3: this interface is on line 1 too"),
        ("interface eth1 {", ":2: the block before this interface does not end"),
        ("};\n};", ":3: \"}\" stands where a keyword should"),
    ] {
        let told = with(settings).unwrap_err();
        assert!(told.starts_with(&format!("file{error}")), "{told}");
    }
    assert!(imported(b"# nothing").unwrap_err().contains("no interface"));
    let routes: String = (0..=256).map(|n| format!("route fd00:{n}::/48 {{}};\n")).collect();
    assert!(with(&routes).unwrap_err().starts_with("file:258: sixhop advertises at most 256"));
}

#[test]
fn a_setting_without_an_equivalent_causes_a_warning_at_its_line() {
    for (settings, warning, written) in [
        ("clients { fe80::1; !fe80::2; };", "clients has no equivalent", ""),
        ("abro fd00::1/64 { AdvVersionLow 1; };", "abro has no equivalent", ""),
        ("AdvCaptivePortalAPI \"https://a.example/#b\";", "AdvCaptivePortalAPI has no", ""),
        ("prefix fd00::/64 { AdvRouterAddr on; };", "AdvRouterAddr has no", "\"fd00::/64\""),
        ("prefix 0:0:0:1::/64 { Base6to4Interface a; };", "Base6to4Interface", "prefix = []"),
        ("prefix ::/48 {};", "prefix ::/64 stands for", "prefix = \"::/64\""),
        ("prefix fe80::/64 {};", "prefix fe80::/64 is left out: it is link-local", "prefix = []"),
        ("route ::/0 {};\nroute ::/0 { AdvRouteLifetime 7; };", "route ::/0 is left", "\"7s\""),
        ("RDNSS ff02::1 fd00::1 {};", "RDNSS ff02::1 is left out", "dns = [\"fd00::1\"]"),
        ("DNSSL a {};\nDNSSL b { AdvDNSSLLifetime 601; };", "DNSSL blocks share", "\"601s\""),
        ("DNSSL a { AdvDNSSLLifetime 0; };\nDNSSL b {};", "DNSSL blocks share", "[\"b\"]"),
        ("IgnoreIfMissing on;", "IgnoreIfMissing", ""),
        ("AdvCurHopLimit 300;", "AdvCurHopLimit 300 is over 255", "\nhop_limit = 44"),
        ("AdvSendAdvert off;", "AdvSendAdvert is not on", "# [interface.eth0.advertise]"),
    ] {
        let Import { configuration, warnings } = with(settings).unwrap();
        let [Warning { line: 2, message }] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(message.starts_with(warning), "{message}");
        assert!(configuration.contains(written), "{configuration}");
    }
    let harmless = "AdvHomeAgentFlag off; MinDelayBetweenRAs 3; route ::/0 { RemoveRoute on; };";
    assert_eq!(with(harmless).unwrap().warnings, []);
}

#[test]
fn mobile_intervals_are_raised() {
    let import = with("AdvIntervalOpt on; MaxRtrAdvInterval 0.5;").unwrap();
    let times = "max_interval = \"4s\"\nmin_interval = \"3s\"\nrouter_lifetime = \"4s\"";
    assert!(import.configuration.contains(times), "{import:?}");
    assert_eq!(import.warnings.iter().filter(|it| it.message.contains("is raised")).count(), 3);
}

#[test]
fn a_nat64_prefix_of_a_later_radvd_is_accepted() {
    let import = with("nat64prefix 64:ff9b::/96 { AdvValidLifetime 800; };").unwrap();
    let table = "advertise.nat64]]\nprefix = \"64:ff9b::/96\"\nlifetime = \"800s\"\n";
    assert!(import.configuration.ends_with(table), "{import:?}");
}

/// Any setting of the grammar, with values at the edges.
fn setting(known: &'static [Keyword]) -> BoxedStrategy<String> {
    let of_keyword = |keyword: &'static Keyword| {
        let values: &[&str] = match keyword.form {
            Form::Nothing => &[""],
            Form::Switch => &["on", "off"],
            Form::Number => &["0", "1", "1280", "1800", "9000", "3600000", "4294967295"],
            Form::Seconds => &["0.07", "3", "4", "7.4999", "10.0005", "1350", "1800"],
            Form::Lifetime => &["0", "600", "14400", "86400", "infinity"],
            Form::Preference => &["low", "high"],
            Form::Name => &["eth1"],
            Form::Prefix | Form::Address => {
                &["::/0", "::1/128", "::1/64", "fd00::1/64", "fd00::/96", "fe80::/10", "ff00::/8"]
            }
            Form::Addresses => &["fd00::1 fe80::1", "fd00::1 ::", "::ffff:192.0.2.1"],
            Form::Names => &["a a.", "A b.c"],
            Form::List => &["{ fe80::1; }"],
        };
        let inside = match keyword.inside {
            [] => Just(String::new()).boxed(),
            known => prop::collection::vec(setting(known), 0..3)
                .prop_map(|all| format!("{{ {} }}", all.concat()))
                .boxed(),
        };
        (prop::sample::select(values), inside)
            .prop_map(|(value, inside)| format!("{} {value} {inside};\n", keyword.name))
    };
    prop::strategy::Union::new(known.iter().map(of_keyword)).boxed()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: prop::test_runner::RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_is_imported_is_a_valid_configuration(
        settings in prop::collection::vec(setting(grammar::INTERFACE), 0..8),
    ) {
        if let Err(error) = with(&settings.concat()) {
            prop_assert!(!error.contains("no keyword") && !error.contains("followed"), "{error}");
        }
    }
}
