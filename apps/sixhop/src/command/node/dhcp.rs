//! `sixhop dhcp`.

use anyhow::Result;
use clap::Subcommand;
use sixhop::report::DhcpClient;

use super::Remote;
use crate::output;
use crate::protocol::Request;

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Show each client's leases, or why it has none (the default)
    #[command(alias = "show")]
    List {
        /// Only this interface
        interface: Option<String>,
    },
    /// Ask the server again now, also after a release
    Renew {
        /// Only this interface
        interface: Option<String>,
    },
    /// Return the leases to the server, and ask for none until `dhcp renew`
    Release {
        /// Only this interface
        interface: Option<String>,
    },
}

pub(super) fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List { interface: None }) {
        Action::List { interface } => {
            if interface.is_some() {
                node.interfaces(interface.as_deref())?;
            }
            let mut clients: Vec<DhcpClient> = node.client.request(&Request::DhcpClients)?;
            clients.retain(|it| interface.as_ref().is_none_or(|name| it.interface == *name));
            node.print(&clients, || output::dhcp_clients(&clients))
        }
        Action::Renew { interface } => node.change(Request::RenewDhcp { interface }),
        Action::Release { interface } => node.change(Request::ReleaseDhcp { interface }),
    }
}
