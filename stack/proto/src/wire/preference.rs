//! The preference of a default router or of an advertised route.

use serde::{Deserialize, Serialize};

/// How much a router or a route is to be preferred (RFC 4191 §2.1).
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Preference {
    /// `"low"`.
    Low,
    /// `"medium"`.
    #[default]
    Medium,
    /// `"high"`.
    High,
}
