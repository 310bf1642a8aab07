//! The results of the TCP case.

use std::fmt;

use crate::measure::Spread;
use crate::results::{CaseResults, TIMES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// sixhop's discard and chargen, which run in its worker.
    Services,
    /// A thread that reads and writes through the library.
    Library,
    /// The same as `Library`, while the idle connections are open.
    Crowded,
    Smoltcp,
    Linux,
}
use Subject::*;

/// One measurement of one subject: throughput in bits per second, and the ping time in seconds.
pub struct Sample {
    pub subject: Subject,
    pub inward: f64,
    pub outward: f64,
    pub ping: f64,
}

pub fn results(
    samples: &[Sample],
    idle_connections: usize,
    peak_resident_bytes: u64,
) -> CaseResults {
    let mut results = CaseResults::new("tcp", "one TCP stream through a TAP");
    let of = |subject| samples.iter().filter(move |sample| sample.subject == subject);
    let each = |subject, figure: fn(&Sample) -> f64| Spread::of(of(subject).map(figure));
    let ratio = |subject, peer, figure: fn(&Sample) -> f64| {
        Spread::of(of(subject).zip(of(peer)).map(|(it, peer)| figure(it) / figure(peer)))
    };
    for subject in [Services, Library, Crowded, Smoltcp, Linux] {
        results.add(&format!("{subject}, in"), "Gbit/s", each(subject, |it| it.inward / 1e9));
        results.add(&format!("{subject}, out"), "Gbit/s", each(subject, |it| it.outward / 1e9));
    }
    for (subject, peer) in [
        (Services, Smoltcp),
        (Services, Linux),
        (Library, Smoltcp),
        (Library, Linux),
        (Crowded, Library),
    ] {
        let slower = ratio(subject, peer, |it| it.inward.min(it.outward));
        results.add(&format!("{subject} ÷ {peer}"), TIMES, slower);
    }
    let resident = peak_resident_bytes as f64 / 1e6;
    results.add_one(&format!("{Crowded}, peak resident"), "MB", resident);
    for (name, subject) in [("sixhop", Services), ("smoltcp", Smoltcp)] {
        results.add(&format!("ping, {name}"), "µs", each(subject, |it| it.ping * 1e6));
    }
    results.add("ping, sixhop ÷ smoltcp", TIMES, ratio(Services, Smoltcp, |it| it.ping));
    results.notes.push("rates are compared in each subject's slower direction".into());
    results.notes.push(format!("crowded means with {idle_connections} idle connections open"));
    results
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Services => "services",
            Library => "library",
            Crowded => "crowded",
            Smoltcp => "smoltcp",
            Linux => "Linux over veth",
        })
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (inward, outward, ping) = (self.inward / 1e9, self.outward / 1e9, self.ping * 1e6);
        write!(f, "{:<17}{inward:.1} Gbit/s in, {outward:.1} out, ping {ping:.0} µs", self.subject)
    }
}
