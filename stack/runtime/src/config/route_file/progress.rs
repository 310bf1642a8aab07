//! Logs the progress of a read that takes over a second.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);
/// The number of routes between two readings of the clock.
const STRIDE: usize = 1024;

pub struct Progress<'a> {
    name: &'a str,
    routes: usize,
    next: Instant,
    has_logged: bool,
}

impl<'a> Progress<'a> {
    pub fn new(name: &'a str) -> Self {
        Self { name, routes: 0, next: Instant::now() + INTERVAL, has_logged: false }
    }

    pub fn count_route(&mut self) {
        self.routes += 1;
        if self.routes.is_multiple_of(STRIDE) && Instant::now() >= self.next {
            tracing::info!("{}: read {} routes so far", self.name, self.routes);
            (self.next, self.has_logged) = (Instant::now() + INTERVAL, true);
        }
    }

    pub fn finish(self) {
        if self.has_logged {
            tracing::info!("{}: read all {} routes", self.name, self.routes);
        }
    }
}
