//! The commands. Each module holds its own arguments, and `cli` assembles them into one parser.

pub mod check;
pub mod demo;
pub mod explain;
pub mod import;
pub mod irdp;
pub mod node;
pub mod observe;
pub mod replay;
pub mod run;
pub mod tools;
pub mod top;
