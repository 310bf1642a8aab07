//! The metrics of the DHCPv6 clients. No label holds a prefix, because a server chooses those.

use super::page::Page;
use crate::report::{DhcpClient, DhcpReason, DhcpState};

/// The values of the labels, which are also those of the JSON fields.
const STATES: [(DhcpState, &str); 10] = [
    (DhcpState::Idle, "idle"),
    (DhcpState::Soliciting, "soliciting"),
    (DhcpState::Requesting, "requesting"),
    (DhcpState::Bound, "bound"),
    (DhcpState::Renewing, "renewing"),
    (DhcpState::Rebinding, "rebinding"),
    (DhcpState::Confirming, "confirming"),
    (DhcpState::RequestingInformation, "requesting-information"),
    (DhcpState::Informed, "informed"),
    (DhcpState::Released, "released"),
];
const REASONS: [(DhcpReason, &str); 7] = [
    (DhcpReason::LinkDown, "link-down"),
    (DhcpReason::NotRequested, "not-requested"),
    (DhcpReason::NoAnswer, "no-answer"),
    (DhcpReason::NoPrefix, "no-prefix"),
    (DhcpReason::NoAddress, "no-address"),
    (DhcpReason::DuplicateAddress, "duplicate-address"),
    (DhcpReason::Released, "released"),
];

pub(super) fn write(page: &mut Page, clients: &[DhcpClient]) {
    page.family("dhcp_state", "1 for the state that the DHCPv6 client is in.");
    for (client, (state, name)) in clients.iter().flat_map(|it| STATES.map(|state| (it, state))) {
        let is_current = u8::from(client.state == state);
        page.sample(&[("interface", &client.interface), ("state", &name)], is_current);
    }
    page.family("dhcp_problem", "1 for the reason why the DHCPv6 client lacks something.");
    for (client, (reason, name)) in clients.iter().flat_map(|it| REASONS.map(|why| (it, why))) {
        let is_current = u8::from(client.reason == Some(reason));
        page.sample(&[("interface", &client.interface), ("reason", &name)], is_current);
    }
    let mut family = |name: &str, help, value: fn(&DhcpClient) -> String| {
        page.family(name, help);
        clients.iter().for_each(|it| page.sample(&[("interface", &it.interface)], value(it)));
    };
    family("dhcp_prefixes", "Delegated prefixes.", |it| it.prefixes.len().to_string());
    family("dhcp_addresses", "Leased addresses.", |it| it.addresses.len().to_string());
    family("dhcp_prefix_valid_seconds", "The time until the last prefix expires.", |it| {
        longest(it.prefixes.iter().map(|prefix| prefix.valid_seconds))
    });
    family("dhcp_address_valid_seconds", "The time until the last address expires.", |it| {
        longest(it.addresses.iter().map(|address| address.valid_seconds))
    });
}

/// Formats the longest of `lifetimes`, or zero if there are none.
fn longest(mut lifetimes: impl Iterator<Item = Option<u64>>) -> String {
    let longest = lifetimes.try_fold(0, |longest, seconds| Some(seconds?.max(longest)));
    longest.map_or("+Inf".into(), |seconds| seconds.to_string())
}

#[cfg(test)]
mod tests {
    use serde::de::{DeserializeOwned, IntoDeserializer, value::Error};

    use super::*;

    fn assert_complete<T: DeserializeOwned + PartialEq + std::fmt::Debug>(labels: &[(T, &str)]) {
        let parse = |name: &str| -> Result<T, Error> { T::deserialize(name.into_deserializer()) };
        labels.iter().for_each(|(value, name)| assert_eq!(parse(name).as_ref(), Ok(value)));
        // The error quotes the unknown name and every known one.
        assert_eq!(parse("?").unwrap_err().to_string().matches('`').count() / 2, 1 + labels.len());
    }

    #[test]
    fn the_labels_are_all_the_json_values() {
        assert_complete(&STATES);
        assert_complete(&REASONS);
    }

    #[test]
    fn an_infinite_lifetime_is_the_longest() {
        let of = |lifetimes: &[Option<u64>]| longest(lifetimes.iter().copied());
        assert_eq!([of(&[]), of(&[Some(9), Some(3)]), of(&[Some(9), None])], ["0", "9", "+Inf"]);
    }
}
