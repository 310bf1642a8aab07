//! Reads routes as `ip -6 route` prints them: a whole file, or one route from a command line.

mod interfaces;
mod line;
mod progress;
mod table;
#[cfg(test)]
mod tests;

use std::{borrow::Cow, io::Read};

use sixhop_proto::route::Route;

pub(crate) use self::{
    interfaces::{Interfaces, check_destination},
    line::via,
};
use self::{
    line::{Draft, Words},
    progress::Progress,
    table::Table,
};
use sixhop_text::{self as text, InputError, Lines};

/// The largest route file, unpacked. The longest table, printed by `ip`, takes about 350 MiB.
const MAX_FILE: u64 = 1 << 30;

/// The routes of a file, sorted, with one for each prefix. `interfaces` are the names of the node's
/// interfaces, in the order of their ids.
pub(crate) fn read(
    source: impl Read,
    name: &str,
    interfaces: &[&str],
) -> Result<Vec<Route>, InputError> {
    let interfaces = Interfaces(interfaces);
    let at = |number| move |problem: String| InputError::at(name, number, &problem);
    let mut lines = Lines::new(source, name, MAX_FILE)?;
    let (mut table, mut progress) = (Table::default(), Progress::new(name));
    // A route is whole only when the next begins, as `nexthop` lines may follow it.
    let mut last: Option<(usize, Draft)> = None;
    while let Some((number, line)) = lines.next()? {
        let line = without_colors(&line);
        let mut words = Words::new(text::without_comment(&line));
        // `ip -d` adds an `nh_info` line, which repeats what the route says. With `-o` too, the
        // route's paths follow on that line.
        let has_details = words.take("nh_info");
        if has_details {
            words.skip_details();
        }
        if words.is_empty() {
            continue;
        }
        match &mut last {
            Some((_, draft)) if has_details || words.take("nexthop") => {
                draft.next_hops(words, interfaces).map_err(at(number))?;
            }
            _ => {
                if let Some((first, draft)) = last.take() {
                    table.add(first, draft).map_err(at(first))?;
                }
                last = Some((number, Draft::parse(words, interfaces).map_err(at(number))?));
                progress.count_route();
            }
        }
    }
    if let Some((first, draft)) = last {
        table.add(first, draft).map_err(at(first))?;
    }
    progress.finish();
    table.into_routes().map_err(|(number, problem)| at(number)(problem))
}

/// `ip -c` colours words with `ESC [ NUMBERS m`, even in a file if it is told "always".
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

/// One route, such as `fd00::/32 via fe80::1 dev lan`. None is passed over.
pub(crate) fn parse_one(line: &str, interfaces: &[&str]) -> Result<Route, InputError> {
    whole_route(line, Interfaces(interfaces)).map_err(InputError::new)
}

fn whole_route(text: &str, interfaces: Interfaces) -> Result<Route, String> {
    let draft = Draft::parse(Words::new(text), interfaces)?;
    check_destination(draft.prefix)?;
    let prefix = draft.prefix;
    let target = draft.into_target()?.ok_or(
        "local, anycast and multicast routes follow from an interface's settings: change those",
    )?;
    Ok(Route { prefix, target })
}
