//! The `sixhop` program.

fn main() {}
