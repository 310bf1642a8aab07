//! The statements inside the braces of a table, a chain, a set, a counter and a limit.

use std::rc::Rc;

use sixhop_filter::model::{Hook, Policy};
use sixhop_text::{did_you_mean, quoted};

use super::{Attachment, Chain, ElementChange, Elements, Family, Rule, Script, Set, Table};
use crate::syntax::{Cursor, Place, Result, Token, number, render};

const IN_TABLE: &[&str] = &[
    "chain",
    "set",
    "map",
    "counter",
    "limit",
    "flags",
    "comment",
    "flowtable",
    "quota",
    "ct",
    "secmark",
    "synproxy",
    "tunnel",
];

const IN_SET: &[&str] = &[
    "type",
    "typeof",
    "flags",
    "elements",
    "auto-merge",
    "size",
    "policy",
    "comment",
    "counter",
    "timeout",
    "gc-interval",
    "limit",
    "quota",
    "ct",
    "last",
];

const PRIORITIES: [(&str, i32); 6] = [
    ("raw", -300),
    ("mangle", -150),
    ("dstnat", -100),
    ("filter", 0),
    ("security", 50),
    ("srcnat", 100),
];

impl Script<'_> {
    pub(super) fn table_block(&mut self, table: &mut Table, cursor: Cursor<'_>) -> Result<()> {
        self.run_block(cursor, &mut |script, statement| {
            let place = statement[0].place;
            let mut cursor = Cursor::new(statement, place);
            match cursor.one_of("a part of a table", IN_TABLE)? {
                "comment" => _ = cursor.text("a comment")?,
                "flags" => {
                    let flags = flags(&mut cursor, &["dormant", "owner", "persist"])?;
                    table.is_dormant = flags.contains(&"dormant");
                }
                object => {
                    if object == "ct" {
                        cursor.advance();
                    }
                    let name = cursor.text(&format!("the name of the {object}"))?;
                    return script.declare_object(table, object, name, cursor, place);
                }
            }
            cursor.expect_end()
        })
    }

    /// Adds an object to `table`, or adds to an object that exists. `cursor` is after its name.
    pub(super) fn declare_object(
        &mut self,
        table: &mut Table,
        object: &str,
        name: &Rc<str>,
        cursor: Cursor<'_>,
        place: Place,
    ) -> Result<()> {
        match object {
            "chain" => {
                self.declarations += 1;
                let new = || Chain { place, position: self.declarations, ..Chain::default() };
                let chain = table.chains.declare(name, new);
                self.run_block(cursor, &mut |script, it| script.in_chain(table.family, chain, it))
            }
            "set" | "map" => {
                let is_map = object == "map";
                let set = table.sets.declare(name, || Set { place, is_map, ..Set::default() });
                self.run_block(cursor, &mut |script, statement| script.in_set(set, statement))
            }
            "counter" => {
                table.counters.declare(name, || ());
                self.object_body(cursor, |statement| {
                    let mut cursor = Cursor::new(&statement, place);
                    cursor.skip_counter_values()?;
                    cursor.expect_end()
                })
            }
            "limit" => {
                self.object_body(cursor, |rate| {
                    table.limits.declare(name, || rate);
                    Ok(())
                })?;
                match table.limits.contains(name) {
                    true => Ok(()),
                    false => place.invalid(format!("the limit {name} has no rate: add one")),
                }
            }
            // The other objects have no effect by themselves, and a rule that uses one is refused.
            _ => Ok(()),
        }
    }

    /// Calls `each` for the statements of a counter or a limit, whose braces are optional.
    fn object_body(
        &mut self,
        cursor: Cursor<'_>,
        mut each: impl FnMut(Rc<[Token]>) -> Result<()>,
    ) -> Result<()> {
        let mut handler = |script: &mut Self, statement: &[Token]| match statement[0].keyword() {
            "comment" => Ok(()),
            _ => each(script.expand(statement)?),
        };
        match cursor.rest().first() {
            Some(first) if first.block().is_none() => handler(self, cursor.rest()),
            _ => self.run_block(cursor, &mut handler),
        }
    }

    fn in_chain(&mut self, family: Family, chain: &mut Chain, statement: &[Token]) -> Result<()> {
        let (keyword, place) = (statement[0].keyword(), statement[0].place);
        if !matches!(keyword, "type" | "policy" | "comment" | "flags" | "devices") {
            chain.rules.push_back(self.rule(statement, place)?);
            return Ok(());
        }
        let tokens = self.expand(&statement[1..])?;
        let mut cursor = Cursor::new(&tokens, place);
        match keyword {
            "type" => {
                let attachment = attachment(family, cursor);
                if attachment.is_err() {
                    // The chain's policy must not be reported as lacking a hook.
                    chain.attachment.get_or_insert(Attachment::Filter(Hook::Input, 0));
                }
                let attachment = Some(attachment?);
                if chain.attachment.is_some() && chain.attachment != attachment {
                    return place.invalid("the chain has another hook or priority: rename one");
                }
                (chain.attachment, chain.place) = (attachment, place);
                return Ok(());
            }
            "policy" => {
                let policies = [("accept", Policy::Accept), ("drop", Policy::Drop)];
                chain.policy = Some((cursor.choose("a policy", &policies)?, place));
            }
            "comment" => _ = cursor.text("a comment")?,
            "flags" => _ = flags(&mut cursor, &["offload"])?,
            _ => return Ok(()),
        }
        cursor.expect_end()
    }

    pub(super) fn rule(&mut self, tokens: &[Token], place: Place) -> Result<Rule> {
        Ok(Rule { place, text: render(tokens), tokens: self.expand(tokens)? })
    }

    fn in_set(&mut self, set: &mut Set, statement: &[Token]) -> Result<()> {
        let mut cursor = Cursor::new(statement, statement[0].place);
        match cursor.one_of("a property of a set", IN_SET)? {
            "type" | "typeof" => set.key = Some(self.expand(statement)?),
            "elements" => {
                cursor.expect("=")?;
                self.change_elements(set, ElementChange::Add, cursor)?;
            }
            "flags" => {
                let flags = flags(&mut cursor, &["constant", "interval", "timeout", "dynamic"])?;
                set.has_intervals |= flags.contains(&"interval");
                cursor.expect_end()?;
            }
            "auto-merge" => {
                set.is_auto_merged = true;
                cursor.expect_end()?;
            }
            "counter" if cursor.is_at_end() => {}
            "size" | "policy" | "comment" | "gc-interval" => {
                if cursor.advance().is_none() {
                    return cursor.expected("a value");
                }
                cursor.expect_end()?;
            }
            _ => set.element_state = Some(statement[0].clone()),
        }
        Ok(())
    }

    /// Records a change of `set` by the list of elements at `cursor`.
    pub(super) fn change_elements(
        &mut self,
        set: &mut Set,
        change: ElementChange,
        cursor: Cursor<'_>,
    ) -> Result<()> {
        let place = cursor.place();
        let tokens = self.expand(cursor.rest()).inspect_err(|_| set.is_incomplete = true)?;
        let mut cursor = Cursor::new(&tokens, place);
        let Some(tokens) = cursor.eat_block() else {
            return cursor.expected("a list of elements in braces");
        };
        set.changes.push(Elements { change, place, tokens: tokens.clone() });
        cursor.expect_end()
    }
}

/// Reads a list of flags that commas separate.
fn flags(cursor: &mut Cursor<'_>, known: &[&'static str]) -> Result<Vec<&'static str>> {
    let mut flags = vec![cursor.one_of("a flag", known)?];
    while cursor.eat(",") {
        flags.push(cursor.one_of("a flag", known)?);
    }
    Ok(flags)
}

/// Reads the declaration of a base chain, after `type`.
fn attachment(family: Family, mut cursor: Cursor<'_>) -> Result<Attachment> {
    let kind = cursor.one_of("a type of chain", &["filter", "nat", "route"])?;
    cursor.expect("hook")?;
    let mut hooks = Vec::from(Hook::ALL.map(|hook| (hook.name(), Some(hook))));
    hooks.extend([("ingress", None), ("egress", None)]);
    let (Some(hook), Family::Ip6 | Family::Inet) = (cursor.choose("a hook", &hooks)?, family)
    else {
        return Ok(Attachment::LinkLayer);
    };
    cursor.expect("priority")?;
    let priority = priority(cursor)?;
    match kind {
        "nat" => Ok(Attachment::Nat),
        "route" if hook != Hook::Output => {
            cursor.place().invalid("a chain of the type route needs the hook output")
        }
        _ => Ok(Attachment::Filter(hook, priority)),
    }
}

/// Reads the rest of a statement as a number, a name, or a name with an offset.
fn priority(mut cursor: Cursor<'_>) -> Result<i32> {
    let place = cursor.place();
    // A variable can hold the whole priority as a string, so the tokens are joined first.
    let mut text = String::new();
    while let Some(token) = cursor.rest().first().filter(|it| it.keyword() != "policy") {
        text.extend(token.text().map_or(token.keyword(), |text| text).split(' '));
        cursor.advance();
    }
    if text.is_empty() {
        return cursor.expected("a priority");
    }
    cursor.expect_end()?;
    let name_length = text.find(|it: char| !it.is_ascii_alphabetic()).unwrap_or(text.len());
    let (name, offset) = text.split_at(name_length);
    let base = match PRIORITIES.iter().find(|priority| priority.0 == name) {
        Some(&(_, base)) => base,
        None if name.is_empty() => 0,
        None => {
            let advice = did_you_mean(name, &PRIORITIES.map(|priority| priority.0));
            return place.invalid(format!("{} is not a priority: {advice}", quoted(name)));
        }
    };
    let magnitude = |digits| i64::try_from(number(digits)?).ok();
    let offset = match offset.split_at_checked(1) {
        None => offset.is_empty().then_some(0),
        Some(("-", digits)) => magnitude(digits).map(|it| -it),
        Some(("+", digits)) => magnitude(digits),
        Some(_) => magnitude(offset).filter(|_| name.is_empty()),
    };
    match offset.and_then(|offset| offset.checked_add(base.into())?.try_into().ok()) {
        Some(priority) => Ok(priority),
        None => place.invalid(format!(
            "{} is not a priority: write a 32-bit number, or a name as in \"filter + 10\"",
            quoted(&text)
        )),
    }
}
