//! The `sixhop` program with the Linux kernel as its peer.

mod authentication;
mod behind_radvd;
mod bottleneck;
mod commands;
mod conntrack;
mod control_socket;
mod crashes;
mod delegation;
mod demo;
mod devices;
mod dhcp;
mod dns;
mod examples;
mod failover;
mod faults;
mod filter;
mod icmp;
mod import_radvd;
mod iproute2;
mod irdp;
mod json_fields;
mod kernel_interface;
mod kernel_routes;
mod library;
mod library_errors;
mod links;
mod linux_hosts;
mod memif;
mod mld;
mod monitoring;
mod nc;
mod observing;
mod offloads;
mod oracle;
mod package;
mod ping_and_traceroute;
mod port_forward;
mod privileges;
mod quiet_sockets;
mod reload;
mod route_files;
mod routes;
mod routing_daemons;
mod samples;
mod scapy;
mod service;
mod socks;
mod start_and_stop;
mod transport;
mod uplink;
mod vlans;

/// Ends a test early unless `$met`, whose evaluation has then said that the test is skipped.
macro_rules! skip_unless {
    ($met:expr) => {
        if !$met {
            return Ok(());
        }
    };
}
use skip_unless;

/// Makes a test of each `fn(Setup)` for each mix of drivers, queues and workers.
macro_rules! on_every_setup {
    ($($test:ident),+ $(,)?) => {$(
        crate::on_every_setup! { @module $test:
            xdp = Setup(Xdp(1), Xdp(1), 1),
            tap = Setup(Tap, Tap, 1),
            mixed = Setup(Xdp(2), Tap, 1),
            two_workers_xdp = Setup(Xdp(2), Xdp(2), 2),
            two_workers_xdp_one_queue = Setup(Xdp(1), Xdp(1), 2),
            two_workers_tap = Setup(Tap, Tap, 2)
        }
    )+};
    (@module $test:ident: $($setups:tt)+) => {
        mod $test {
            use sixhop_tests::linux::{Link::*, Setup};
            crate::on_every_setup! { @each $test: $($setups)+ }
        }
    };
    (@each $test:ident: $($name:ident = $setup:expr),+) => {$(
        #[test]
        fn $name() -> anyhow::Result<()> {
            super::$test($setup)
        }
    )+};
}
use on_every_setup;
