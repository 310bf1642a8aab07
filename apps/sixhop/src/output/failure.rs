//! Maps errors to exit statuses, on both sides of the control socket.

use serde::{Deserialize, Serialize};

use crate::output::OutputClosed;

/// An error's full message, and the program's exit status.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

const OPERATION_FAILED: u8 = 1;
const USAGE_ERROR: u8 = 2;

/// Returns an error in the command line or in a file that it names, with exit status 2.
pub fn usage_error(message: impl Into<String>) -> anyhow::Error {
    Failure { status: USAGE_ERROR, message: message.into() }.into()
}

/// Changes the exit status to 2, for `ping` and `traceroute`, whose originals do the same.
pub fn with_status_2(error: anyhow::Error) -> anyhow::Error {
    if error.is::<OutputClosed>() { error } else { usage_error(full_message(&error)) }
}

/// Returns a failure without a message, for when the output has already explained it.
pub fn already_reported() -> anyhow::Error {
    Failure { status: OPERATION_FAILED, message: String::new() }.into()
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let is_input = error.is::<sixhop::InputError>()
            || matches!(error.downcast_ref(), Some(sixhop::Error::Input(_)));
        let status = match error.downcast_ref::<Self>() {
            Some(failure) => failure.status,
            None if is_input => USAGE_ERROR,
            None => OPERATION_FAILED,
        };
        Self { status, message: full_message(&error) }
    }
}

/// Joins the messages of `error` and its causes. The message of a library error already includes
/// its source, so the chain ends there. Each error of an invalid file gets a line.
fn full_message(error: &anyhow::Error) -> String {
    let mut messages = Vec::new();
    for cause in error.chain() {
        let input = match cause.downcast_ref() {
            Some(sixhop::Error::Input(input)) => Some(input),
            _ => cause.downcast_ref::<sixhop::InputError>(),
        };
        let lines = input.map(|it| it.errors().map(|it| it.to_string()).collect::<Vec<_>>());
        messages.push(lines.map_or_else(|| cause.to_string(), |lines| lines.join("\n")));
        if cause.is::<sixhop::Error>() || cause.is::<sixhop::InputError>() {
            break;
        }
    }
    messages.join(": ")
}
