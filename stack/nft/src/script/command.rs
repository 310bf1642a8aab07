//! The commands at the top level of a file, such as `table`, `add rule` and `flush ruleset`.

use std::rc::Rc;

use sixhop_text::quoted;

use super::{ElementChange, Family, Named, Script, Table};
use crate::syntax::{Cursor, Place, Result, Token, suggestion};

const VERBS: &[&str] =
    &["add", "create", "insert", "replace", "delete", "destroy", "flush", "rename"];

/// The commands that change no rule.
const QUERIES: &[&str] = &["list", "get", "reset", "describe"];

const OBJECTS: &[&str] = &[
    "table",
    "chain",
    "rule",
    "set",
    "map",
    "element",
    "counter",
    "limit",
    "ruleset",
    "flowtable",
    "quota",
    "ct",
    "secmark",
    "synproxy",
    "tunnel",
    "meter",
];

/// The start of a command, such as `add chain inet`.
#[derive(Clone, Copy)]
struct Command {
    verb: &'static str,
    object: &'static str,
    place: Place,
}

impl Script<'_> {
    /// Runs one statement of the top level.
    pub(super) fn command(&mut self, statement: &[Token]) -> Result<()> {
        let place = statement[0].place;
        let mut cursor = Cursor::new(statement, place);
        if QUERIES.contains(&cursor.peek()) {
            return Ok(());
        }
        let verb = VERBS.iter().copied().find(|verb| cursor.eat(verb));
        // nft lets a file leave out `add`, and also `rule`.
        let names_table = |word: &str| {
            Family::KEYWORDS.iter().any(|family| family.0 == word)
                || self.tables.get(&Family::Ip).is_some_and(|tables| tables.contains(word))
        };
        let object = match OBJECTS.contains(&cursor.peek()) {
            false if verb.is_none_or(|it| it == "add") && names_table(cursor.peek()) => "rule",
            false if verb.is_none() => return not_a_command(&statement[0]),
            _ => cursor.one_of("a kind of object", OBJECTS)?,
        };
        if object == "ct" {
            cursor.one_of("a kind of object", &["helper", "timeout", "expectation", "count"])?;
        }
        let command = Command { verb: verb.unwrap_or("add"), object, place };
        if (command.verb, object) == ("flush", "ruleset") {
            match cursor.is_at_end() {
                true => self.tables.clear(),
                false => _ = self.tables.remove(&cursor.choose("a family", &Family::KEYWORDS)?),
            }
            return cursor.expect_end();
        }
        let family = Family::KEYWORDS.iter().find(|it| cursor.eat(it.0)).map(|it| it.1);
        let name = cursor.text("the name of a table")?;
        match family {
            Some(family) if !family.is_ipv4() => self.on_table(command, family, name, cursor),
            _ => self.on_ipv4_table(command, family, name, cursor),
        }
    }

    /// Skips a command for IPv4, unless it was probably meant for IPv6.
    fn on_ipv4_table(
        &mut self,
        command: Command,
        family: Option<Family>,
        name: &Rc<str>,
        mut cursor: Cursor<'_>,
    ) -> Result<()> {
        if let Some(place) = find_ipv6_address_match(cursor.rest()) {
            let family = family.unwrap_or(Family::Ip).keyword();
            return place.invalid(format!(
                "the table {name} has the family {family}, so it never sees IPv6: declare it as \
                 \"table inet {name}\""
            ));
        }
        let families = Family::KEYWORDS.map(|family| family.0);
        if command.object == "table" {
            if family.is_none() && cursor.rest().first().is_some_and(|it| it.text().is_some()) {
                let advice = suggestion(name, &families, "");
                return command
                    .place
                    .invalid(format!("{} is not a family: {advice}", quoted(name)));
            }
            self.declare_table(family.unwrap_or(Family::Ip), name);
            cursor.eat_block();
            return if &**name == "handle" { Ok(()) } else { cursor.expect_end() };
        }
        if family.is_none() && !self.tables.entry(Family::Ip).or_default().contains(name) {
            let advice = suggestion(name, &families, "write the table's family before its name");
            let name = quoted(name);
            return command
                .place
                .invalid(format!("{name} is not a family or an ip table: {advice}"));
        }
        Ok(())
    }

    fn declare_table(&mut self, family: Family, name: &Rc<str>) -> &mut Table {
        self.declarations += 1;
        self.tables.entry(family).or_default().declare(name, || Table {
            family,
            name: name.clone(),
            position: self.declarations,
            is_dormant: false,
            chains: Named::default(),
            sets: Named::default(),
            counters: Named::default(),
            limits: Named::default(),
        })
    }

    fn on_table(
        &mut self,
        command: Command,
        family: Family,
        name: &Rc<str>,
        cursor: Cursor<'_>,
    ) -> Result<()> {
        if &**name == "handle" || cursor.peek() == "handle" {
            return refuse_handle(command.place);
        }
        let tables = self.tables.entry(family).or_default();
        match (command.verb, command.object) {
            // A file deletes what an earlier load has left, so a missing object is no error.
            ("delete" | "destroy" | "flush", _) if !tables.contains(name) => return Ok(()),
            ("delete" | "destroy", "table") => {
                tables.remove(name);
                return cursor.expect_end();
            }
            ("add" | "create", "table") => {
                command.check_is_new(tables.contains(name), name)?;
                self.declare_table(family, name).is_dormant = false;
            }
            _ => {}
        }
        // The tables are taken out while the command runs, so that it can use the rest of `self`.
        let mut tables = self.tables.remove(&family).unwrap_or_default();
        let table = tables.get_mut(&format!("{} table", family.keyword()), name, command.place);
        let outcome = table.and_then(|table| self.in_table(command, table, cursor));
        self.tables.insert(family, tables);
        outcome
    }

    fn in_table(&mut self, command: Command, table: &mut Table, mut cursor: Cursor) -> Result<()> {
        let Command { verb, object, place } = command;
        match (verb, object) {
            ("add" | "create", "table") => return self.table_block(table, cursor),
            ("flush", "table") => {
                let chains = table.chains.values_mut();
                self.budget.spend(chains.len(), place)?;
                chains.for_each(|chain| chain.rules.clear());
                return cursor.expect_end();
            }
            _ => {}
        }
        let name = cursor.text(&format!("a name after the table {}", table.name))?;
        let exists = match object {
            "chain" => table.chains.contains(name),
            "set" | "map" => table.sets.contains(name),
            "counter" => table.counters.contains(name),
            "limit" => table.limits.contains(name),
            _ => false,
        };
        match (verb, object) {
            (_, "rule") if matches!(cursor.peek(), "handle" | "position") => {
                return refuse_handle(place);
            }
            ("add" | "insert", "rule") => return self.add_rule(command, table, name, cursor),
            ("add" | "create" | "delete" | "destroy", "element") => {
                let change = match verb {
                    "delete" => ElementChange::Delete,
                    "destroy" => ElementChange::Destroy,
                    _ => ElementChange::Add,
                };
                let set = table.sets.get_mut("set or map", name, place)?;
                return self.change_elements(set, change, cursor);
            }
            (_, "rule" | "element" | "table" | "ruleset") => return command.refuse(),
            ("add" | "create", _) => {
                command.check_is_new(exists, name)?;
                return self.declare_object(table, object, name, cursor, place);
            }
            ("delete" | "destroy", "chain") => table.chains.remove(name),
            ("delete" | "destroy", "set" | "map") => table.sets.remove(name),
            ("delete" | "destroy", "counter") => table.counters.remove(name),
            ("delete" | "destroy", "limit") => table.limits.remove(name),
            ("delete" | "destroy", _) | ("flush", "meter") => return Ok(()),
            ("flush", "chain") => table.chains.get_mut(object, name, place)?.rules.clear(),
            ("flush", "set" | "map") => table.sets.get_mut(object, name, place)?.changes.clear(),
            ("rename", "chain") => {
                table.chains.get(object, name, place)?;
                let new = cursor.text("the chain's new name")?;
                if table.chains.contains(new) {
                    return place.invalid(format!("the chain {new} exists already"));
                }
                table.chains.rename(name, new);
            }
            _ => return command.refuse(),
        }
        cursor.expect_end()
    }

    fn add_rule(
        &mut self,
        command: Command,
        table: &mut Table,
        chain: &str,
        mut cursor: Cursor<'_>,
    ) -> Result<()> {
        let rules = &mut table.chains.get_mut("chain", chain, command.place)?.rules;
        let is_added = command.verb == "add";
        let mut position = if is_added { rules.len() } else { 0 };
        if cursor.eat("index") {
            let index: usize = cursor.number("the index of a rule")?;
            if index >= rules.len() {
                let problem = format!("the chain {chain} has no rule with the index {index}");
                return command.place.invalid(problem + ": the first rule has the index 0");
            }
            position = index + usize::from(is_added);
        }
        if cursor.is_at_end() {
            return cursor.expected("a rule");
        }
        // Making room in the middle of a chain moves rules, which must not take unbounded time.
        let moved = position.min(rules.len() - position);
        if self.budget.spend(moved / 64, command.place).is_err() {
            return command
                .place
                .fatal("too many rules are inserted by index: write them in order");
        }
        rules.insert(position, self.rule(cursor.rest(), command.place)?);
        Ok(())
    }
}

impl Command {
    fn check_is_new(self, exists: bool, name: &str) -> Result<()> {
        if self.verb == "create" && exists {
            let object = self.object;
            return self
                .place
                .invalid(format!("the {object} {name} exists already: write \"add\""));
        }
        Ok(())
    }

    fn refuse(self) -> Result<()> {
        let Self { verb, object, place } = self;
        place.invalid(format!("\"{verb} {object}\" is not a complete command of nftables"))
    }
}

fn refuse_handle(place: Place) -> Result<()> {
    let advice = "only the kernel assigns handles, so edit the rule or object where it is declared";
    place.unsupported("a command with a handle", advice)
}

fn not_a_command(first: &Token) -> Result<()> {
    let advice = match first.keyword() {
        _ if first.block().is_some() => {
            "a block opens on the line of its declaration, and JSON is not read"
        }
        "*" | "-" | ":" | "ip6tables" | "iptables" => {
            "convert the rules of ip6tables with ip6tables-restore-translate"
        }
        "nft" => "write the command without \"nft\" and without a shell's quotes",
        _ => "start with a declaration such as \"table inet filter {\"",
    };
    let known = [VERBS, OBJECTS, QUERIES, &["include", "define", "redefine", "undefine"]].concat();
    let advice = match first.keyword() {
        "" | "nft" | "iptables" => advice.into(),
        word => suggestion(word, &known, advice),
    };
    first.place.invalid(format!("{} is not a command of nftables: {advice}", first.describe()))
}

/// Returns the place of an `ip6 saddr` or `ip6 daddr` that matches the packet's own header.
fn find_ipv6_address_match(tokens: &[Token]) -> Option<Place> {
    const OTHER_HEADERS: &[&str] =
        &["vxlan", "geneve", "gre", "gretap", "in", "out", "original", "reply", "typeof"];
    tokens.iter().enumerate().find_map(|(index, token)| {
        let before = index.checked_sub(1).map_or("", |before| tokens[before].keyword());
        let after = tokens.get(index + 1).map_or("", Token::keyword);
        match (token.keyword(), after) {
            ("ip6", "saddr" | "daddr") if !OTHER_HEADERS.contains(&before) => Some(token.place),
            _ => find_ipv6_address_match(token.block()?),
        }
    })
}
