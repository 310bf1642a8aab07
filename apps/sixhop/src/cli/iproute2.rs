//! Rewrites a command line in the style of iproute2's `ip` into one that the argument parser accepts.
//!
//! `ip` has long options with a single dash, and resolves an abbreviation by a fixed order of
//! precedence: `r` is `route` and not `run`, and `l` is `list` and not `load`. clap supports
//! neither. The words after the verb are parsed by the commands themselves.

use std::ffi::OsString;

use anyhow::Result;

use crate::command::node::{Color, Style};
use crate::output::failure::usage_error;

/// What a word of `ip` means to sixhop.
#[derive(Clone, Copy)]
enum Meaning {
    /// The name that the argument parser knows.
    Is(&'static str),
    /// sixhop has no equivalent. The text says what to do instead.
    Unsupported(&'static str),
}
use Meaning::{Is, Unsupported};

/// Words in `ip`'s order of precedence: an abbreviation means the first word that begins with it.
type Table = &'static [(&'static str, Meaning)];

const ONLY_IPV6: Meaning = Unsupported("sixhop handles only IPv6");
const NO_TUNNELS: Meaning = Unsupported("sixhop has no tunnels");
const ONE_TABLE: Meaning = Unsupported("sixhop has one routing table, which `sixhop route` shows");
const IN_CONFIGURATION: Meaning =
    Unsupported("interfaces are defined in the configuration: edit it, and run `sixhop reload`");

const OPTIONS: Table = &[
    ("family", Is("family")),
    ("4", ONLY_IPV6),
    ("6", Is("always")),
    ("0", ONLY_IPV6),
    ("M", ONLY_IPV6),
    ("B", ONLY_IPV6),
    ("human-readable", Is("always")),
    ("stats", Is("stats")),
    ("statistics", Is("stats")),
    ("details", Is("details")),
    ("resolve", Unsupported("tables always show addresses, and no names")),
    ("oneline", Is("brief")),
    ("timestamp", Unsupported("`sixhop neighbor watch` always shows the time")),
    ("tshort", Unsupported("`sixhop neighbor watch` always shows the time")),
    ("batch", Unsupported("`sixhop route load FILE` adds many routes at once")),
    ("brief", Is("brief")),
    ("json", Is("json")),
    ("pretty", Is("always")),
    ("color", Is("color")),
    ("netns", Unsupported("select a node with --socket PATH")),
    ("Numeric", Is("always")),
];

const OBJECTS: Table = &[
    ("address", Is("address")),
    ("addrlabel", Unsupported("sixhop uses the default policy table of RFC 6724")),
    ("maddress", Unsupported("`sixhop explain GROUP%NAME` shows whether the node is in a group")),
    ("route", Is("route")),
    ("rule", ONE_TABLE),
    ("neighbor", Is("neighbor")),
    ("neighbour", Is("neighbor")),
    ("ntable", Unsupported("the `nd` keys of the configuration set these timers")),
    ("link", Is("interface")),
    ("tunnel", NO_TUNNELS),
    ("tuntap", IN_CONFIGURATION),
    ("monitor", Is("monitor")),
    ("xfrm", NO_TUNNELS),
    ("mroute", Unsupported("sixhop does not route multicast")),
    ("netns", Unsupported("select a node with --socket PATH")),
    ("vrf", ONE_TABLE),
    ("nexthop", Unsupported("write the paths in the route: `PREFIX nexthop via ADDRESS dev NAME`")),
];

const ADDRESS_VERBS: Table = &[
    ("add", Is("add")),
    ("change", Is("change")),
    ("chg", Is("change")),
    ("replace", Is("add")),
    ("delete", Is("del")),
    ("list", Is("list")),
    ("show", Is("list")),
    ("lst", Is("list")),
    ("flush", Is("flush")),
    ("save", Unsupported("put lasting addresses in the configuration")),
    ("restore", Unsupported("put lasting addresses in the configuration")),
];

const ROUTE_VERBS: Table = &[
    ("add", Is("add")),
    ("change", Is("change")),
    ("chg", Is("change")),
    ("replace", Is("add")),
    ("prepend", Is("append")),
    ("append", Is("append")),
    ("delete", Is("del")),
    ("list", Is("list")),
    ("show", Is("list")),
    ("lst", Is("list")),
    ("get", Is("get")),
    ("flush", Is("flush")),
    ("save", Unsupported("keep lasting routes in a route file")),
    ("restore", Unsupported("`sixhop route load FILE` reads the text that `ip -6 route` prints")),
];

const NEIGHBOR_VERBS: Table = &[
    ("add", Is("add")),
    ("change", Is("change")),
    ("chg", Is("change")),
    ("replace", Is("add")),
    ("delete", Is("del")),
    ("get", Is("get")),
    ("show", Is("list")),
    ("lst", Is("list")),
    ("list", Is("list")),
    ("flush", Is("flush")),
    ("watch", Is("watch")),
    ("monitor", Is("watch")),
];

const LINK_VERBS: Table = &[
    ("add", IN_CONFIGURATION),
    ("show", Is("list")),
    ("set", Is("set")),
    ("change", Is("set")),
    ("replace", IN_CONFIGURATION),
    ("delete", IN_CONFIGURATION),
    ("lst", Is("list")),
    ("list", Is("list")),
];

/// The commands that accept `ip`'s syntax, each with all the names that the parser knows it by.
const COMMANDS: [(&[&str], Table); 4] = [
    (&["address", "addresses"], ADDRESS_VERBS),
    (&["route", "routes"], ROUTE_VERBS),
    (&["neighbor", "neighbors"], NEIGHBOR_VERBS),
    (&["interface", "interfaces"], LINK_VERBS),
];

/// Returns what `word` abbreviates in `table`, or `None` if it abbreviates nothing there.
fn resolve(word: &str, table: Table, context: &str) -> Result<Option<&'static str>> {
    match table.iter().find(|(name, _)| !word.is_empty() && name.starts_with(word)) {
        None => Ok(None),
        Some((_, Is(name))) => Ok(Some(name)),
        Some((name, Unsupported(advice))) => {
            Err(usage_error(format!("`{context}{name}` is not supported: {advice}")))
        }
    }
}

/// Returns the command line for the argument parser, and the output options that were removed.
pub fn translate(arguments: impl IntoIterator<Item = OsString>) -> Result<(Vec<OsString>, Style)> {
    let mut rest = Vec::from_iter(arguments);
    rest.reverse();
    let mut line = Translator { done: Vec::from_iter(rest.pop()), rest, style: Style::default() };
    line.translate_command()?;
    line.done.extend(line.rest.into_iter().rev());
    Ok((line.done, line.style))
}

struct Translator {
    done: Vec<OsString>,
    /// The words that are left, in reverse order.
    rest: Vec<OsString>,
    style: Style,
}

impl Translator {
    fn translate_command(&mut self) -> Result<()> {
        let Some(word) = self.next_word()? else { return Ok(()) };
        let name = resolve(&word, OBJECTS, "")?.unwrap_or(&word);
        if name == "monitor" {
            return self.translate_monitor();
        }
        let is_named = |names: &[&str]| {
            names.contains(&name) || (name.starts_with("in") && names[0].starts_with(name))
        };
        let Some((names, verbs)) = COMMANDS.into_iter().find(|(names, _)| is_named(names)) else {
            self.done.push(word.into());
            return Ok(());
        };
        self.done.push(names[0].into());

        let Some(word) = self.next_word()? else { return Ok(()) };
        let mut verb = resolve(&word, verbs, &format!("{} ", names[0]))?.unwrap_or(&word);
        let position = self.done.len();
        // `watch` has a `-c` of its own.
        let mut operands = 0;
        while verb != "watch"
            && let Some(operand) = self.next_word()?
        {
            operands += usize::from(!["dev", "up"].contains(&&*operand));
            operands += usize::from(operand == "up" && operands > 0);
            self.done.push(operand.into());
        }
        // People type `link s` for both `show` and `set`. Only a setting makes it `set`.
        if names[0] == "interface" && word == "s" && operands > 1 {
            verb = "set";
        }
        self.done.insert(position, verb.into());
        Ok(())
    }

    fn translate_monitor(&mut self) -> Result<()> {
        let object = self.next_word()?.unwrap_or_default();
        if resolve(&object, OBJECTS, "monitor ")? != Some("neighbor") {
            return Err(usage_error("only neighbors can be monitored: use `sixhop monitor neigh`"));
        }
        self.done.extend(["neighbor".into(), "watch".into()]);
        Ok(())
    }

    /// Handles the options up to the next other word, and returns that word. Returns `None` at the
    /// end, and where the rest of the line must stay as it is.
    fn next_word(&mut self) -> Result<Option<String>> {
        while let Some(word) = self.rest.pop_if(|it| it.to_str().is_some_and(|it| it != "--")) {
            let word = word.to_string_lossy().into_owned();
            match word.strip_prefix('-') {
                None | Some("") => return Ok(Some(word)),
                // These select the addresses that lack a flag, and are not options.
                Some(flag @ ("tentative" | "deprecated" | "dadfailed")) => {
                    return Ok(Some(format!("not-{flag}")));
                }
                Some("-socket") => {
                    self.done.extend([word.into()].into_iter().chain(self.rest.pop()))
                }
                Some("help") => self.done.push("--help".into()),
                Some("Version") => self.done.push("--version".into()),
                Some("h") => self.done.push(word.into()),
                Some(_) => self.translate_option(word)?,
            }
        }
        Ok(None)
    }

    fn translate_option(&mut self, word: String) -> Result<()> {
        let name = word.strip_prefix("--").unwrap_or(&word[1..]);
        let (name, value) = name.split_once('=').map_or((name, None), |(it, to)| (it, Some(to)));
        match (resolve(name, OPTIONS, "-")?, value) {
            // sixhop always behaves as these options ask.
            (Some("always"), None) => {}
            (Some("json"), None) => self.done.push("--json".into()),
            (Some("brief"), None) => self.style.brief = true,
            (Some("stats"), None) => self.style.statistics = true,
            (Some("details"), None) => self.style.details = true,
            (Some("color"), None | Some("always")) => self.style.color = Color::Always,
            (Some("color"), Some("auto")) => self.style.color = Color::Auto,
            (Some("color"), Some("never")) => self.style.color = Color::Never,
            (Some("color"), _) => return Err(usage_error("-color is always, auto or never")),
            (Some("family"), None) => {
                if self.rest.pop().is_none_or(|family| family != "inet6") {
                    return Err(usage_error("sixhop handles only IPv6: write `-family inet6`"));
                }
            }
            _ => self.done.push(word.into()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(line: &str) -> String {
        let words = ["sixhop"].into_iter().chain(line.split(' ')).map(OsString::from);
        match translate(words) {
            Ok((words, _)) => words[1..].join(" ".as_ref()).display().to_string(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn abbreviations_follow_the_precedence_of_ip() {
        for (typed, meant) in [
            ("a", "address"),
            ("-6 -c -br a s lan", "address list lan"),
            ("a a fd00::1/64 dev lan", "address add fd00::1/64 dev lan"),
            ("-j -p ro l", "--json route list"),
            ("-f inet6 r r default dev a", "route add default dev a"),
            ("r ap ::/0 dev a", "route append ::/0 dev a"),
            ("rout g ::1 -json", "route get ::1 --json"),
            ("n f all", "neighbor flush all"),
            ("l", "interface"),
            ("int s dev lan", "interface list dev lan"),
            ("l s up", "interface list up"),
            ("l s lan up", "interface set lan up"),
            ("link s dev lan mtu 9000", "interface set dev lan mtu 9000"),
            ("addr show -tentative", "address list not-tentative"),
            ("mon n dev lan", "neighbor watch dev lan"),
        ] {
            assert_eq!(translated(typed), meant);
        }
    }

    #[test]
    fn sixhops_own_command_lines_are_unchanged() {
        for line in [
            "run --router --tap a",
            "router",
            "role host",
            "nc -l -6 -d -n -s ::1 80",
            "ping -c 3 -s 100 -t 4 ::1",
            "trace -c 0 -p 80",
            "neighbor watch -c 2 dev lan",
            "--socket r route load -",
            "route load -- -6",
            "--socket -6 --json status",
            "interface set s link-local fe80::1",
            "route -h",
            "-V",
        ] {
            assert_eq!(translated(line), line);
        }
    }

    #[test]
    fn what_sixhop_lacks_is_named_with_an_alternative() {
        for (typed, advice) in [
            ("-4 a", "only IPv6"),
            ("-f inet r", "only IPv6"),
            ("-n blue a", "--socket"),
            ("-b file", "route load"),
            ("ru", "`rule` is not supported"),
            ("link add x type veth", "sixhop reload"),
            ("r save", "route file"),
            ("monitor route", "only neighbors"),
        ] {
            assert!(translated(typed).contains(advice), "{typed}: {}", translated(typed));
        }
    }
}
