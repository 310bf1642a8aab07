//! `define`, `redefine`, `undefine`, and the replacement of variables by their values.

use std::{collections::HashMap, rc::Rc};

use crate::{
    limits,
    syntax::{Budget, Cursor, FaultKind, Kind, Place, Result, Token, name_suggestion, render},
};

/// The variables of the file, and of each block that encloses the current statement.
pub struct Variables {
    scopes: Vec<HashMap<Rc<str>, Definition>>,
    unknown: FaultKind,
}

/// A variable's value, in which other variables have been replaced already.
struct Definition {
    tokens: Rc<[Token]>,
    size: Size,
}

/// The number of tokens in a value and the depth of its braces, as if its blocks were not shared.
#[derive(Clone, Copy, Default)]
struct Size {
    tokens: usize,
    depth: usize,
}

impl Default for Variables {
    fn default() -> Self {
        Self { scopes: vec![HashMap::new()], unknown: FaultKind::Invalid }
    }
}

impl Variables {
    pub fn enter_block(&mut self) {
        self.scopes.push(HashMap::new());
    }

    pub fn leave_block(&mut self) {
        self.scopes.pop();
    }

    /// Sets the kind of fault for an unknown variable. After an include has failed, the missing
    /// file is the likely cause.
    pub fn report_unknown_as(&mut self, kind: FaultKind) {
        self.unknown = kind;
    }

    /// Runs a `define`, `redefine` or `undefine` statement.
    pub fn run(&mut self, statement: &[Token], budget: &mut Budget) -> Result<()> {
        let (verb, place) = (statement[0].keyword(), statement[0].place);
        let mut cursor = Cursor::new(&statement[1..], place);
        let name = cursor.text("the name of a variable")?;
        if verb == "undefine" {
            self.get(name, place)?;
            self.scopes.iter_mut().rev().find_map(|scope| scope.remove(name));
            return cursor.expect_end();
        }
        if verb == "define" && self.scopes.iter().any(|scope| scope.contains_key(name)) {
            return place.invalid(format!("${name} is already defined: write \"redefine\""));
        }
        cursor.expect("=")?;
        if cursor.is_at_end() {
            return cursor.expected("a value");
        }
        let mut size = Size::default();
        let tokens = self.replace(cursor.rest(), 0, &mut size, budget)?;
        if let Some(scope) = self.scopes.last_mut() {
            scope.insert(name.clone(), Definition { tokens, size });
        }
        Ok(())
    }

    /// Returns `tokens` with their variables replaced.
    pub fn expand(&self, tokens: &[Token], budget: &mut Budget) -> Result<Rc<[Token]>> {
        self.replace(tokens, 0, &mut Size::default(), budget)
    }

    /// Expands tokens that are inside `depth` braces, and adds the result to `size`.
    fn replace(
        &self,
        tokens: &[Token],
        depth: usize,
        size: &mut Size,
        budget: &mut Budget,
    ) -> Result<Rc<[Token]>> {
        let mut expanded: Vec<Token> = Vec::with_capacity(tokens.len());
        size.tokens += tokens.len();
        size.depth = size.depth.max(depth);
        for token in tokens {
            let with = |kind| Token { kind, place: token.place, is_spaced: token.is_spaced };
            let follows_prefix = || expanded.last().is_some_and(|last| last.keyword() == "prefix");
            match &token.kind {
                Kind::Variable(name) => {
                    let value = self.get(name, token.place)?;
                    budget.spend(value.size.tokens, token.place)?;
                    size.tokens += value.size.tokens;
                    size.depth = size.depth.max(depth + value.size.depth);
                    if size.depth > limits::NESTING {
                        let limit = limits::NESTING;
                        return token
                            .place
                            .fatal(format!("${name} nests braces over {limit} deep"));
                    }
                    // Parentheses keep `syn | ack` together beside other operators.
                    let is_formula = value.tokens.iter().any(|token| token.keyword() == "|");
                    expanded.extend(is_formula.then(|| with(Kind::Symbol("("))));
                    expanded.extend(value.tokens.iter().map(|token| with(token.kind.clone())));
                    expanded.extend(is_formula.then(|| with(Kind::Symbol(")"))));
                }
                Kind::Block(inner) => {
                    expanded.push(with(Kind::Block(self.replace(
                        inner,
                        depth + 1,
                        size,
                        budget,
                    )?)));
                }
                Kind::Quoted(text) if follows_prefix() => {
                    expanded.push(with(Kind::Quoted(self.interpolate(
                        text,
                        token.place,
                        budget,
                    )?)));
                }
                _ => expanded.push(token.clone()),
            }
        }
        Ok(expanded.into())
    }

    /// Replaces the variables in the prefix of a log statement.
    fn interpolate(&self, prefix: &str, place: Place, budget: &mut Budget) -> Result<Rc<str>> {
        let mut parts = prefix.split('$');
        let mut text = String::from_iter(parts.next());
        for part in parts {
            let is_in_name = |it: char| it.is_ascii_alphanumeric() || "/-_.".contains(it);
            let (name, rest) = part.split_at(part.find(|it| !is_in_name(it)).unwrap_or(part.len()));
            if name.is_empty() {
                text.push('$');
            } else {
                let value = self.get(name, place)?;
                budget.spend(value.size.tokens, place)?;
                text.push_str(render(&value.tokens).trim_matches('"'));
            }
            text.push_str(rest);
            if text.len() > limits::WORD_BYTES {
                let limit = limits::WORD_BYTES;
                return place.invalid(format!("the prefix is longer than {limit} bytes"));
            }
        }
        Ok(text.into())
    }

    fn get(&self, name: &str, place: Place) -> Result<&Definition> {
        self.scopes.iter().rev().find_map(|scope| scope.get(name)).ok_or_else(|| {
            if self.unknown == FaultKind::Consequence {
                return place.fault(self.unknown, "");
            }
            let advice = name_suggestion(
                name,
                self.scopes.iter().flat_map(HashMap::keys),
                "define it before this line",
            );
            place.fault(self.unknown, format!("${name} is not defined: {advice}"))
        })
    }
}
