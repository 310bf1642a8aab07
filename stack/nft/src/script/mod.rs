//! Runs the commands of a file, starting from an empty rule set as `nft -f` does after a boot.
//!
//! The result is the tables that remain declared at the end. Their rules and set elements are still
//! tokens, with the variables replaced.

mod block;
mod command;
mod declaration;
mod include;
mod variables;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    rc::Rc,
};

pub use self::declaration::{
    Attachment, Chain, ElementChange, Elements, Family, Named, Rule, Set, Table,
};
use self::{include::Includes, variables::Variables};
use crate::syntax::{Budget, Cursor, Diagnostics, FaultKind, Result, Token, statements, tokenize};

/// The state of a file's commands while they run.
pub struct Script<'a> {
    diagnostics: &'a mut Diagnostics,
    budget: Budget,
    includes: Includes,
    variables: Variables,
    tables: HashMap<Family, Named<Table>>,
    /// The number of tables and chains that have been declared, which gives each its position.
    declarations: usize,
}

/// What runs the statements of a block, other than includes and definitions of variables.
type Handler<'h, 'a> = &'h mut dyn FnMut(&mut Script<'a>, &[Token]) -> Result<()>;

impl<'a> Script<'a> {
    /// Runs `text`, which was read from `path` if there is one. Returns the tables in the order of
    /// their declaration, and the files that were read.
    pub fn run(
        text: &str,
        name: &str,
        path: Option<&Path>,
        diagnostics: &'a mut Diagnostics,
    ) -> (Vec<Table>, Vec<PathBuf>) {
        let mut script = Self {
            diagnostics,
            budget: Budget::default(),
            includes: Includes::new(path, text.len()),
            variables: Variables::default(),
            tables: HashMap::new(),
            declarations: 0,
        };
        script.run_text(text, name, &mut Self::command);
        let mut tables = Vec::from_iter(script.tables.into_values().flat_map(Named::into_values));
        tables.sort_by_key(|table| table.position);
        (tables, script.includes.into_files())
    }

    fn run_text(&mut self, text: &str, name: &str, handler: Handler<'_, 'a>) {
        let tokens = tokenize(text, self.diagnostics.add_file(name), &mut self.budget);
        if let Some(tokens) = self.diagnostics.check(tokens) {
            self.run_statements(&tokens, handler);
        }
    }

    /// Runs the block that ends the statement at `cursor`, if there is one. The variables that the
    /// block defines end with it.
    fn run_block(&mut self, mut cursor: Cursor<'_>, handler: Handler<'_, 'a>) -> Result<()> {
        if let Some(block) = cursor.eat_block() {
            self.variables.enter_block();
            self.run_statements(block, handler);
            self.variables.leave_block();
        }
        cursor.expect_end()
    }

    fn run_statements(&mut self, tokens: &[Token], handler: Handler<'_, 'a>) {
        for statement in statements(tokens) {
            if self.diagnostics.should_stop() {
                return;
            }
            let outcome = match statement[0].keyword() {
                "include" => self.include(statement, handler),
                "define" | "redefine" | "undefine" => {
                    self.variables.run(statement, &mut self.budget)
                }
                _ => handler(self, statement),
            };
            self.diagnostics.check(outcome);
        }
    }

    fn include(&mut self, statement: &[Token], handler: Handler<'_, 'a>) -> Result<()> {
        let place = statement[0].place;
        let mut cursor = Cursor::new(&statement[1..], place);
        let pattern = cursor.text("a file name in double quotes")?;
        cursor.expect_end()?;
        let outcome = self.includes.find(pattern, place).and_then(|paths| {
            for path in paths {
                let text = self.includes.enter(&path, place)?;
                self.run_text(&text, &path.to_string_lossy(), handler);
                self.includes.leave();
                if self.diagnostics.should_stop() {
                    break;
                }
            }
            Ok(())
        });
        outcome.inspect_err(|_| self.variables.report_unknown_as(FaultKind::Consequence))
    }

    /// Returns `tokens` with their variables replaced.
    fn expand(&mut self, tokens: &[Token]) -> Result<Rc<[Token]>> {
        self.variables.expand(tokens, &mut self.budget)
    }
}
