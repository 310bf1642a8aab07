//! The calls that inspect and command a node's DHCPv6 clients.

use sixhop_proto::{Stack, config::InterfaceId, time::Instant};

use super::Node;
use crate::{base::Error, report};

impl Node {
    /// Returns the state and the leases of each interface's DHCPv6 client.
    pub fn dhcp_clients(&self) -> Vec<report::DhcpClient> {
        self.handle().stack.dhcp_clients(self.handle().clock.now())
    }

    /// Makes the DHCPv6 client of one interface, or every client, ask its server again now. This
    /// also restarts a client that has released its leases. It does not wait for the answer.
    pub fn renew_dhcp(&self, interface: Option<&str>) -> Result<(), Error> {
        self.command_dhcp(interface, Stack::renew_dhcp)
    }

    /// Makes the DHCPv6 client of one interface, or every client, return its leases to the server.
    /// The client then asks for nothing until [`Self::renew_dhcp`] is called or the node restarts.
    pub fn release_dhcp(&self, interface: Option<&str>) -> Result<(), Error> {
        self.command_dhcp(interface, Stack::release_dhcp)
    }

    fn command_dhcp(
        &self,
        interface: Option<&str>,
        command: fn(&Stack, Instant, InterfaceId) -> bool,
    ) -> Result<(), Error> {
        let names = match interface {
            Some(name) => vec![name.to_owned()],
            None => self.dhcp_clients().into_iter().map(|client| client.interface).collect(),
        };
        let (handle, mut has_client) = (self.handle(), false);
        for name in &names {
            has_client |= command(&handle.stack, handle.clock.now(), self.interface_id(name)?);
        }
        has_client.then_some(()).ok_or_else(|| {
            let who = interface.unwrap_or("the node");
            Error::NotFound(format!("{who} runs no DHCPv6 client: a dhcp table starts one"))
        })
    }
}
