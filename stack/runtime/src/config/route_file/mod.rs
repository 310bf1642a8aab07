//! Reads routes as `ip -6 route` prints them: a whole file, or one route from a command line.

mod caveat;
mod interfaces;
mod line;
mod progress;
mod table;
#[cfg(test)]
mod tests;
mod words;

use std::{borrow::Cow, io::Read};

use sixhop_proto::{
    route::{MAX_ROUTES, Route},
    time::Lifetime,
};
use sixhop_text::{self as text, Errors, InputError, Lines};

use self::{
    caveat::{Caveat, Caveats},
    line::Draft,
    progress::Progress,
    table::Table,
    words::Words,
};
pub(crate) use self::{
    interfaces::{InterfaceList, Interfaces, check_destination},
    line::with_paths,
};

/// The largest route file, uncompressed. The largest table, printed by `ip`, takes about 350 MiB.
const MAX_FILE: u64 = 1 << 30;

/// The routes of a file or a command.
#[derive(Debug, PartialEq)]
pub(crate) struct Parsed {
    /// Sorted by prefix, and then by rank.
    pub routes: Vec<Route>,
    /// What the routes do not do although the text says so.
    pub warnings: Vec<String>,
}

/// Reads a route file. Messages call it `name`. The error lists every invalid route.
pub(crate) fn read(
    source: impl Read,
    name: &str,
    interfaces: &dyn Interfaces,
) -> Result<Parsed, InputError> {
    let mut lines = Lines::new(source, name, MAX_FILE)?;
    let (table, caveats, errors) = Default::default();
    let mut reader = Reader { name, interfaces, current: Current::None, table, caveats, errors };
    let mut progress = Progress::new(name);
    while !reader.errors.is_full() {
        match lines.next() {
            Ok(Some((number, line))) if reader.read_line(number, &line)? => progress.count_route(),
            Ok(Some(_)) => {}
            Ok(None) => break,
            Err(error) => return Err(reader.errors.end_with(error)),
        }
    }
    reader.end_route()?;
    progress.finish();
    let Reader { table, mut caveats, mut errors, .. } = reader;
    let fail = |line, problem: String| errors.push(InputError::at(name, line, &problem));
    let routes = table.into_routes(&mut caveats, fail);
    errors.finish()?;
    let mut warnings = caveats.into_warnings(name);
    // A failed export leaves an empty file.
    warnings.extend(
        routes.is_empty().then(|| text::printable(&format!("{name}: the file has no routes"))),
    );
    Ok(Parsed { routes, warnings })
}

/// The route that is being read. It is complete only when the next one begins, because `nexthop`
/// lines may follow it.
enum Current {
    None,
    /// A route, and the number of its first line.
    Valid(usize, Draft),
    /// A route whose error has been recorded. Its further lines are skipped.
    Invalid,
}

struct Reader<'a> {
    name: &'a str,
    interfaces: &'a dyn Interfaces,
    current: Current,
    table: Table,
    caveats: Caveats,
    errors: Errors,
}

impl Reader<'_> {
    /// Returns whether the line begins a route, or an error after which reading cannot go on.
    fn read_line(&mut self, number: usize, line: &str) -> Result<bool, InputError> {
        let line = without_colors(line);
        let mut words = Words::new(text::without_comment(&line));
        // `ip -d` adds an `nh_info` line, which repeats the route. With `-o` too, the route's paths
        // follow on that line.
        let has_details = words.eat(&["nh_info"]);
        if has_details {
            words.skip_details();
        }
        if words.is_empty() {
            return Ok(false);
        }
        let continues =
            !matches!(self.current, Current::None) && (has_details || words.eat(&["nexthop"]));
        let outcome = match &mut self.current {
            Current::Valid(_, draft) if continues => draft.next_hops(words, self.interfaces),
            Current::Invalid if continues => Ok(()),
            _ => {
                self.end_route()?;
                let draft = Draft::parse(words, self.interfaces);
                draft.map(|draft| self.current = Current::Valid(number, draft))
            }
        };
        if let Err(problem) = outcome {
            self.errors.push(InputError::at(self.name, number, &problem));
            self.current = Current::Invalid;
        }
        Ok(!continues)
    }

    fn end_route(&mut self) -> Result<(), InputError> {
        let Current::Valid(line, draft) = std::mem::replace(&mut self.current, Current::None)
        else {
            return Ok(());
        };
        draft.caveats.iter().for_each(|caveat| self.caveats.add(line, *caveat));
        match draft.into_route() {
            Ok(Some(_)) if self.table.is_full() => {
                let problem = format!("there are more than {MAX_ROUTES} routes: leave some out");
                let error = InputError::at(self.name, line, &problem);
                return Err(std::mem::take(&mut self.errors).end_with(error));
            }
            Ok(Some(route)) => {
                if route.lifetime != Lifetime::FOREVER {
                    self.caveats.add(line, Caveat::Expires);
                }
                self.table.add(line, route);
            }
            Ok(None) => {}
            Err(problem) => self.errors.push(InputError::at(self.name, line, &problem)),
        }
        Ok(())
    }
}

/// Removes the `ESC [ NUMBERS m` sequences with which `ip -c=always` colors words.
fn without_colors(line: &str) -> Cow<'_, str> {
    if !line.contains('\x1b') {
        return line.into();
    }
    let mut parts = line.split('\x1b');
    let mut plain = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let is_code = |character: char| character.is_ascii_digit() || character == ';';
        match part.strip_prefix('[').and_then(|it| it.trim_start_matches(is_code).strip_prefix('m'))
        {
            Some(text) => plain += text,
            None => plain.extend(["\x1b", part]),
        }
    }
    plain.into()
}

/// Reads one route, such as `fd00::/32 via fe80::1 dev lan`. A route that a file would leave out is
/// an error here.
pub(crate) fn parse_one(line: &str, interfaces: &dyn Interfaces) -> Result<Parsed, InputError> {
    let parse = || {
        let draft = Draft::parse(Words::new(line), interfaces)?;
        check_destination(draft.prefix)?;
        if let Some(problem) = draft.caveats.iter().find_map(|caveat| caveat.as_error()) {
            return Err(problem);
        }
        let warnings = draft.caveats.iter().map(Caveat::to_string).collect();
        let route =
            draft.into_route()?.ok_or_else(|| Caveat::Derived.as_error().unwrap_or_default())?;
        Ok(Parsed { routes: vec![route], warnings })
    };
    parse().map_err(InputError::new)
}
