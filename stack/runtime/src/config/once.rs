//! Things that a configuration may give only once.

use std::{collections::HashMap, fmt::Display, hash::Hash};

use super::value::{Result, Value};

/// Remembers where each thing was given.
pub struct Once<'a, T>(HashMap<T, Value<'a>>);

impl<T> Default for Once<'_, T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<'a, T: Copy + Eq + Hash + Display> Once<'a, T> {
    /// Passes `thing` on, unless it was given before.
    pub fn claim(&mut self, place: Value<'a>, thing: T) -> Result<T> {
        self.claim_or(place, thing, "give it only once")
    }

    /// The same, with the cure for a repeat.
    pub fn claim_or(&mut self, place: Value<'a>, thing: T, fix: &str) -> Result<T> {
        let Some(first) = self.0.insert(thing, place) else { return Ok(thing) };
        Err(place.error(format!("{thing} is also given on line {}: {fix}", first.line())))
    }

    /// Reads the items of a list with `read`, and refuses a repeat.
    pub fn each(
        mut self,
        read: impl Fn(Value<'a>) -> Result<T>,
    ) -> impl FnMut(Value<'a>) -> Result<T> {
        move |item| self.claim(item, read(item)?)
    }
}
