//! Collects warnings, and lists the settings that have no equivalent.

use std::collections::BTreeSet;

use crate::{
    Warning,
    parse::{Setting, Value},
};

/// The warnings of one conversion, sorted by line.
#[derive(Default)]
pub struct Warnings(BTreeSet<Warning>);

impl Warnings {
    pub fn warn(&mut self, line: usize, message: impl Into<String>) {
        self.0.insert(Warning { line, message: message.into() });
    }

    /// Warns about each setting in `block` and its nested blocks that has no equivalent.
    pub fn warn_of_lacking(&mut self, block: &Setting) {
        for setting in &block.inside {
            match in_place_of(setting) {
                Some(what) => {
                    self.warn(setting.line, format!("{} has no equivalent: {what}", setting.name));
                }
                None => self.warn_of_lacking(setting),
            }
        }
    }

    pub fn in_order(self) -> impl Iterator<Item = Warning> {
        self.0.into_iter()
    }
}

/// Returns what sixhop does instead, if it cannot do what `setting` asks for.
fn in_place_of(setting: &Setting) -> Option<&'static str> {
    const ON: Value = Value::Switch(true);
    const OFF: Value = Value::Switch(false);
    Some(match (setting.name, &setting.value) {
        ("IgnoreIfMissing", &ON) => "the device must exist when sixhop starts, but may be down",
        ("MinDelayBetweenRAs", value) if *value != Value::Seconds(3.0) => {
            "multicast advertisements are at least 3s apart"
        }
        ("AdvRAMTU", _) => "advertisements are split at the link's MTU",
        ("AdvCaptivePortalAPI", _) => "no captive portal is advertised",
        ("AdvHomeAgentFlag" | "AdvHomeAgentInfo" | "AdvMobRtrSupportFlag", &ON)
        | ("HomeAgentLifetime" | "HomeAgentPreference", _) => "sixhop is no Mobile IPv6 home agent",
        ("AdvIntervalOpt", &ON) => "Mobile IPv6's interval option is not sent",
        ("AdvRouterAddr", &ON) => "the prefix is sent without Mobile IPv6's R flag",
        ("clients", _) | ("UnrestrictedUnicast", &ON) => "every host on the link is advertised to",
        ("AdvRASrcAddress", _) => "the source is the interface's link_local, which you can set",
        ("RemoveAdvOnExit" | "RemoveRoute" | "FlushRDNSS" | "FlushDNSSL", &OFF) => {
            "the router, its routes and its DNS options are withdrawn when sixhop stops"
        }
        ("Base6Interface" | "Base6to4Interface", _) => {
            "this prefix is left out, so add the one that it comes to"
        }
        ("lowpanco" | "abro", _) => "6LoWPAN options are not sent",
        _ => return None,
    })
}
