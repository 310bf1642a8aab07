//! Uses a namespace as a Linux host that configures itself with SLAAC.

use std::net::Ipv6Addr;

use anyhow::Result;

use crate::{Namespace, PATIENCE, wait_for};

/// What a Linux host has configured from a Router Advertisement.
#[derive(Clone, Copy, Debug)]
pub struct Autoconfigured {
    /// The host's address.
    pub address: Ipv6Addr,
    /// Its default router.
    pub router: Ipv6Addr,
}

/// Waits until the host has a default router, and addresses that have passed Duplicate Address
/// Detection, one of them by SLAAC.
pub fn wait_for_slaac(host: &Namespace) -> Result<Autoconfigured> {
    wait_for("a Linux host to configure itself from an advertisement", PATIENCE, || {
        let addresses = host.run("ip -6 address show scope global dynamic")?;
        let address = address_after("inet6", &addresses);
        let router = address_after("via", &host.run("ip -6 route show default proto ra")?);
        let checked = host.run("ip -6 address show tentative")?.is_empty();
        let found = address.zip(router).filter(|_| checked);
        Ok(found.map(|(address, router)| Autoconfigured { address, router }))
    })
}

fn address_after(keyword: &str, text: &str) -> Option<Ipv6Addr> {
    text.split([' ', '/']).skip_while(|word| *word != keyword).nth(1)?.parse().ok()
}
