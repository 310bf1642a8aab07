//! Changes to a NIC that make its driver reset the rings while sixhop runs.

use anyhow::{Context, Result};

use super::{Outcome, carries};
use crate::config::Config;
use crate::network::{LAN, WAN};
use crate::router::Router;

pub fn link(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    for (state, up) in [("off", false), ("on", true)] {
        for side in [WAN, LAN] {
            router.testbed.guest.monitor(&format!("set_link {} {state}", side.name))?;
        }
        router.wait_for_links(up)?;
    }
    carries(router, 1500).context("after the cables were pulled")?;

    // sixhop may see no more of so short a reset than that the link is up.
    router.testbed.on_both_sides("ip link set $nic down; ip link set $nic up")?;
    carries(router, 1500).context("after `ip link set down` and `up`")?;
    Ok(Outcome::Passed)
}

pub fn rings(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    let Some([largest, current]) = setting(router, "-g", "RX")? else {
        return Ok(Outcome::NotApplicable("the driver has no `ethtool -g`".into()));
    };
    // A ring of 2048 descriptors is ice's default.
    let changed = if current < largest { largest.min(2048) } else { current / 2 };
    change_and_restore(router, "-G $nic rx", changed, current)
}

pub fn queues(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    match setting(router, "-l", "Combined")? {
        Some([largest, current]) if largest > 1 => {
            let changed = if current < largest { largest.min(2 * current) } else { current - 1 };
            change_and_restore(router, "-L $nic combined", changed, current)
        }
        _ => Ok(Outcome::NotApplicable("the number of queues is fixed".into())),
    }
}

/// Changes a setting with ethtool and changes it back. A driver may refuse either while an XDP
/// program or a zero-copy socket is attached.
fn change_and_restore(router: &mut Router, option: &str, new: u32, old: u32) -> Result<Outcome> {
    let [change, restore] = [new, old].map(|value| format!("ethtool {option} {value}"));
    let changed = router.testbed.on_both_sides(&change);
    carries(router, 1500).with_context(|| format!("after `{change}`"))?;
    if let Err(refusal) = changed {
        return Ok(Outcome::NotApplicable(refusal.to_string()));
    }
    if router.testbed.on_both_sides(&restore).is_ok() {
        carries(router, 1500).with_context(|| format!("after `{change}` and `{restore}`"))?;
    } else {
        router.stop()?;
        router.testbed.on_both_sides(&restore)?;
    }
    Ok(Outcome::Passed)
}

/// Returns the largest and the current value of a setting that ethtool lists.
fn setting(router: &Router, option: &str, name: &str) -> Result<Option<[u32; 2]>> {
    let (_, listing) = router.testbed.guest.try_run(&format!("ethtool {option} {}", LAN.nic()))?;
    let value = |line: &str| line.strip_prefix(name)?.strip_prefix(':')?.trim().parse().ok();
    Ok(listing.lines().filter_map(value).collect::<Vec<_>>().try_into().ok())
}
