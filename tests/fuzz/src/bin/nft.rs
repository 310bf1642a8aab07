//! Fuzzes the reader of nftables files. Its messages are printable, and a rule set that it returns is
//! well formed: the compiler refuses it only for its jumps or its size.

#![cfg_attr(fuzzing, no_main)]

use sixhop_filter::{Filter, Problem};
use sixhop_fuzz::{assert_printable, words};

sixhop_fuzz::target!(check, seeds, dictionary);

const MATCHES: &str = include_str!("../../../tests/linux/oracle/rules/matches.txt");
const FILES: [&str; 3] = [
    include_str!("../../../tests/linux/oracle/rules/commands.nft"),
    include_str!("../../../tests/linux/oracle/rules/host.nft"),
    include_str!("../../../tests/linux/oracle/rules/zones.nft"),
];

fn seeds() -> Vec<Vec<u8>> {
    let matches = Vec::from_iter(MATCHES.lines());
    let chains = matches.chunks(8).map(|rules| {
        let rules = rules.join(" counter\n");
        format!("table inet t {{ chain c {{ type filter hook input priority 0\n{rules}\n}} }}")
    });
    chains.chain(FILES.map(String::from)).map(Vec::from).collect()
}

fn dictionary() -> Vec<Vec<u8>> {
    let others = "log prefix level typeof redefine undefine rename destroy over kbytes/second * ^ \
                  continue timeout netdev ingress dormant 0 255 65535 4294967295 ::/0";
    words(&[MATCHES, &FILES.concat(), others].join(" "))
}

fn check(file: &[u8]) -> bool {
    let rules = match sixhop_nft::read(file, "rules.nft") {
        Ok(rules) => rules,
        Err(error) => {
            error.errors().for_each(|error| assert_printable(&error.to_string()));
            return false;
        }
    };
    let Err(error) = Filter::compile(rules, 1) else { return true };
    assert!(!matches!(error.problem, Problem::Malformed(_)), "{error}");
    false
}
