//! Fuzzes the radvd importer. Whatever it produces must be a configuration that sixhop accepts and
//! can run.

#![cfg_attr(fuzzing, no_main)]

use sixhop_fuzz::{assert_printable, check_configuration, words};

sixhop_fuzz::target!(check, seeds, dictionary);

/// The grammar's source, in which every keyword is a string literal.
const GRAMMAR: &str = include_str!("../../../../apps/radvd/src/grammar.rs");

fn seeds() -> Vec<Vec<u8>> {
    let interface = |inside| format!("interface eth0 {{\n AdvSendAdvert on;\n {inside}\n}};\n");
    let insides = [
        "MaxRtrAdvInterval 10; MinRtrAdvInterval 3.5; AdvDefaultLifetime 30; AdvLinkMTU 1400; # so",
        "AdvReachableTime 100; AdvRetransTimer 100; AdvCurHopLimit 9; AdvDefaultPreference low;",
        "prefix fd00:1::/64 { AdvValidLifetime infinity; AdvPreferredLifetime 60; AdvOnLink off; };",
        "prefix ::/64 { DecrementLifetimes on; }; route fd00::/8 { AdvRouteLifetime 60; };",
        "RDNSS fd00::1 fd00::2 { AdvRDNSSLifetime 900; }; DNSSL a.test b.test { FlushDNSSL off; };",
        "nat64prefix 64:ff9b::/96 { AdvValidLifetime 600; }; clients { fe80::7; }; UnicastOnly on;",
        "AdvRASrcAddress { fe80::1; }; abro fd00::1 { AdvVersionLow 1; }; };\ninterface eth1.7 {",
    ];
    insides.map(|inside| interface(inside).into()).into()
}

fn dictionary() -> Vec<Vec<u8>> {
    let keywords = Vec::from_iter(GRAMMAR.split('"').skip(1).step_by(2)).join(" ");
    words(
        &(keywords
            + " on; off; high; infinity; {}; 0; 0.07; 65535; 4294967295; ::/0 fe80::/64 ff02::1"),
    )
}

fn check(file: &[u8]) -> bool {
    let outcome = sixhop_radvd::import(file, "radvd.conf");
    let Ok(import) = outcome.map_err(|error| assert_printable(&error.to_string())) else {
        return false;
    };
    import.warnings.iter().for_each(|warning| assert_printable(&warning.message));
    assert_printable(&import.configuration);
    check_configuration(&import.configuration).expect(&import.configuration);
    true
}
