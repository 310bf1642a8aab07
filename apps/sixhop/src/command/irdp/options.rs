//! The command line of `sixhop irdp`. Doc comments here are the text of `--help`.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use sixhop_irdp::{Entry, HostConfig, NEVER_DEFAULT, RouterConfig, Timing};

use crate::output::failure::usage_error;

#[derive(Debug, Subcommand)]
pub enum Role {
    /// Advertise a device's IPv4 addresses
    Router(RouterOptions),
    /// Solicit IPv4 routers, and maintain the default router list
    Host(HostOptions),
}

#[derive(Debug, Args)]
pub struct RouterOptions {
    /// The network device
    pub device: String,
    /// Advertise to 255.255.255.255 instead of 224.0.0.1
    #[arg(long)]
    broadcast: bool,
    /// The maximum time between advertisements, 4s to 1800s [default: 600s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    max_interval: Option<Duration>,
    /// The minimum time between advertisements, from 3s to the maximum [default: 3/4 of the
    /// maximum]
    #[arg(long, value_name = "TIME", value_parser = time)]
    min_interval: Option<Duration>,
    /// How long hosts keep the addresses, from the maximum interval to 9000s [default: 3 times the
    /// maximum interval]
    #[arg(long, value_name = "TIME", value_parser = time)]
    lifetime: Option<Duration>,
    /// The preference of one address, or of all the others. Higher is better, and `never` means
    /// that it is not a default router. Repeatable [default: 0]
    #[arg(long, value_name = "[ADDRESS=]LEVEL", value_parser = preference)]
    #[arg(allow_negative_numbers = true)]
    preference: Vec<(Option<Ipv4Addr>, i32)>,
    /// Do not advertise this address. Repeatable
    #[arg(long, value_name = "ADDRESS")]
    exclude: Vec<Ipv4Addr>,
}

#[derive(Debug, Args)]
pub struct HostOptions {
    /// The network device
    pub device: String,
    /// Keep a default route through the best router in the kernel
    #[arg(long)]
    pub install: bool,
    /// That route's metric. A default route with a lower metric takes precedence
    #[arg(long, requires = "install", default_value_t = 1256, value_parser = value_parser!(u32).range(1..))]
    pub metric: u32,
    /// Solicit at 255.255.255.255 instead of 224.0.0.2
    #[arg(long)]
    broadcast: bool,
    /// A router that never expires, and its preference. Repeatable
    #[arg(long, value_name = "ADDRESS[=LEVEL]", value_parser = router)]
    router: Vec<Entry>,
    /// Neither solicit nor learn: use only the routers that --router names
    #[arg(long)]
    no_discovery: bool,
}

impl RouterOptions {
    pub fn to_config(&self) -> Result<RouterConfig> {
        let timing = Timing::new(self.max_interval, self.min_interval, self.lifetime)
            .map_err(|why| usage_error(format!("--{why} (RFC 1256 §4.1)")))?;
        let given = self.preference.iter().copied();
        Ok(RouterConfig {
            broadcast: self.broadcast,
            timing,
            excluded: self.exclude.iter().copied().collect(),
            preferences: given.clone().filter_map(|(of, level)| Some((of?, level))).collect(),
            preference: given.rev().find(|(of, _)| of.is_none()).map_or(0, |(_, level)| level),
        })
    }
}

impl HostOptions {
    pub fn to_config(&self) -> HostConfig {
        let routers = self.router.clone();
        HostConfig { discover: !self.no_discovery, broadcast: self.broadcast, routers }
    }
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|number| Duration::try_from_secs_f64(number).ok());
    seconds
        .or_else(|| humantime::parse_duration(&text.to_lowercase()).ok())
        .ok_or("write a time such as 30s or 10m, or a number of seconds")
}

fn level(text: &str) -> Result<i32, &'static str> {
    let text = text.to_lowercase();
    match text.strip_prefix("0x") {
        Some(hex) => u32::from_str_radix(hex, 16).map(u32::cast_signed),
        None if text == "never" => Ok(NEVER_DEFAULT),
        None => text.parse(),
    }
    .map_err(|_| "a level is from -2147483648 to 2147483647, 0x0 to 0xffffffff, or `never`")
}

fn address(text: &str) -> Result<Ipv4Addr, &'static str> {
    let is_unicast =
        |it: &Ipv4Addr| !(it.is_unspecified() || it.is_multicast() || it.is_broadcast());
    text.parse().ok().filter(is_unicast).ok_or("write a unicast IPv4 address, such as 192.0.2.1")
}

fn preference(text: &str) -> Result<(Option<Ipv4Addr>, i32), &'static str> {
    Ok(match text.split_once('=') {
        Some((of, given)) => (Some(address(of)?), level(given)?),
        None => (None, level(text)?),
    })
}

fn router(text: &str) -> Result<Entry, &'static str> {
    let (of, given) = text.split_once('=').unwrap_or((text, "0"));
    Ok(Entry { address: address(of)?, preference: level(given)? })
}
