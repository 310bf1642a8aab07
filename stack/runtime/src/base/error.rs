//! Why a node could not do what it was asked.

use sixhop_proto::route::TableError;
use sixhop_text::InputError;

/// An error of a [`Node`](crate::Node). It displays as a whole message for a person.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call, the configuration or a route is wrong.
    #[error(transparent)]
    Input(#[from] InputError),
    /// A device is missing, busy or out of reach.
    #[error("{0}")]
    Device(String),
    /// A limit or a rule forbids the change.
    #[error("{0}")]
    Refused(String),
    /// What was to be removed is not there.
    #[error("{0}")]
    NotFound(String),
    /// The node has stopped, or could not start.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(crate) fn input(message: String) -> Self {
        Self::Input(InputError::new(message))
    }

    pub(crate) fn stopped() -> Self {
        Self::Failed("the node has stopped".into())
    }

    pub(crate) fn device(error: sixhop_drivers::Error) -> Self {
        Self::Device(error.to_string())
    }

    pub(crate) fn table(error: TableError) -> Self {
        match error {
            TableError::NoSuchRoute(_) => Self::NotFound(error.to_string()),
            _ => Self::Refused(error.to_string()),
        }
    }

    /// For `map_err`: the machine would not give the node something that it needs.
    pub(crate) fn failed<E: std::fmt::Display>(doing: &str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Failed(format!("cannot {doing}: {cause}"))
    }
}
