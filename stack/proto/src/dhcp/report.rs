//! The report on an interface's DHCPv6 client.

use sixhop_dhcp::{Cause, Kind, Problem};

use super::DhcpClient;
use crate::{
    base::time::Instant,
    report::{self, DhcpAddress, DhcpPrefix, DhcpReason},
};

impl DhcpClient {
    /// Returns the client's state, or `None` if the interface has no client.
    pub fn report(&self, interface: &str, now: Instant) -> Option<report::DhcpClient> {
        let client = self.client.as_deref()?;
        let left = |until: Instant| until.left_at(now).seconds();
        let prefixes = self.prefixes().into_iter().map(|it| DhcpPrefix {
            prefix: it.prefix,
            excluded: it.excluded,
            preferred_seconds: left(it.preferred_until),
            valid_seconds: left(it.valid_until),
            subnets: Vec::new(),
        });
        let addresses = client.leases().iter().filter(|it| it.kind == Kind::Address);
        let addresses = addresses.map(|it| DhcpAddress {
            address: it.prefix.address(),
            preferred_seconds: left(it.preferred_until.into()),
            valid_seconds: left(it.valid_until.into()),
        });
        let ((duid, iaid), (renew, rebind)) = (client.identity(), client.timers());
        let problem = client.problem();
        Some(report::DhcpClient {
            interface: interface.to_owned(),
            state: client.state(),
            reason: problem.as_ref().map(reason),
            problem: problem.map(|problem| problem.to_string()),
            duid: duid.to_string(),
            iaid,
            server: client.server().map(ToString::to_string),
            prefixes: prefixes.collect(),
            addresses: addresses.collect(),
            dns: self.dns_servers().to_vec(),
            search: self.search_list().to_vec(),
            renew_seconds: left(renew.into()),
            rebind_seconds: left(rebind.into()),
            retry_seconds: client.next_transmission().and_then(|at| left(at.into())),
            reconfigure: client.accepts_reconfigure(),
        })
    }
}

fn reason(problem: &Problem) -> DhcpReason {
    match problem {
        Problem::LinkDown => DhcpReason::LinkDown,
        Problem::Released => DhcpReason::Released,
        Problem::NotRequested => DhcpReason::NotRequested,
        Problem::NoAnswer(_) => DhcpReason::NoAnswer,
        Problem::Missing(_, Cause::Duplicate(_)) => DhcpReason::DuplicateAddress,
        Problem::Missing(Kind::Prefix, _) | Problem::NotExtended(Kind::Prefix, _) => {
            DhcpReason::NoPrefix
        }
        Problem::Missing(Kind::Address, _) | Problem::NotExtended(Kind::Address, _) => {
            DhcpReason::NoAddress
        }
    }
}
