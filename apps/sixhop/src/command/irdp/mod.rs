//! `sixhop irdp`: ICMP Router Discovery (RFC 1256) for the kernel's IPv4.

mod device;
mod event;
mod options;

use std::time::Duration;

use anyhow::Result;
use device::{IrdpDevice, Wakeup};
pub use event::RouterEntry;
use event::{Event, warn};
pub use options::Role;
use options::{HostOptions, RouterOptions};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_drivers::ipv4::DefaultRoute;
use sixhop_irdp::{
    ADVERTISEMENT, ALL_ROUTERS, DefaultRouter, Host, Router, SOLICITATION, Solicited,
};
use sixhop_proto::LogLimit;

use crate::output::Format;

pub fn run(role: Role, format: Format) -> Result<()> {
    let seed = StdRng::try_from_os_rng()?.random();
    match role {
        Role::Router(options) => router(&options, seed, format),
        Role::Host(options) => host(&options, seed, format),
    }
}

fn router(options: &RouterOptions, seed: [u8; 32], format: Format) -> Result<()> {
    let (device, config) = (&options.device, options.to_config()?);
    let mut link_device = IrdpDevice::open(device, SOLICITATION, false, format)?;
    link_device.interface.join(ALL_ROUTERS)?;
    let link = link_device.announce()?;
    if !link.forwarding {
        warn(format_args!(
            "{device} does not forward IPv4, so hosts cannot use it as a router: \
             turn that on with `sudo sysctl net.ipv4.ip_forward=1`"
        ));
    }
    for named in config.excluded.iter().chain(config.preferences.keys()) {
        if !link.addresses.iter().any(|address| address.local == *named) {
            warn(format_args!("{named} is not an address of {device} at present"));
        }
    }
    let mut router = Router::new(config, seed);
    let mut has_warned = false;
    let mut wake = Wakeup::Changed(link);
    loop {
        match wake {
            Wakeup::Stop => break,
            Wakeup::Changed(link) => link_device.send(router.set_link(link_device.now(), link)),
            Wakeup::Work => {}
        }
        let now = link_device.now();
        link_device.receive(|packet| {
            if let Solicited::ByBroadcast(host) = router.receive(now, packet)?
                && !std::mem::replace(&mut has_warned, true)
            {
                warn(format_args!(
                    "{host} solicits by broadcast, but advertisements are multicast: \
                     if it cannot receive those, use --broadcast"
                ));
            }
            Ok(())
        });
        link_device.send(router.poll(now));
        wake = link_device.wait(router.deadline())?;
    }
    link_device.send(router.stop());
    link_device.finish();
    Ok(())
}

/// The log text that replaces the events that were suppressed during a flood of advertisements.
const CHANGED: &str = "the routers keep changing";

fn host(options: &HostOptions, seed: [u8; 32], format: Format) -> Result<()> {
    let mut link_device =
        IrdpDevice::open(&options.device, ADVERTISEMENT, options.install, format)?;
    let route = options.install.then(|| DefaultRoute::new(&link_device.interface, options.metric));
    let mut route = route.transpose()?;
    let mut host = Host::new(options.to_config(), seed);
    let (mut shown, mut limit) = ((None, Vec::new()), LogLimit::new(30, Duration::from_secs(5)));
    let mut wake = Wakeup::Changed(link_device.announce()?);
    loop {
        // The kernel removes routes together with their address or link, and so may an operator.
        let route_may_be_gone = matches!(wake, Wakeup::Changed(_));
        match wake {
            Wakeup::Stop => break,
            Wakeup::Changed(link) => host.set_link(link_device.now(), link),
            Wakeup::Work => {}
        }
        let now = link_device.now();
        link_device.receive(|packet| host.receive(now, packet));
        link_device.send(host.poll(now));

        let (best, routers) = (host.best(), host.routers());
        if let Some(route) = route.as_mut().filter(|_| route_may_be_gone || best != shown.0) {
            route.set(best).unwrap_or_else(warn);
        }
        let current = (best, routers.iter().map(DefaultRouter::entry).collect());
        let message = match std::mem::replace(&mut shown, current) == shown {
            true => limit.release(now),
            false => limit.offer(now, format_args!("{CHANGED}")),
        };
        if let Some(message) = message {
            if message != CHANGED {
                warn(message);
            }
            let routers = routers.iter().map(|router| RouterEntry::new(router, now)).collect();
            Event::Routers { default: best, routers }.print(format);
        }
        wake = link_device.wait(host.deadline().min(limit.deadline()))?;
    }
    drop(route);
    link_device.finish();
    Ok(())
}
