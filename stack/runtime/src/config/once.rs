//! Detects values that a configuration gives twice.

use std::{collections::HashMap, fmt::Display, hash::Hash};

use super::value::{Result, Value};

/// The values that have been given so far, each with its location.
pub struct Once<'a, T>(HashMap<T, Value<'a>>);

impl<T> Default for Once<'_, T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<'a, T: Copy + Eq + Hash + Display> Once<'a, T> {
    /// Returns `thing`, or an error if it was given before.
    pub fn claim(&mut self, place: Value<'a>, thing: T) -> Result<T> {
        self.claim_or(place, thing, "give it only once")
    }

    /// Like [`Self::claim`], with `fix` as the advice in the error.
    pub fn claim_or(&mut self, place: Value<'a>, thing: T, fix: &str) -> Result<T> {
        let Some(first) = self.0.insert(thing, place) else { return Ok(thing) };
        Err(place.error(format!("{thing} is also given on line {}: {fix}", first.line())))
    }

    /// Wraps `read`, which reads one item of a list, so that it rejects duplicates.
    pub fn each(
        mut self,
        read: impl Fn(Value<'a>) -> Result<T>,
    ) -> impl FnMut(Value<'a>) -> Result<T> {
        move |item| self.claim(item, read(item)?)
    }
}
