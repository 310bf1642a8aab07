//! Commands and variables.

use sixhop_filter::model::{Hook, Policy, Value};

use super::{assert_refused, outline, read, steps};

#[test]
fn rules_are_added_and_inserted_where_nft_puts_them() {
    let text = "create table inet t\nadd chain inet t c\nadd rule inet t c counter
                insert rule inet t c log\ninet t c drop\nadd rule inet t c index 0 accept
                insert rule inet t c index 3 return";
    assert_eq!(outline(text), ["t c: log; accept; counter; return; drop"]);
}

#[test]
fn a_table_that_is_declared_again_grows() {
    let text = "table ip6 t { chain a { log } }\ntable ip6 t { chain a { drop }; chain b {} }";
    assert_eq!(outline(text), ["t a: log; drop", "t b: "]);
}

#[test]
fn flush_and_delete_remove_what_they_name() {
    let start = "table ip6 t { chain a { masquerade }; chain b { log } }
                 table inet u { chain c { drop } }\n";
    for (command, expected) in [
        ("flush ruleset", &[][..]),
        ("flush ruleset ip6", &["u c: drop"]),
        ("delete table ip6 t", &["u c: drop"]),
        ("destroy table ip6 t; destroy table ip6 t", &["u c: drop"]),
        ("table ip6 t { flags dormant; }", &["u c: drop"]),
        ("flush table ip6 t", &["t a: ", "t b: ", "u c: drop"]),
        ("flush chain ip6 t a; list ruleset", &["t a: ", "t b: log", "u c: drop"]),
        ("delete chain ip6 t a; rename chain ip6 t b d", &["t d: log", "u c: drop"]),
    ] {
        assert_eq!(outline(&format!("{start}{command}")), expected, "{command}");
    }
}

#[test]
fn elements_are_added_and_deleted_in_order() {
    let rules = read(
        "table ip6 t { set s { type inet_service; elements = { 9 } }; chain c { th dport @s } }
         flush set ip6 t s; add element ip6 t s { 1, 2, 3 }; delete element ip6 t s { 1, 2 }
         destroy element ip6 t s { 7 }; add element ip6 t s { 1 }",
    );
    let keys = Vec::from_iter(rules.tables[0].sets[0].elements.iter().map(|it| it.key[0].clone()));
    assert_eq!(keys, [3u8, 1].map(Value::exactly));
}

#[test]
fn priorities_are_numbers_or_names_with_offsets() {
    for (written, priority) in [
        ("-150", -150),
        ("filter", 0),
        ("mangle - 5", -155),
        ("raw +10", -290),
        ("$late", 55),
        ("-2147483648", i32::MIN),
    ] {
        let rules = read(&format!(
            "define late = \"security + 5\"; define p = \"drop\"; add table inet t
             add chain inet t c {{ type filter hook input priority {written}; policy $p; }}"
        ));
        let base = rules.tables[0].chains[0].base.unwrap();
        assert_eq!((base.hook, base.priority, base.policy), (Hook::Input, priority, Policy::Drop));
    }
}

#[test]
fn a_variable_stands_for_its_value() {
    for (with_variables, without) in [
        ("define a = 1; redefine a = 2; th dport $a", "th dport 2"),
        ("define a = 1; undefine a; define a = 3-4; th dport $a", "th dport 3-4"),
        ("define f = syn|ack; tcp flags & $f == $f", "tcp flags syn,ack / syn,ack"),
        ("define s = new,related; define c = other; ct state $s jump $c", "ct state 12 jump other"),
        ("define n = \"wan\"; log prefix \"from $n: \"", "log prefix \"from wan: \""),
    ] {
        assert_eq!(steps(with_variables), steps(without));
    }
}

#[test]
fn sets_in_variables_are_flattened() {
    let sets = |rule| super::table_with(rule).sets;
    assert_eq!(
        sets(
            "define none = {}; define a = { 1, $none, 2 }; th dport vmap { $a : drop, 3 : accept }"
        ),
        sets("th dport vmap { 1 : drop, 2 : drop, 3 : accept }")
    );
}

#[test]
fn a_variable_ends_with_its_block() {
    assert_refused("table ip6 t { chain a { define p = 1 }\nchain b { th dport $p } }", 2, "$p");
}
