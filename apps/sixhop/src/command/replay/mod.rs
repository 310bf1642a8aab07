//! `sixhop replay`: shows what a host would learn from a capture, and what it would refuse.

mod capture;
mod clock;
mod dhcp;
mod file;
mod host;
mod ipv4;
mod link_layer;
mod message;
mod pcapng;
mod report;
mod selection;
mod text;

use std::path::Path;

use anyhow::{Result, bail};
use capture::{Capture, Frame};
use file::Reader;
use host::Host;
use ipv4::Ipv4Host;
use report::{CaptureWarning, FrameLog, Report};
use sixhop::Mac;

use crate::output::Format;
use crate::output::failure::usage_error;

/// The number of bytes at the start of the capture that are held in memory to select the host.
const LOOK_AHEAD: usize = 64 << 20;

pub fn replay(path: &Path, mac: Option<Mac>, format: Format) -> Result<()> {
    if let Some(mac) = mac.filter(|mac| !mac.is_unicast()) {
        return Err(usage_error(format!("--mac {mac} is not a unicast MAC address")));
    }
    let name = path.display();
    let reader = Reader::open(path).map_err(|why| usage_error(format!("{name}: {why}")))?;
    let mut capture = Capture::new(reader);
    let report = run(&mut capture, mac);
    if report.log.passed_over.get(CaptureWarning::UnknownLinkType.name()) == Some(&report.frames) {
        let (meaning, number) = (CaptureWarning::UnknownLinkType.meaning(), capture.link_type);
        return Err(usage_error(format!("{name} has the link type {number}. {meaning}")));
    }
    format.print(&report, || text::text(&report))?;
    if let Some(why) = capture.damage {
        let (frames, why) = (report.frames, why.root_cause());
        bail!("{name} is damaged after frame {frames}, and the rest was skipped: {why}");
    }
    Ok(())
}

/// Returns the report as text and as JSON, for the fuzz target.
pub fn both_reports(input: file::Input) -> Result<(String, serde_json::Value)> {
    let report = run(&mut Capture::new(Reader::new(input)?), None);
    Ok((text::text(&report), serde_json::to_value(&report)?))
}

fn run(capture: &mut Capture, mac: Option<Mac>) -> Report {
    let (mut log, mut first, mut held) = (FrameLog::default(), Vec::new(), 0);
    while held < LOOK_AHEAD
        && let Some(frame) = capture.next_frame(&mut log)
    {
        held += size_of::<Frame>() + frame.packet.len();
        first.push(frame);
    }
    let identity = selection::select_host(&first, mac);
    let (mac, chosen) = (identity.mac, identity.choice);

    let (mut host, mut ipv4_host) = (Host::new(identity), Ipv4Host::new());
    let mut first = first.into_iter();
    while let Some(frame) = first.next().or_else(|| capture.next_frame(&mut log)) {
        log.list_dhcp(&frame);
        match frame.is_ipv4 {
            true => ipv4_host.take(&frame, &mut log),
            false => host.take(&frame, &mut log),
        }
    }

    let end = capture.clock.elapsed();
    host.advance(end);
    let (state, ipv4_routers) = (host.state(), ipv4_host.routers(end));
    let forgotten = log.forgotten(&state.facts(&ipv4_routers));
    let (frames, seconds) = (capture.frames, end.as_secs_f64());
    Report { frames, seconds, mac, chosen, state, ipv4_routers, forgotten, log }
}
