//! Steps that change a node's filter.

use std::sync::Arc;

use sixhop_filter::Filter;
use sixhop_fuzz::Fields;
use sixhop_proto::{FilterInterface, config::*};

use crate::site::Site;

/// Rules that run on every hook, with every statement and lookup that needs the stack.
const RULES: &str = r#"table inet fuzz {
    chain common {
        tcp flags syn tcp option maxseg size set rt mtu
        ip6 hoplimit 7 log prefix "seven: "
        exthdr frag exists counter log
        fib daddr type { blackhole, anycast } counter
        th dport 81 meta l4proto tcp reject with tcp reset
        th dport 81 reject
        ip6 flowlabel 1 reject with icmpv6 policy-fail
        ip6 flowlabel 2 reject with tcp reset
        ip6 flowlabel 3 limit rate over 2/second drop
        ct state vmap { established : accept, related : accept, invalid : drop }
    }
    chain raw { type filter hook prerouting priority raw; fib saddr . iif oif missing counter; }
    chain prerouting { type filter hook prerouting priority 0; ip6 flowlabel 4 jump common; }
    chain input { type filter hook input priority 0; jump common; }
    chain forward { type filter hook forward priority 0; jump common; }
    chain output { type filter hook output priority 0; jump common; }
    chain postrouting { type filter hook postrouting priority 0; oifname lo counter; }
}"#;

/// Sets or removes the rules, and sets the presets of the current interface.
pub fn change(site: &mut Site, mut fields: Fields) {
    let rules = fields.one_of(&[true, false]).then(|| {
        let rules = sixhop_nft::read(RULES.as_bytes(), "rules").unwrap();
        Arc::new(Filter::compile(rules, 2).unwrap())
    });
    let config = &InterfaceConfig {
        name: format!("eth{}", site.interface),
        inbound: fields.one_of(&Inbound::NAMES).1,
        reverse_path: fields.one_of(&ReversePath::NAMES).1,
        ..InterfaceConfig::default()
    };
    let id = InterfaceId(site.interface.into());
    site.stack().set_filter(rules, &[FilterInterface { id, config, device: None }]);
}
