//! The cases on veth, where each subject has a testbed of its own.

use anyhow::{Context, Result};

use super::{Testbed, XdpCore};
use crate::race::Plan;
use crate::report::Spread;
use crate::sheet::{Sheet, TIMES};
use crate::subject::Kind;
use crate::table::Table;
use crate::traffic::Traffic;

/// A subject that routes more than this share of what the generator can offer may have waited for it.
const SATURATED_BELOW: f64 = 0.9;

pub fn one_route(plan: &Plan) -> Result<Sheet> {
    let sheet = Sheet::new("veth-one-route", "AF_XDP on veth, one route: 64-byte frames");
    run(plan, sheet, &Table::default_route(), XdpCore::Subject, &[])
}

pub fn full_table(plan: &Plan) -> Result<Sheet> {
    let title = format!("AF_XDP on veth, {} routes: 64-byte frames", plan.table.prefixes.len());
    let goals = [(Kind::L3fwd, 1.0), (Kind::Linux, 2.0), (Kind::BareLoop, 0.85)];
    run(plan, Sheet::new("veth", title), &plan.table, XdpCore::Subject, &goals)
}

pub fn unsteered(plan: &Plan) -> Result<Sheet> {
    let title = format!("AF_XDP on veth, {} routes, XDP on core 0", plan.table.prefixes.len());
    run(plan, Sheet::new("veth-unsteered", title), &plan.table, XdpCore::Generator, &[])
}

/// `goals` are for sixhop's ratios to its peers. With them goes its footprint.
fn run(
    plan: &Plan,
    mut sheet: Sheet,
    table: &Table,
    xdp_core: XdpCore,
    goals: &[(Kind, f64)],
) -> Result<Sheet> {
    let Plan { schedule, subjects, program, .. } = plan;
    let (traffic, mut runners) = (Traffic::toward(&plan.table), Vec::new());
    for kind in subjects {
        eprintln!("{}: setting up {}", sheet.name, kind.name());
        let bed = Testbed::new(xdp_core, kind.hop_limit())?;
        runners.push((kind.install(&bed.router, table, program).context(kind.name())?, bed));
    }
    let names: Vec<_> = subjects.iter().map(|kind| kind.name()).collect();
    let mut offered = vec![Vec::new(); names.len()];
    let rates = schedule.alternate(sheet.name, &names, |place| {
        let (subject, bed) = &mut runners[place];
        subject.start()?;
        let trial = bed.measure(&traffic, schedule.duration);
        let trial = subject.stop().and(trial)?;
        offered[place].push(trial.offered / 1e6);
        Ok(trial.routed / 1e6)
    })?;

    sheet.add_each(&names, "Mpps", &rates);
    for ((name, rate), offered) in names.iter().zip(&rates).zip(offered.into_iter().map(Spread::of))
    {
        if rate.over(&offered).median >= SATURATED_BELOW {
            sheet.notes.push(format!("{name} kept up with the generator, so it may be faster"));
        }
        sheet.add(&format!("to {name}"), "Mpps offered", offered);
    }
    let Some(ours) = subjects.iter().position(|&kind| kind == Kind::Sixhop) else {
        return Ok(sheet);
    };
    for (kind, rate) in subjects.iter().zip(&rates).filter(|it| *it.0 != Kind::Sixhop) {
        let figure = sheet.add(&format!("sixhop ÷ {}", kind.name()), TIMES, rates[ours].over(rate));
        goals.iter().filter(|goal| goal.0 == *kind).for_each(|goal| figure.at_least(goal.1));
    }
    if !goals.is_empty()
        && let Some(footprint) = runners[ours].0.footprint()?
    {
        sheet.add_one("sixhop, loading", "s", footprint.route_load_seconds).at_most(1.0);
        sheet.add_one("sixhop, peak resident", "MB", footprint.peak_resident_mb).at_most(150.0);
        sheet.add_one("sixhop, idle", "% of a core", footprint.idle_cpu_percent).at_most(1.0);
    }
    Ok(sheet)
}
