//! One default route in the kernel's main table.

use std::io;
use std::net::Ipv4Addr;

use super::{Interface, grant_capabilities};
use crate::Error;
use crate::base::error::Context;
use crate::netlink::{Netlink, push_attribute};

/// The protocol that `ip route` shows as `ra`: learned by router discovery.
const RTPROT_RA: u8 = 9;

/// A default route identified by its device, its metric and the protocol `ra`. No other route
/// is ever replaced or removed. Dropping this value removes the route.
pub struct DefaultRoute {
    device: String,
    index: u32,
    metric: u32,
    netlink: Netlink,
    gateway: Option<Ipv4Addr>,
}

impl DefaultRoute {
    /// Starts without a route, and removes any that a killed process left. `metric` must not be 0,
    /// which the kernel treats as a wildcard.
    pub fn new(interface: &Interface, metric: u32) -> Result<Self, Error> {
        assert_ne!(metric, 0);
        let (device, index) = (interface.name.clone(), interface.index);
        let netlink = Netlink::new().context(&device, "ask the kernel about it")?;
        let mut route = Self { device, index, metric, netlink, gateway: None };
        while route.remove(None)? {}
        Ok(route)
    }

    /// Points the route at `gateway`, or removes it. A route that has vanished is added again.
    pub fn set(&mut self, gateway: Option<Ipv4Addr>) -> Result<(), Error> {
        // The new route comes first, so that there is no moment without one.
        let added = gateway.map_or(Ok(()), |gateway| self.add(gateway));
        let old = std::mem::replace(&mut self.gateway, gateway);
        if old.is_some() && old != gateway {
            self.remove(old)?;
        }
        added
    }

    fn add(&mut self, gateway: Ipv4Addr) -> Result<(), Error> {
        let flags = libc::NLM_F_CREATE | libc::NLM_F_APPEND;
        match self.request(libc::RTM_NEWROUTE, flags, Some(gateway)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other.context_or(&self.device, "add a default route", grant_capabilities),
        }
    }

    /// Removes the route through `gateway`, or through any gateway. Returns whether one existed.
    fn remove(&mut self, gateway: Option<Ipv4Addr>) -> Result<bool, Error> {
        match self.request(libc::RTM_DELROUTE, 0, gateway).map(|()| true) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(false),
            other => other.context_or(&self.device, "change routes", grant_capabilities),
        }
    }

    fn request(&mut self, kind: u16, flags: i32, gateway: Option<Ipv4Addr>) -> io::Result<()> {
        // A `struct rtmsg`.
        let mut body = vec![libc::AF_INET as u8, 0, 0, 0];
        body.extend([libc::RT_TABLE_MAIN, RTPROT_RA, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST]);
        body.extend([0; 4]);
        push_attribute(&mut body, libc::RTA_OIF, &self.index.to_ne_bytes());
        push_attribute(&mut body, libc::RTA_PRIORITY, &self.metric.to_ne_bytes());
        if let Some(gateway) = gateway {
            push_attribute(&mut body, libc::RTA_GATEWAY, &gateway.octets());
        }
        self.netlink.request(kind, flags, &body).map(drop)
    }
}

impl Drop for DefaultRoute {
    fn drop(&mut self) {
        if let Err(error) = self.set(None) {
            tracing::warn!("{error}");
        }
    }
}
