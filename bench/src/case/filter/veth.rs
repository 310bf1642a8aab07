//! sixhop's filter beside Linux's nftables, with one rule file.

use anyhow::{Context, Result};

use super::{RULES, rules_and_flows};
use crate::case::{Plan, kernel};
use crate::results::{CaseResults, TIMES};
use crate::subject::SubjectKind;
use crate::testbed::kernel::{KernelTestbed, Links};
use crate::traffic::Traffic;

const SUBJECTS: [SubjectKind; 2] = [SubjectKind::Sixhop, SubjectKind::Linux];

pub fn run(plan: &Plan) -> Result<CaseResults> {
    let title = format!("AF_XDP on veth, {} routes and {RULES} rules", plan.table.prefixes.len());
    let mut results = CaseResults::new("veth-filter", title);
    let (rules, flows) = rules_and_flows(&plan.table)?;
    let (traffic, mut runners) = (Traffic::of_flows(&flows), Vec::new());
    for kind in SUBJECTS {
        let testbed = KernelTestbed::new(Links::Veth, kind.hop_limit())?;
        let mut subject =
            kind.install(&testbed.router, &plan.table, &plan.program).context(kind.name())?;
        subject.use_rules(&rules.nftables(&testbed.router.input)).context(kind.name())?;
        runners.push((subject, testbed));
    }
    let names = SUBJECTS.map(SubjectKind::name);
    let rates = kernel::rates(plan, results.name, &names, &mut runners, &traffic)?;
    results.add_each(&names, "Mpps", &rates);
    results.add("sixhop ÷ Linux", TIMES, rates[0].over(&rates[1]));
    Ok(results)
}
