//! Statistics over the rounds of one measurement.

use std::fmt;

use serde::Serialize;

/// The median and the range of a list of samples.
#[derive(Clone, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
    /// The samples, in the order in which they were measured.
    samples: Vec<f64>,
}

impl Spread {
    /// Computes the statistics of `samples`, which must not be empty.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples = Vec::from_iter(samples);
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, lowest: sorted[0], highest: sorted[last], samples }
    }

    /// Returns the ratio to `other`, computed round by round.
    pub fn over(&self, other: &Self) -> Self {
        Self::of(self.samples.iter().zip(&other.samples).map(|(this, other)| this / other))
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { median, lowest, highest, samples } = self;
        let decimals = if *median >= 1000.0 || *highest == 0.0 { 0 } else { 2 };
        f.pad(&match samples.len() {
            1 => format!("{median:.decimals$}"),
            _ => format!("{median:.decimals$} ({lowest:.decimals$}-{highest:.decimals$})"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_the_rounds() {
        let ratio = Spread::of([3.0, 1.0, 2.0, 2.0]).over(&Spread::of([1.0, 1.0, 0.5, 1.0]));
        assert_eq!(ratio.to_string(), "2.50 (1.00-4.00)");
    }
}
