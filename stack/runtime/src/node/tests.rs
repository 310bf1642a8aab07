//! The whole node, on in-memory links.
