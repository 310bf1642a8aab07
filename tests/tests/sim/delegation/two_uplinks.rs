//! One inside link with a subnet from each of two providers.

use super::*;

struct Site {
    net: Net,
    edge: NodeId,
    host: NodeId,
}

impl Site {
    /// The uplinks are the interfaces 0 and 1, and are delegated `prefixes`.
    fn new(prefixes: [&str; 2]) -> Self {
        let mut net = Net::new(1);
        let links = [(); 3].map(|()| net.link());
        for (link, prefix) in links.into_iter().zip(prefixes) {
            net.add_provider(link, Provider::delegating(prefix));
            add_gateway(&mut net, link, advertising("fe80::a"));
        }
        let mut lan = inside(1);
        lan.delegated.push(Delegated { from: "eth1".into(), subnet: 1 });
        let edge = net.add(router([uplink(), uplink(), lan]), &links);
        let host = net.add(host([interface("")]), &links[2..]);
        net.run(secs(60));
        Self { net, edge, host }
    }

    /// Sets the carrier of each uplink, and returns the states of the host's addresses.
    fn states_with(&mut self, carriers: [bool; 2]) -> [Option<AddressState>; 2] {
        for (interface, up) in (0..).zip(carriers) {
            self.net.set_link(self.edge, interface, |link| link.up = up);
        }
        self.net.run(secs(10));
        [OLD_LAN, NEW_LAN].map(|it| address_in(&self.net, self.host, it).map(|it| it.state))
    }
}

#[test]
fn hosts_fail_over_to_the_prefix_of_the_working_uplink() {
    let (preferred, deprecated) = (Some(AddressState::Preferred), Some(AddressState::Deprecated));
    let mut site = Site::new([OLD, NEW]);
    for (carriers, states) in [
        ([false, true], [deprecated, preferred]),
        ([true, false], [preferred, deprecated]),
        ([true, true], [preferred, preferred]),
    ] {
        assert_eq!(site.states_with(carriers), states);
        assert!(site.net.ping(site.host, ip(FAR)), "{carriers:?}");
    }
}

#[test]
fn a_prefix_that_both_uplinks_have_stays_preferred_while_one_works() {
    let mut site = Site::new([OLD, OLD]);
    assert_eq!(site.states_with([false, true]), [Some(AddressState::Preferred), None]);
    assert!(site.net.ping(site.host, ip(FAR)));
}
