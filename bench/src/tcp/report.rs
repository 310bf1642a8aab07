//! The figures for TCP, and their goals.

use std::fmt;

use crate::report::Spread;
use crate::sheet::{Sheet, TIMES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// sixhop's discard and chargen, which run in its worker.
    Services,
    /// A thread that reads and writes through the library.
    Library,
    /// The same, beside the idle connections.
    Crowded,
    Smoltcp,
    Linux,
}
use Subject::*;

/// One subject's turn, in bits a second and seconds.
pub struct Sample {
    pub subject: Subject,
    pub inward: f64,
    pub outward: f64,
    pub ping: f64,
}

pub fn sheet(samples: &[Sample], idle_connections: usize, peak_resident_bytes: u64) -> Sheet {
    let mut sheet = Sheet::new("tcp", "one TCP stream through a TAP");
    let of = |subject| samples.iter().filter(move |sample| sample.subject == subject);
    let each = |subject, figure: fn(&Sample) -> f64| Spread::of(of(subject).map(figure));
    let ratio = |subject, peer, figure: fn(&Sample) -> f64| {
        Spread::of(of(subject).zip(of(peer)).map(|(it, peer)| figure(it) / figure(peer)))
    };
    for subject in [Services, Library, Crowded, Smoltcp, Linux] {
        sheet.add(&format!("{subject}, in"), "Gbit/s", each(subject, |it| it.inward / 1e9));
        sheet.add(&format!("{subject}, out"), "Gbit/s", each(subject, |it| it.outward / 1e9));
    }
    for (subject, peer, goal) in [
        (Services, Smoltcp, 3.0),
        (Services, Linux, 0.4),
        (Library, Smoltcp, 3.0),
        (Library, Linux, 0.4),
        (Crowded, Library, 0.9),
    ] {
        let slower = ratio(subject, peer, |it| it.inward.min(it.outward));
        sheet.add(&format!("{subject} ÷ {peer}"), TIMES, slower).at_least(goal);
    }
    let resident = peak_resident_bytes as f64 / 1e6;
    sheet.add_one(&format!("{Crowded}, peak resident"), "MB", resident).at_most(300.0);
    for (name, subject) in [("sixhop", Services), ("smoltcp", Smoltcp)] {
        sheet.add(&format!("ping, {name}"), "µs", each(subject, |it| it.ping * 1e6));
    }
    sheet.add("ping, sixhop ÷ smoltcp", TIMES, ratio(Services, Smoltcp, |it| it.ping)).at_most(1.0);
    sheet.notes.push("rates are compared in each one's slower direction".into());
    sheet.notes.push(format!("crowded is beside {idle_connections} idle connections"));
    sheet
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
