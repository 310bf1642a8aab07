//! Checks that the argument parser accepts every `sixhop ...` in the manual.
//!
//! A synopsis is tried in each of its forms: with and without each `[part]`, and with each of
//! `a|b`. In a line with a placeholder in capitals, any value is accepted.

use clap::builder::ValueParser;
use clap::error::ErrorKind;
use clap::{Command, CommandFactory, Parser};

use super::{Code, code_in, code_in_the_manual};
use crate::cli::{self, Arguments, iproute2};
use crate::client::Client;
use crate::command::node;
use crate::output::{Format, failure::Failure};
use crate::protocol::SocketPath;

/// Programs that run the rest of their line.
const WRAPPERS: &[&str] = &["sudo", "ip", "setpriv", "taskset", "timeout", "time", "watch", "exec"];

/// Returns the arguments of each call of the program in one line of a shell script.
fn calls(line: &str) -> Vec<Vec<String>> {
    let line = line.trim_start().trim_start_matches("$ ");
    let mut commands = vec![Vec::new()];
    let mut depth = 0;
    for word in shlex::Shlex::new(line) {
        depth += word.matches(['[', '(']).count();
        let is_operator = word.trim_start_matches('2').starts_with(['|', '&', '<', '>']);
        let ends = word.ends_with(';');
        if is_operator && depth == 0 {
            commands.push(Vec::new());
        } else {
            depth = depth.saturating_sub(word.matches([']', ')']).count());
            commands.last_mut().unwrap().push(word.trim_end_matches(';').to_owned());
            commands.extend(ends.then(Vec::new));
        }
    }
    let arguments = |words: Vec<String>| {
        let is_program = |word: &String| {
            word == "sixhop" || ["release/sixhop", "bin/sixhop"].iter().any(|it| word.ends_with(it))
        };
        let first = words.iter().position(|word| !word.contains('='))?;
        let is_an_argument = |at: usize| at > 0 && ["-u", "user"].contains(&&*words[at - 1]);
        let at = (first..words.len()).find(|&at| is_program(&words[at]) && !is_an_argument(at))?;
        // After `sudo` the name may be another program's argument, as in `sudo systemctl stop`.
        let is_run = at == first
            || (WRAPPERS.contains(&&*words[first]) && !words[first..at].iter().any(takes_names));
        // `sixhop = ...` is a dependency in a Cargo.toml.
        let is_key = words.get(at + 1).is_some_and(|next| next == "=");
        (is_run && !is_key).then(|| words[at + 1..].to_vec())
    };
    commands.into_iter().filter_map(arguments).collect()
}

fn takes_names(program: &String) -> bool {
    let programs = ["systemctl", "journalctl", "apt", "apt-get", "setcap", "install", "chgrp"];
    programs.contains(&&**program)
}

/// Returns every form of a synopsis.
fn forms(words: &[String]) -> Vec<Vec<String>> {
    let Some((first, rest)) = words.split_first() else { return vec![Vec::new()] };
    let is_address = first.contains("]:");
    let (choices, rest): (Vec<Vec<String>>, _) = if first.starts_with(['[', '(']) && !is_address {
        let mut depth = 0;
        let closes = |word: &String| {
            depth += word.matches(['[', '(']).count();
            depth -= word.matches([']', ')']).count();
            depth == 0
        };
        let (group, rest) = words.split_at(words.iter().position(closes).unwrap_or(0) + 1);
        let group = group.join(" ");
        let group = group.trim_end_matches("...");
        let inner = Vec::from_iter(group[1..group.len() - 1].split(' ').map(String::from));
        let choices = inner.split(|word| word == "|").flat_map(forms);
        (choices.chain(first.starts_with('[').then(Vec::new)).collect(), rest)
    } else if ["OPTIONS", "..."].contains(&&**first) {
        (vec![Vec::new()], rest)
    } else {
        (first.split('|').map(|word| vec![word.to_owned()]).collect(), rest)
    };
    let tails = forms(rest);
    choices.iter().flat_map(|head| tails.iter().map(move |tail| [&**head, tail].concat())).collect()
}

fn is_placeholder(word: &str) -> bool {
    let in_capitals = word.contains(|c: char| c.is_uppercase()) && word == word.to_uppercase();
    word.contains('$') || (in_capitals && !word.starts_with('-'))
}

fn with_any_values(command: Command) -> Command {
    let command = command.mut_args(|argument| match argument.get_action().takes_values() {
        true => argument.value_parser(ValueParser::string()),
        false => argument,
    });
    command.mut_subcommands(with_any_values)
}

fn parse(arguments: &[String]) -> Result<(), clap::Error> {
    let line = ["sixhop"].into_iter().chain(arguments.iter().map(String::as_str));
    let (line, _) = iproute2::translate(line.map(Into::into))
        .map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, error))?;
    match arguments.iter().any(|word| is_placeholder(word)) {
        true => with_any_values(Arguments::command()).try_get_matches_from(line).map(drop),
        false if arguments.contains(&"load".into()) => Arguments::try_parse_from(line).map(drop),
        false => check_keywords(Arguments::try_parse_from(line)?),
    }
}

/// The commands in `ip`'s syntax parse their keywords themselves, before they contact a node. They
/// are run here with a socket that does not exist, so only a usage error counts.
fn check_keywords(arguments: Arguments) -> Result<(), clap::Error> {
    let cli::Command::Node(command) = arguments.command else { return Ok(()) };
    let directory = tempfile::tempdir()?;
    let client = Client::new(SocketPath::new(Some(directory.path().join("absent"))));
    match node::execute(command, &client, Format::Text, Default::default()).map_err(Failure::from) {
        Err(Failure { status: 2, message }) if message.contains("is missing") => {
            Err(clap::Error::raw(ErrorKind::MissingRequiredArgument, message))
        }
        Err(Failure { status: 2, message }) => {
            Err(clap::Error::raw(ErrorKind::InvalidValue, message))
        }
        _ => Ok(()),
    }
}

/// Returns the number of calls in `code`, and their errors.
fn check(code: &Code) -> (usize, Vec<String>) {
    let text = code.text.replace("\\\n", " ");
    let lines = text.lines().filter(|line| match code.language.as_deref() {
        None | Some("" | "sh" | "bash") => true,
        // The program's output may also begin with its name.
        Some(_) => line.trim_start().starts_with("$ "),
    });
    let calls = Vec::from_iter(lines.flat_map(calls));
    let fault = |arguments: Vec<String>| {
        let error = parse(&arguments).err()?;
        let is_fine = match error.kind() {
            ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => true,
            // A sentence may name a command or an option without its arguments.
            ErrorKind::MissingRequiredArgument
            | ErrorKind::MissingSubcommand
            | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => code.language.is_none(),
            _ => code.language.is_none() && error.to_string().contains("none was supplied"),
        };
        (!is_fine).then(|| format!("{}: sixhop {}\n{error}", code.place, arguments.join(" ")))
    };
    (calls.len(), calls.iter().flat_map(|call| forms(call)).filter_map(fault).collect())
}

#[test]
fn every_command_line_in_the_manual_parses() {
    let (counts, faults): (Vec<_>, Vec<_>) = code_in_the_manual().iter().map(check).unzip();
    assert!(counts.iter().sum::<usize>() > 40);
    assert!(faults.concat().is_empty(), "{}", faults.concat().join("\n"));
}

#[test]
fn an_invalid_command_line_is_found_however_it_is_written() {
    for markdown in [
        "Try `sixhop stauts`.",
        "```sh\nsudo target/release/sixhop run --tap tap0 \\\n  --adress fd00::1/64 &\n```",
        "```sh\ncat routes | SIXHOP_LOG=debug sixhop route get 192.0.2.1 # a comment\n```",
        "```console\n$ sudo -u sixhop sixhop check\n```",
        "```\nsixhop ping [OPTIONS] [--loud] HOST\n```",
        "```\nsixhop role host|switch\n```",
        "```\nsixhop run (--tap NAME | --tun NAME)\n```",
    ] {
        assert!(!check(&code_in("page", markdown)[0]).1.is_empty(), "{markdown}");
    }
}
