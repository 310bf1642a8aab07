//! Tokens, the lexer that makes them, a cursor that reads them, and errors with their place.

mod cursor;
mod fault;
mod lexer;
mod token;

pub use cursor::{Cursor, number};
pub use fault::{
    Budget, Diagnostics, Fault, FaultKind, Place, Result, name_suggestion, suggestion,
};
pub use lexer::tokenize;
pub use token::{Kind, Token, render, statements};
