//! The text of `sixhop dhcp`.

use sixhop::report::{DhcpClient, DhcpSubnet};

use super::table::{Table, row};
use super::values::{lifetime, printable, span, variant_name};

pub fn dhcp_clients(clients: &[DhcpClient]) -> String {
    if clients.is_empty() {
        return "No DHCPv6 client runs: a dhcp table on a host or an uplink starts one.\n".into();
    }
    clients.iter().map(client).collect::<Vec<_>>().join("\n")
}

fn client(client: &DhcpClient) -> String {
    let mut text = format!("{}: {}", printable(&client.interface), variant_name(client.state));
    for (what, seconds) in [
        ("next message", client.retry_seconds),
        ("renews", client.renew_seconds.filter(|_| client.retry_seconds.is_none())),
        ("rebinds", client.rebind_seconds.filter(|seconds| *seconds > 0)),
    ] {
        text.extend(seconds.map(|seconds| format!(", {what} in {}", span(seconds))));
    }
    text += "\n";
    let notes = [
        client.problem.as_ref().map(|problem| row!["problem", problem]),
        Some(row!["client", format!("DUID {}, IAID {}", client.duid, client.iaid)]),
        client.server.as_ref().map(|server| {
            let key = if client.reconfigure { ", may send a Reconfigure" } else { "" };
            row!["server", format!("DUID {server}{key}")]
        }),
    ];
    text += &Table::without_headings().render(notes.into_iter().flatten());

    let prefixes = client.prefixes.iter().flat_map(|it| {
        let (preferred, valid) = (lifetime(it.preferred_seconds), lifetime(it.valid_seconds));
        let excluded = it.excluded.map(|excluded| row!["excluded prefix", excluded, "", ""]);
        [row!["prefix", it.prefix, preferred, valid]].into_iter().chain(excluded)
    });
    let addresses = client.addresses.iter().map(|it| {
        row!["address", it.address, lifetime(it.preferred_seconds), lifetime(it.valid_seconds)]
    });
    let rows: Vec<_> = prefixes
        .chain(addresses)
        .chain(client.dns.iter().map(|server| row!["DNS server", server, "", ""]))
        .chain(client.search.iter().map(|name| row!["search domain", name, "", ""]))
        .collect();
    if !rows.is_empty() {
        text += &Table::new(["PROVIDED", "VALUE", ">PREFERRED", ">VALID"]).render(rows);
    }
    text + &subnets(client)
}

/// Returns the table of what the inside interfaces get, followed by the reasons why some get nothing.
fn subnets(client: &DhcpClient) -> String {
    let (mut rows, mut problems) = (Vec::new(), String::new());
    for delegated in &client.prefixes {
        for DhcpSubnet { interface, subnet, prefix, problem, .. } in &delegated.subnets {
            rows.push(row![interface, subnet, prefix.map_or("none".into(), |it| it.to_string())]);
            if let Some(problem) = problem {
                let line = format!("{interface} gets nothing of {}: {problem}", delegated.prefix);
                problems += &format!("{}\n", printable(&line));
            }
        }
    }
    match rows.is_empty() {
        true => String::new(),
        false => Table::new(["INTERFACE", ">SUBNET", "PREFIX"]).render(rows) + &problems,
    }
}
