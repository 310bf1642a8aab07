//! An interface's intervals, and the range checks that radvd makes when it sets up the device.

use std::ops::RangeInclusive;

use crate::{ImportError, error_at, output::Output, parse::Setting, warnings::Warnings};

pub const DEFAULT_MAX_INTERVAL: f64 = 600.0;
const MAX: &str = "MaxRtrAdvInterval";
const MIN: &str = "MinRtrAdvInterval";
const LIFETIME: &str = "AdvDefaultLifetime";

/// An interface's intervals and router lifetime in seconds, with radvd's defaults.
pub struct Timing {
    max: f64,
    min: f64,
    lifetime: f64,
}

impl Timing {
    pub fn of(interface: &Setting) -> Self {
        let max = interface.seconds(MAX).unwrap_or(DEFAULT_MAX_INTERVAL);
        let min = interface.seconds(MIN).unwrap_or(0.33 * max);
        let lifetime = interface.number(LIFETIME).map_or((3.0 * max).floor().max(1.0), f64::from);
        Self { max, min, lifetime }
    }

    /// Fails where radvd would refuse to advertise on the interface.
    pub fn check(&self, interface: &Setting) -> Result<(), ImportError> {
        let within = |name, value: f64, range: RangeInclusive<f64>| {
            if range.contains(&value) {
                return Ok(());
            }
            let [value, least, most] =
                [value, *range.start(), *range.end()].map(|it| (it * 1000.0).round() / 1000.0);
            let (line, how) = match interface.get(name) {
                Some(setting) => (setting.line, ""),
                None => (interface.line_of(MAX), " by default"),
            };
            error_at(
                line,
                format!("{name} is {value}{how}, and radvd takes only {least} to {most}"),
            )
        };
        let is_mobile = ["AdvHomeAgentFlag", "AdvHomeAgentInfo", "AdvIntervalOpt"]
            .into_iter()
            .any(|name| interface.is_on(name))
            || interface.all("prefix").any(|prefix| prefix.is_on("AdvRouterAddr"));
        let (least_max, least_min) = if is_mobile { (0.07, 0.03) } else { (4.0, 3.0) };
        within(MAX, self.max, least_max..=1800.0)?;
        within(MIN, self.min, least_min..=0.75 * self.max)?;
        if interface.seconds("MinDelayBetweenRAs").is_some_and(|delay| delay < least_min) {
            let problem = format!("radvd takes no MinDelayBetweenRAs below {least_min}");
            return error_at(interface.line_of("MinDelayBetweenRAs"), problem);
        }
        if self.lifetime != 0.0 {
            within(LIFETIME, self.lifetime, self.max.max(1.0)..=9000.0)?;
        }
        for (name, range) in [("AdvLinkMTU", 1280.0..=65_535.0), ("AdvReachableTime", 0.0..=3.6e6)]
        {
            if let Some(value) = interface.number(name).filter(|value| *value != 0) {
                within(name, value.into(), range)?;
            }
        }
        for (name, needed) in
            [("AdvHomeAgentInfo", "AdvHomeAgentFlag"), ("AdvMobRtrSupportFlag", "AdvHomeAgentInfo")]
        {
            if interface.is_on(name) && !interface.is_on(needed) {
                return error_at(interface.line_of(name), format!("{name} needs \"{needed} on\""));
            }
        }
        Ok(())
    }

    /// Writes the intervals. The short ones of Mobile IPv6 are raised to the minimum of RFC 4861
    /// §6.2.1.
    pub fn write(&self, interface: &Setting, output: &mut Output, warnings: &mut Warnings) {
        let mut at_least = |name, seconds: f64, least: u64| {
            let millis = (seconds * 1000.0).round() as u64;
            if millis < least {
                let (line, least) = (interface.line_of(name), least as f64 / 1000.0);
                warnings.warn(
                    line,
                    format!("{name} is raised to {least}s, the least that sixhop takes"),
                );
            }
            millis.max(least)
        };
        let max = at_least(MAX, self.max, 4000);
        output.millis("max_interval", max);
        output.millis("min_interval", at_least(MIN, self.min, 3000).min(max * 3 / 4));
        let least = if self.lifetime == 0.0 { 0 } else { max.next_multiple_of(1000) };
        output.millis("router_lifetime", at_least(LIFETIME, self.lifetime, least));
    }
}
