//! A userspace IPv6 host and router.
