//! Finds the keys whose values differ between two configurations.

use sixhop_proto::config::{InterfaceConfig, StackConfig};

use crate::config::Config;

/// Restores the old value of each setting in `new` that needs a restart, and adds those that
/// differed to `keys`.
pub(super) fn keep_fixed(old: &Config, new: &mut Config, keys: &mut Vec<String>) {
    fn keep<T: Clone + PartialEq>(key: &str, old: &T, new: &mut T) -> Option<String> {
        (std::mem::replace(new, old.clone()) != *old).then(|| key.into())
    }
    // Every field is named, so that a new one cannot be overlooked.
    #[rustfmt::skip]
    let Config {
        stack: StackConfig { role: _, addresses: _, interfaces: _, services, icmp, limits, secret },
        cores, poll, forwards, socks, metrics, dns, state_dir,
        devices: _, routes: _, route_read_time: _, neighbors: _, file: _, kernel_table: _,
        warnings: _, filter: _,
    } = new;
    let differing = [
        keep("cores", &old.cores, cores),
        keep("poll", &old.poll, poll),
        keep("secret_file", &old.stack.secret, secret),
        keep("services", &old.stack.services, services),
        keep("icmp", &old.stack.icmp, icmp),
        keep("limits", &old.stack.limits, limits),
        keep("forward", &old.forwards, forwards),
        keep("socks5", &old.socks, socks),
        keep("metrics", &old.metrics, metrics),
        keep("dns", &old.dns, dns),
        keep("state_dir", &old.state_dir, state_dir),
    ];
    keys.extend(differing.into_iter().flatten());
}

pub(super) fn of_interface(old: &InterfaceConfig, new: &InterfaceConfig) -> Vec<&'static str> {
    macro_rules! differing {
        ($($key:ident),*) => {{
            let InterfaceConfig { name: _, $($key),* } = new;
            [$((old.$key != *$key).then_some(stringify!($key))),*].into_iter().flatten().collect()
        }};
    }
    differing! {
        vlan, role, uplink, addresses, link_local, address_mode, anycast, proxy, extra_macs, link_type, peers, nd,
        inbound, reverse_path,
        delegated,
        host, dhcp, advertise, authentication
    }
}
