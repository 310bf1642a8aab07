//! The cases on veth and TAP, where each subject has a testbed of its own.

use anyhow::{Context, Result};

use crate::case::Plan;
use crate::measure::Spread;
use crate::results::{CaseResults, TIMES};
use crate::subject::{Subject, SubjectKind};
use crate::testbed::kernel::{KernelTestbed, Links};
use crate::traffic::Traffic;
use crate::traffic::table::Table;
use crate::traffic::vlans::Vlans;

/// A subject that forwards more than this fraction of the offered load may be limited by the
/// generator.
const SATURATED_BELOW: f64 = 0.9;

pub fn one_route(plan: &Plan) -> Result<CaseResults> {
    let results = CaseResults::new("veth-one-route", "AF_XDP on veth, one route: 64-byte frames");
    run(plan, results, &Table::default_route(), Links::Veth, false)
}

pub fn full_table(plan: &Plan) -> Result<CaseResults> {
    let title = format!("AF_XDP on veth, {} routes: 64-byte frames", plan.table.prefixes.len());
    run(plan, CaseResults::new("veth", title), &plan.table, Links::Veth, true)
}

pub fn unsteered(plan: &Plan) -> Result<CaseResults> {
    let title = format!("AF_XDP on veth, {} routes, XDP on core 0", plan.table.prefixes.len());
    run(plan, CaseResults::new("veth-unsteered", title), &plan.table, Links::UnsteeredVeth, false)
}

pub fn taps(plan: &Plan) -> Result<CaseResults> {
    let title = format!("two TAPs, {} routes: 64-byte frames", plan.table.prefixes.len());
    run(plan, CaseResults::new("tap", title), &plan.table, Links::Tap, false)
}

pub fn vlans(plan: &Plan) -> Result<CaseResults> {
    let title =
        format!("AF_XDP on veth, {} routes: sixhop with VLAN tags", plan.table.prefixes.len());
    let (mut results, kind) = (CaseResults::new("veth-vlans", title), SubjectKind::Sixhop);
    let (traffic, mut runners) = (Traffic::toward(&plan.table), Vec::new());
    for (name, vlans) in Vlans::COMPARED {
        let mut testbed = KernelTestbed::new(Links::Veth, kind.hop_limit())?;
        let mut subject =
            kind.install(&testbed.router, &plan.table, &plan.program).context(name)?;
        if vlans.are_used() {
            testbed.use_vlans(vlans);
            subject.use_vlans(vlans, &plan.table)?;
        }
        runners.push((subject, testbed));
    }
    let names = Vlans::COMPARED.map(|(name, _)| name);
    let rates = rates(plan, results.name, &names, &mut runners, &traffic)?;
    results.add_each(&names, "Mpps", &rates);
    results.add_ratios_to_first(&names, &rates);
    Ok(results)
}

/// Measures each of `runners` in turn, and returns their rates in Mpps.
pub(super) fn rates(
    plan: &Plan,
    case: &str,
    names: &[&str],
    runners: &mut [(Box<dyn Subject>, KernelTestbed)],
    traffic: &Traffic,
) -> Result<Vec<Spread>> {
    plan.schedule.run_rounds(case, names, |index| {
        let (subject, testbed) = &mut runners[index];
        subject.start()?;
        let trial = testbed.measure(traffic, plan.schedule.duration);
        Ok(subject.stop().and(trial)?.routed / 1e6)
    })
}

/// Compares the subjects. `with_footprint` also records sixhop's load time, memory and idle CPU.
fn run(
    plan: &Plan,
    mut results: CaseResults,
    table: &Table,
    links: Links,
    with_footprint: bool,
) -> Result<CaseResults> {
    let Plan { schedule, subjects, program, .. } = plan;
    let mut subjects = subjects.clone();
    subjects.retain(|&kind| kind != SubjectKind::Linux || links != Links::Tap);
    let (traffic, mut runners) = (Traffic::toward(&plan.table), Vec::new());
    for kind in &subjects {
        eprintln!("{}: setting up {}", results.name, kind.name());
        let links = match (links, kind) {
            (Links::Tap, SubjectKind::L3fwd) => Links::MultiQueueTap,
            _ => links,
        };
        let testbed = KernelTestbed::new(links, kind.hop_limit())?;
        runners
            .push((kind.install(&testbed.router, table, program).context(kind.name())?, testbed));
    }
    let names: Vec<_> = subjects.iter().map(|kind| kind.name()).collect();
    let mut offered = vec![Vec::new(); names.len()];
    let rates = schedule.run_rounds(results.name, &names, |index| {
        let (subject, testbed) = &mut runners[index];
        subject.start()?;
        let trial = testbed.measure(&traffic, schedule.duration);
        let trial = subject.stop().and(trial)?;
        offered[index].push(trial.offered / 1e6);
        Ok(trial.routed / 1e6)
    })?;

    results.add_each(&names, "Mpps", &rates);
    results.notes.extend(runners.iter().filter_map(|(subject, _)| subject.note()));
    for ((name, rate), offered) in names.iter().zip(&rates).zip(offered.into_iter().map(Spread::of))
    {
        if rate.over(&offered).median >= SATURATED_BELOW {
            results.notes.push(format!("{name} kept up with the generator, so it may be faster"));
        }
        results.add(&format!("to {name}"), "Mpps offered", offered);
    }
    let Some(ours) = subjects.iter().position(|&kind| kind == SubjectKind::Sixhop) else {
        return Ok(results);
    };
    for (kind, rate) in subjects.iter().zip(&rates).filter(|it| *it.0 != SubjectKind::Sixhop) {
        results.add(&format!("sixhop ÷ {}", kind.name()), TIMES, rates[ours].over(rate));
    }
    if with_footprint && let Some(footprint) = runners[ours].0.footprint()? {
        results.add_one("sixhop, loading", "s", footprint.route_load_seconds);
        results.add_one("sixhop, peak resident", "MB", footprint.peak_resident_mb);
        results.add_one("sixhop, idle", "% of a core", footprint.idle_cpu_percent);
    }
    Ok(results)
}
