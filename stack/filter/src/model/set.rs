//! Values, and the sets and verdict maps that hold them.

use super::Verdict;

/// What one operand is compared with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// The numbers from the first to the second, both included. This also expresses one number, a
    /// prefix, `<` and `>`. It is empty if the first is the larger.
    Range(u128, u128),
    /// The interfaces with this name.
    Name(Name),
}

impl Value {
    /// Returns the range of one number.
    pub fn exactly(number: impl Into<u128>) -> Self {
        let number = number.into();
        Self::Range(number, number)
    }

    /// Returns the range of the addresses whose first `length` bits are those of `address`.
    pub fn prefix(address: u128, length: u8) -> Self {
        let host_bits = u128::MAX.checked_shr(length.into()).unwrap_or(0);
        Self::Range(address & !host_bits, address | host_bits)
    }

    /// Returns the value that matches the interface called `name`.
    pub fn name(name: &str) -> Self {
        Self::Name(Name { text: name.into(), is_wildcard: false })
    }
}

/// An interface name. It matches an interface by its own name or by that of its device, and `lo`
/// matches the node's loopback.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    /// The name, without a final `*`.
    pub text: Box<str>,
    /// Whether every name that starts with the text matches.
    pub is_wildcard: bool,
}

impl Name {
    /// Returns whether `name` matches.
    pub fn matches(&self, name: &str) -> bool {
        if self.is_wildcard { name.starts_with(&*self.text) } else { name == &*self.text }
    }
}

/// A set or a verdict map.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Set {
    /// The name. An anonymous set has none.
    pub name: Option<String>,
    /// The elements. They may overlap, in which case a verdict map uses the first that matches.
    pub elements: Vec<Element>,
    /// The verdict of a map's catch-all element (`*`), for the keys that no element matches. A set
    /// with a catch-all element has [`Verdict::Continue`] here, and contains every key.
    pub catch_all: Option<Verdict>,
}

/// An element of a set or of a verdict map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Element {
    /// One value for each operand of the key. A concatenation has several.
    pub key: Vec<Value>,
    /// The verdict in a verdict map. The elements of a set have [`Verdict::Continue`].
    pub verdict: Verdict,
}

impl From<Value> for Element {
    fn from(value: Value) -> Self {
        Self { key: vec![value], verdict: Verdict::Continue }
    }
}
