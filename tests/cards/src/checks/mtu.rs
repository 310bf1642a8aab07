//! MTUs other than 1500.

use anyhow::{Context, Result, ensure};
use sixhop_netns::{PATIENCE, wait_until};

use super::forwarding::carries_ipv4;
use super::{Outcome, carries};
use crate::catalog::Kernel;
use crate::config::Config;
use crate::router::Router;

const JUMBO: usize = 9000;
/// The largest MTU whose frames fit in one page.
const ONE_PAGE: usize = 3826;

pub fn changes(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    for mtu in [1400, 3000] {
        change_while_running(router, mtu).with_context(|| format!("`ip link set mtu {mtu}`"))?;
    }
    router.stop()?;
    router.testbed.set_link_mtu(1500)?;
    router.testbed.on_both_sides("ip link set $device mtu 1500")?;
    for mtu in [1400, ONE_PAGE] {
        configure_largest(router, mtu)?;
    }
    Ok(Outcome::Passed)
}

pub fn jumbo(router: &mut Router) -> Result<Outcome> {
    let largest = configure_largest(router, JUMBO)?;
    // AF_XDP has had multi-buffer frames since Linux 6.6.
    let possible = router.testbed.kernel > Kernel::Oldest;
    ensure!(
        largest == JUMBO || !possible,
        "the kernel has multi-buffer frames, but the largest MTU is {largest}"
    );
    Ok(Outcome::Found(largest.to_string()))
}

fn change_while_running(router: &mut Router, mtu: usize) -> Result<()> {
    router.testbed.set_link_mtu(mtu)?;
    // A driver refuses an MTU that its attached XDP program cannot receive.
    if router.testbed.on_both_sides(&format!("ip link set $device mtu {mtu}")).is_err() {
        ensure!(mtu > 1500, "the driver refused it");
        return carries(router, 1400);
    }
    wait_until("sixhop to follow the MTU", PATIENCE, || {
        Ok(router.query("interface")?.iter().all(|row| row["mtu"] == mtu))
    })?;
    carries(router, mtu)
}

/// Runs with `mtu`, or else with the largest MTU that sixhop's error names. Returns that MTU.
fn configure_largest(router: &mut Router, mtu: usize) -> Result<usize> {
    let Some(error) = configure(router, mtu).with_context(|| format!("mtu = {mtu}"))? else {
        return Ok(mtu);
    };
    let largest = named_limit(&error).filter(|largest| (1500..mtu).contains(largest));
    let largest = largest.with_context(|| format!("mtu = {mtu}: no largest MTU in: {error}"))?;
    let again = configure(router, largest).with_context(|| format!("mtu = {largest}"))?;
    ensure!(
        again.is_none(),
        "the largest MTU is said to be {largest}, which is refused: {again:?}"
    );
    Ok(largest)
}

/// Starts sixhop with `mtu` on devices at 1500, and sends traffic. Returns the error of a refusal.
fn configure(router: &mut Router, mtu: usize) -> Result<Option<String>> {
    router.stop()?;
    router.testbed.set_link_mtu(mtu)?;
    let refusal = router.try_start(&Config::interface(&format!("mtu = {mtu}")))?;
    if refusal.is_none() {
        router.connect_hosts()?;
        carries(router, mtu)?;
        carries_ipv4(router, mtu)?;
        router.stop()?;
    }
    router.testbed.set_link_mtu(1500)?;
    router.testbed.on_both_sides("ip link set $device mtu 1500")?;
    Ok(refusal)
}

/// Returns the first number after the words that introduce a limit.
fn named_limit(error: &str) -> Option<usize> {
    let (_, rest) = ["at most", "largest"].iter().find_map(|words| error.split_once(words))?;
    rest.split([' ', ',', '.', ':', ';']).find_map(|word| word.parse().ok())
}
