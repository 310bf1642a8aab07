//! The chains of a table by index, and the verdicts that refer to them.

use std::{collections::HashMap, rc::Rc};

use sixhop_filter::model::Verdict;

use crate::{
    script::{Chain, Rule, Table},
    syntax::{Cursor, Place, Result, Token, render, statements},
};

pub const VERDICTS: &[&str] = &["accept", "drop", "jump", "goto", "return", "continue"];

/// A table's declared chains, followed by the anonymous chains (`jump { ... }`) read so far.
pub struct Chains<'t> {
    table: &'t Table,
    pub declared: Vec<(&'t Rc<str>, &'t Chain)>,
    indexes: HashMap<&'t str, usize>,
    anonymous: Vec<(Place, Vec<Rule>)>,
}

impl<'t> Chains<'t> {
    pub fn new(table: &'t Table) -> Self {
        let declared = table.chains.in_order();
        let indexes = declared.iter().enumerate().map(|(index, it)| (&**it.0, index)).collect();
        Self { table, declared, indexes, anonymous: Vec::new() }
    }

    /// Returns the name, the place and the rules of a chain.
    pub fn get(&self, index: usize) -> (String, Place, Vec<Rule>) {
        if let Some((name, chain)) = self.declared.get(index) {
            return (name.to_string(), chain.place, chain.rules.iter().cloned().collect());
        }
        let number = index - self.declared.len();
        let (place, rules) = &self.anonymous[number];
        (format!("__chain{number}"), *place, rules.clone())
    }

    /// Returns the regular chains to which no rule or map of the table jumps.
    pub fn unused(&self) -> Vec<usize> {
        let mut is_used = Vec::from_iter(self.declared.iter().map(|it| it.1.attachment.is_some()));
        let rules = self.declared.iter().flat_map(|it| &it.1.rules).map(|rule| &rule.tokens);
        let maps = self.table.sets.in_order().into_iter().filter(|it| it.1.is_map);
        let elements = maps.flat_map(|it| &it.1.changes).map(|change| &change.tokens);
        rules.chain(elements).for_each(|tokens| self.mark_targets(tokens, &mut is_used));
        (0..is_used.len()).filter(|&index| !is_used[index]).collect()
    }

    fn mark_targets(&self, tokens: &[Token], is_used: &mut [bool]) {
        for (position, token) in tokens.iter().enumerate() {
            if let Some(block) = token.block() {
                self.mark_targets(block, is_used);
            } else if matches!(token.keyword(), "jump" | "goto")
                && let Some(name) = tokens.get(position + 1).and_then(Token::text)
                && let Some(&index) = self.indexes.get(&**name)
            {
                is_used[index] = true;
            }
        }
    }

    /// Reads a verdict.
    pub fn verdict(&mut self, cursor: &mut Cursor<'_>) -> Result<Verdict> {
        Ok(match cursor.one_of("a verdict", VERDICTS)? {
            "accept" => Verdict::Accept,
            "drop" => Verdict::Drop,
            "return" => Verdict::Return,
            "continue" => Verdict::Continue,
            "jump" => Verdict::Jump(self.target(cursor)?),
            _ => Verdict::Goto(self.target(cursor)?),
        })
    }

    fn target(&mut self, cursor: &mut Cursor<'_>) -> Result<usize> {
        let place = cursor.place();
        if let Some(block) = cursor.eat_block() {
            let rule =
                |it: &[Token]| Rule { place: it[0].place, text: render(it), tokens: it.into() };
            self.anonymous.push((place, statements(block).map(rule).collect()));
            return Ok(self.declared.len() + self.anonymous.len() - 1);
        }
        let name = cursor.text("the name of a chain")?;
        match self.table.chains.get("chain", name, place)?.attachment {
            None => Ok(self.indexes[&**name]),
            Some(_) => place.invalid(format!(
                "the chain {name} has a hook, so no rule can jump to it: move its rules to a chain \
                 without one"
            )),
        }
    }
}
