//! The errors of a node.
//!
//! The variants of [`Error`] and their `String` fields are public API, so an error has no field for
//! its cause. An error that comes from the operating system therefore includes the error number in
//! its message, in the form that `io::Error` uses. [`Error::kind`] and `source` read it from there.

use std::{fmt, io, sync::LazyLock};

use rustix::io::Errno;
use sixhop_proto::route::TableError;
use sixhop_text::InputError;

const STOPPED: &str = "the node has stopped";

/// An `io::Error` for each of Linux's error numbers, for `source` to borrow.
static OS_ERRORS: LazyLock<Vec<io::Error>> = LazyLock::new(|| {
    (0..=Errno::HWPOISON.raw_os_error()).map(io::Error::from_raw_os_error).collect()
});

/// An error of a [`Node`](crate::Node).
///
/// It displays as a complete message for a person, which includes the cause. A program should use
/// [`Self::kind`] or [`source`](std::error::Error::source), because the wording may change. The
/// source, if there is one, is an [`io::Error`].
///
/// ```no_run
/// use sixhop::{ErrorKind, Node};
///
/// let node = match Node::builder().xdp("eth1").start() {
///     Err(error) if error.kind() == ErrorKind::NoSuchDevice => Node::builder().tap("tap0").start(),
///     result => result,
/// }?;
/// # Ok::<(), sixhop::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Error {
    /// An argument, the configuration or a route is invalid.
    Input(InputError),
    /// A device is missing, busy or inaccessible.
    Device(String),
    /// A limit or a rule forbids the change.
    Refused(String),
    /// The entry to be removed does not exist.
    NotFound(String),
    /// The node has stopped, or could not start.
    Failed(String),
}

/// The cause of an [`Error`], in more detail than its variant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument, the configuration or a route is invalid, or a file cannot be read.
    InvalidInput,
    /// The network device does not exist.
    NoSuchDevice,
    /// The process lacks a capability or a permission.
    PermissionDenied,
    /// Another program is using the device.
    DeviceBusy,
    /// The device's MTU is too large for its driver.
    MtuTooLarge,
    /// The address on which a service should listen is in use.
    AddrInUse,
    /// A limit or a rule forbids the change.
    Refused,
    /// The entry to be removed does not exist.
    NotFound,
    /// The node was stopped.
    Stopped,
    /// Any other cause. A later version may return a more specific kind for such an error.
    Other,
}

impl Error {
    /// Returns the cause of the error.
    pub fn kind(&self) -> ErrorKind {
        match (self, self.os_error().and_then(Errno::from_io_error)) {
            (Self::Input(_), _) => ErrorKind::InvalidInput,
            (Self::Refused(_), _) => ErrorKind::Refused,
            (Self::NotFound(_), _) => ErrorKind::NotFound,
            (Self::Failed(message), _) if message == STOPPED => ErrorKind::Stopped,
            (Self::Device(_), Some(Errno::NODEV)) => ErrorKind::NoSuchDevice,
            (Self::Device(_), Some(Errno::BUSY)) => ErrorKind::DeviceBusy,
            (Self::Device(_), Some(Errno::MSGSIZE)) => ErrorKind::MtuTooLarge,
            (_, Some(Errno::PERM | Errno::ACCESS)) => ErrorKind::PermissionDenied,
            (_, Some(Errno::ADDRINUSE)) => ErrorKind::AddrInUse,
            _ => ErrorKind::Other,
        }
    }

    /// Returns the operating system's error, if the message has its number.
    fn os_error(&self) -> Option<&'static io::Error> {
        let (Self::Device(message) | Self::Failed(message)) = self else { return None };
        let (number, _) = message.rsplit_once("(os error ")?.1.split_once(')')?;
        OS_ERRORS.get(number.parse::<usize>().ok()?)
    }

    pub(crate) fn input(message: String) -> Self {
        Self::Input(InputError::new(message))
    }

    pub(crate) fn stopped() -> Self {
        Self::Failed(STOPPED.into())
    }

    pub(crate) fn device(error: sixhop_drivers::Error) -> Self {
        use sixhop_drivers::Error::{Busy, Denied, Missing, Mtu};

        // The drivers describe these causes in their own words. The other messages already include
        // the `io::Error`, if there was one.
        let errno = match error {
            Missing { .. } => Errno::NODEV,
            Denied { .. } => Errno::PERM,
            Busy { .. } => Errno::BUSY,
            Mtu { .. } => Errno::MSGSIZE,
            _ => return Self::Device(error.to_string()),
        };
        Self::Device(format!("{error} (os error {})", errno.raw_os_error()))
    }

    pub(crate) fn table(error: TableError) -> Self {
        match error {
            TableError::NoSuchRoute(_) | TableError::NoMatchingRoute(_) => {
                Self::NotFound(error.to_string())
            }
            _ => Self::Refused(error.to_string()),
        }
    }

    /// Returns a function for `map_err`, for a resource that the operating system did not provide.
    pub(crate) fn failed<E: fmt::Display>(action: &str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Failed(format!("cannot {action}: {cause}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(error) => error.fmt(f),
            Self::Device(message)
            | Self::Refused(message)
            | Self::NotFound(message)
            | Self::Failed(message) => f.write_str(message),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Input(error) => error.source(),
            _ => Some(self.os_error()?),
        }
    }
}

impl From<InputError> for Error {
    fn from(error: InputError) -> Self {
        Self::Input(error)
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    fn source_kind(error: &Error) -> Option<io::ErrorKind> {
        Some(error.source()?.downcast_ref::<io::Error>()?.kind())
    }

    #[test]
    fn a_failed_system_call_is_the_source() {
        let error = Error::failed("start a thread")(io::Error::from(Errno::NOMEM));
        assert_eq!(source_kind(&error.clone()), Some(io::ErrorKind::OutOfMemory));
        assert_eq!(error.kind(), ErrorKind::Other);
    }

    #[test]
    fn an_error_without_a_valid_number_has_no_source() {
        for message in ["no number", "(os error 9999)", "(os error -1)", "(os error 1"] {
            assert_eq!(source_kind(&Error::Failed(message.into())), None, "{message}");
        }
    }

    #[test]
    fn a_name_in_the_message_cannot_change_the_kind() {
        let missing = sixhop_drivers::Error::Missing { device: "(os error 1)".into() };
        assert_eq!(Error::device(missing).kind(), ErrorKind::NoSuchDevice);
    }

    #[test]
    fn a_stopped_node_has_its_own_kind() {
        assert_eq!(Error::stopped().kind(), ErrorKind::Stopped);
    }
}
