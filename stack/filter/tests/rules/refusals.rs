//! The rule sets that the compiler refuses, and those just within its limits.

use sixhop_filter::{
    Filter, MAX_DEPTH, MAX_NAMES, Problem,
    model::{Field, Step, Value, Verdict},
};

use crate::{chain, read};

/// Returns the line and the problem for which a rule set is refused.
fn refusal(text: &str) -> Option<(u32, Problem)> {
    Filter::compile(read(text), 1).err().map(|it| (it.location.line, it.problem))
}

/// Returns `depth` chains, each on one line from line 2 on, with `jumps` jumps to the next.
fn nested(depth: usize, jumps: usize) -> String {
    let chain = |it: usize| {
        let hook = if it == 0 { "type filter hook input priority 0;" } else { "" };
        let rules = format!("jump c{};", it + 1).repeat(if it + 1 < depth { jumps } else { 0 });
        format!("chain c{it} {{ {hook} {rules} }}\n")
    };
    format!("table ip6 t {{\n{}}}\n", (0..depth).map(chain).collect::<String>())
}

#[test]
fn chains_nest_as_deep_as_in_linux() {
    assert_eq!(refusal(&nested(MAX_DEPTH, 1)), None);
    assert_eq!(refusal(&nested(MAX_DEPTH + 1, 1)), Some((17, Problem::TooDeep("c16".into()))));
}

#[test]
fn a_chain_that_is_first_reached_by_a_shorter_way_can_still_be_too_deep() {
    let rules = nested(MAX_DEPTH + 1, 1).replacen("jump c1;", "jump c9; jump c1;", 1);
    assert_eq!(refusal(&rules), Some((17, Problem::TooDeep("c16".into()))));
}

#[test]
fn a_loop_through_a_verdict_map_is_refused_at_its_last_rule() {
    let rules = nested(4, 1) + "add rule ip6 t c3 tcp dport vmap { 22 : goto c1 }\n";
    assert_eq!(refusal(&rules), Some((7, Problem::Loop("c1".into()))));
}

#[test]
fn jumps_that_multiply_are_refused() {
    assert_eq!(refusal(&nested(7, 10)), None);
    assert!(matches!(refusal(&nested(MAX_DEPTH, 10)), Some((_, Problem::TooManyJumps))));
}

#[test]
fn the_number_of_interface_names_is_limited() {
    let rules = |count| {
        let names: Vec<_> = (0..count).map(|it| format!("v{it}")).collect();
        chain("input", "accept", &format!("iifname {{ {} }} drop", names.join(",")))
    };
    assert_eq!(refusal(&rules(MAX_NAMES)), None);
    assert_eq!(refusal(&rules(MAX_NAMES + 1)), Some((3, Problem::TooManyNames)));
}

#[test]
fn a_malformed_model_is_refused() {
    let steps = [
        Step::NamedCounter(0),
        Step::NamedLimit(0),
        Step::Verdict(Verdict::Jump(1)),
        Step::VerdictMap { key: vec![Field::SOURCE.into()], map: 0 },
        Step::is(Field::SOURCE, Value::name("lan")),
    ];
    for step in steps {
        let mut rules = read(&chain("input", "accept", "accept"));
        rules.tables[0].chains[0].rules[0].steps = vec![step];
        let error = Filter::compile(rules, 1).unwrap_err();
        assert!(error.to_string().starts_with("rules:3: the rule is malformed"), "{error}");
    }
}
