//! Checks the lock-free parts of sixhop with loom, which tries the interleavings of two threads
//! and the stale values that the orderings allow.
//!
//! The parts are the product's own files, compiled against `loomed` in place of `std`. Each model
//! must pass as it is, and must fail with each of its weakenings.

extern crate std as arc_swap;
extern crate std as libc;
extern crate std as parking_lot;

mod checks;
#[allow(dead_code, unused_imports, reason = "the models use a part of each file")]
mod product;

use std::{
    cell::Cell,
    env,
    path::Path,
    process::{Command, ExitCode, Output},
};

use checks::MODELS;
use product::*;

/// Unless `LOOM_MAX_PREEMPTIONS` says otherwise.
const PREEMPTIONS: usize = 4;
/// The same for the models of a connection's slot, whose eight words have many more interleavings.
const CONNECTION_PREEMPTIONS: usize = 2;
/// What a model's process prints when it has begun to explore.
const EXPLORING: &str = "exploring\n";

fn main() -> ExitCode {
    if let Some(name) = env::args().nth(1) {
        explore(&name, env::args().nth(2));
        return ExitCode::SUCCESS;
    }
    // loom may abort at a failure, so each exploration has a process of its own.
    let run = |arguments: &[&str]| -> (bool, String, String) {
        let output = Command::new(env::current_exe().unwrap()).args(arguments).output().unwrap();
        let Output { status, stdout, stderr } = output;
        let [said, why] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        let said = said.strip_prefix(EXPLORING).unwrap_or_else(|| panic!("{arguments:?}: {why}"));
        (status.success(), said.into(), why)
    };
    let mut outcome = ExitCode::SUCCESS;
    for model in MODELS {
        let (passed, executions, why) = run(&[model.name]);
        if !passed {
            println!("{}: FAILED{why}", model.name);
            outcome = ExitCode::FAILURE;
            continue;
        }
        println!("{}: holds in {} executions", model.name, executions.trim());
        for weakening in model.weakenings {
            let (passed, _, why) = run(&[model.name, weakening]);
            let why = why.lines().skip_while(|line| !line.contains("panicked")).nth(1);
            match why.filter(|_| !passed) {
                Some(why) => println!("    fails without {weakening}: {why:.70}"),
                None => {
                    println!("    FAILED to notice {weakening}");
                    outcome = ExitCode::FAILURE;
                }
            }
        }
    }
    outcome
}

fn explore(name: &str, weakening: Option<String>) {
    thread_local!(static EXECUTIONS: Cell<usize> = const { Cell::new(0) });
    let model = MODELS.iter().find(|model| model.name == name).expect("the name of a model");
    if let Some(weakening) = weakening {
        std::weakening::choose(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."), &weakening);
    }
    print!("{EXPLORING}");
    let mut explorer = loom::model::Builder::new();
    explorer.max_branches = 5000;
    let is_long = name.starts_with("connection");
    explorer.preemption_bound.get_or_insert(if is_long {
        CONNECTION_PREEMPTIONS
    } else {
        PREEMPTIONS
    });
    explorer.check(|| {
        EXECUTIONS.set(EXECUTIONS.get() + 1);
        std::begin_execution();
        // The first thread's stack is too small for the FIB's recursion.
        checks::spawn(model.run).join().unwrap();
    });
    println!("{}", EXECUTIONS.get());
}
