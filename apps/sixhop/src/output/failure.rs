//! How an error becomes an exit status, on either side of the control socket.

use serde::{Deserialize, Serialize};

use crate::output::OutputClosed;

/// An error's whole message, and the status with which the program ends.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

const JOB_FAILED: u8 = 1;
const USAGE_ERROR: u8 = 2;

/// An error in the command line or in a file that it names.
pub fn usage_error(message: impl Into<String>) -> anyhow::Error {
    Failure { status: USAGE_ERROR, message: message.into() }.into()
}

/// For the tools whose originals keep status 1 for something else.
pub fn with_status_2(error: anyhow::Error) -> anyhow::Error {
    if error.is::<OutputClosed>() { error } else { usage_error(full_message(&error)) }
}

/// A failure of the job, of which the output has said enough.
pub fn already_reported() -> anyhow::Error {
    Failure { status: JOB_FAILED, message: String::new() }.into()
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let is_input = error.is::<sixhop::InputError>()
            || matches!(error.downcast_ref(), Some(sixhop::Error::Input(_)));
        let status = match error.downcast_ref::<Self>() {
            Some(failure) => failure.status,
            None if is_input => USAGE_ERROR,
            None => JOB_FAILED,
        };
        Self { status, message: full_message(&error) }
    }
}

/// Joins the messages of `error` and its causes. The message of a library error already includes
/// its source, so the chain ends there.
fn full_message(error: &anyhow::Error) -> String {
    let mut messages = Vec::new();
    for cause in error.chain() {
        messages.push(cause.to_string());
        if cause.is::<sixhop::Error>() || cause.is::<sixhop::InputError>() {
            break;
        }
    }
    messages.join(": ")
}
