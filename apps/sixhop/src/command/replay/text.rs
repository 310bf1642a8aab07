//! The text form of a replay's report.

use std::collections::BTreeMap;

use super::report::{FrameLog, Report};
use super::selection::Choice;
use crate::output::{self, Table, count_of, grouped, lifetime, or_dash, row};

pub fn text(report: &Report) -> String {
    let Report { state, log, .. } = report;
    let ipv4 = report
        .ipv4_routers
        .iter()
        .map(|it| row![it.entry.address, it.entry.preference, lifetime(it.lifetime_seconds)]);
    let forgotten = report.forgotten.iter().map(|it| row![it.fact.kind, it.fact.value, it.frame]);
    let warnings = log.warnings.iter().map(|it| row![it.frame, it.text]);
    let notes = log.notes.iter().map(|it| row![it.first_frame, grouped(it.frames), it.meaning]);
    let parts = [
        Some(summary(report)),
        table([">FROM FRAME", ">FRAMES", "NOTE ON THE CAPTURE"], notes),
        Some(output::learned(std::slice::from_ref(&state.learned))),
        Some(output::addresses(&state.addresses)),
        (!state.neighbors.is_empty()).then(|| output::neighbors(&state.neighbors)),
        (!state.destinations.is_empty()).then(|| output::destinations(&state.destinations)),
        table(["IPV4 ROUTER", ">PREFERENCE", ">LIFETIME"], ipv4),
        dhcp(log),
        table(["GONE BY THE END", "VALUE", ">LEARNED IN FRAME"], forgotten),
        table([">FRAME", "WARNING"], warnings),
        Some(refusals(log)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

/// Renders a table, unless it would be empty.
fn table<const N: usize>(
    headings: [&str; N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> Option<String> {
    (rows.len() > 0).then(|| Table::new(headings).render(rows))
}

fn summary(report: &Report) -> String {
    let who = match report.chosen {
        Choice::Newcomer => "a new node on the link",
        Choice::Receives | Choice::ReceivesFromAfar => "which receives packets",
        Choice::SolicitsNeighbors => "which solicits neighbors",
        Choice::SolicitsRouters => "which solicits routers",
        Choice::AddressedByRouter => "which a router addresses directly",
        Choice::Named => "selected by --mac",
    };
    let FrameLog { accepted, refused, passed_over, .. } = &report.log;
    format!(
        "{} over {:.3} s, seen by {}, {who}.\nAccepted {}, refused {}, skipped {}.\n",
        count_of(report.frames as usize, "frame"),
        report.seconds,
        report.mac,
        grouped(*accepted),
        total(refused),
        total(passed_over),
    )
}

/// Formats counts by reason, as in `3 (1 data, 2 not_ipv6)`.
fn total(counts: &BTreeMap<&str, u64>) -> String {
    let each: Vec<_> = counts.iter().map(|(why, &n)| format!("{} {why}", grouped(n))).collect();
    match counts.values().sum() {
        0 => "0".into(),
        sum => format!("{} ({})", grouped(sum), each.join(", ")),
    }
}

fn dhcp(log: &FrameLog) -> Option<String> {
    let rows = log.dhcp.iter().map(|it| {
        let transaction = or_dash(it.transaction.map(|id| format!("{id:06x}")));
        row![it.frame, format!("{:.6}", it.seconds), it.kind, it.sender, transaction, it.content]
    });
    let listed = table([">FRAME", ">SECONDS", "DHCPV6", "FROM", "TRANSACTION", "CONTENT"], rows)?;
    Some(match log.unlisted_dhcp {
        0 => listed,
        more => format!("{listed}And {} more.\n", grouped(more)),
    })
}

fn refusals(log: &FrameLog) -> String {
    let rows = log.refusals.iter().map(|it| {
        let (time, why) = (format!("{:.6}", it.seconds), format!("{}: {}", it.reason, it.meaning));
        row![it.frame, time, it.kind, or_dash(it.sender), why]
    });
    let listed = table([">FRAME", ">SECONDS", "REFUSED", "FROM", "WHY"], rows);
    match (listed, log.refused.values().sum::<u64>() - log.refusals.len() as u64) {
        (None, _) => "No message was refused.\n".into(),
        (Some(listed), 0) => listed,
        (Some(listed), more) => format!("{listed}And {} more.\n", grouped(more)),
    }
}
