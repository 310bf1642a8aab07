//! sixhop on a Linux bridge that snoops MLD and is the link's querier.

use anyhow::Result;
use sixhop_netns::{Need, PATIENCE, require};
use sixhop_tests::linux::{Lan, wait_for_no_output, wait_for_output, wait_for_ping};

use crate::skip_unless;

#[test]
fn a_bridge_with_an_mldv2_querier_learns_our_groups() -> Result<()> {
    groups_are_learned(2, "multicast listener report v2")
}

#[test]
fn a_bridge_with_an_mldv1_querier_learns_our_groups() -> Result<()> {
    groups_are_learned(1, "addr: ff02::1:ff12:3456")
}

/// `report` is how tcpdump shows a report of this version.
fn groups_are_learned(version: u8, report: &str) -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Program("ping"), Need::Program("tcpdump")]));
    let lan = Lan::new()?;
    let (site, switch) = (lan.site()?, &lan.switch);
    let peer = lan.static_host("peer", &["fe80::9/64", "fd00:1::9/64"])?;
    let node = site.start_with(
        "role = 'router'\n[interface.eth0]\ndriver = 'xdp'\nlink_local = 'fe80::1'\n\
         addresses = ['fd00:1::12:3456/64']\nproxy = 'fd00:1::99'",
    )?;
    let mut tcpdump = switch.spawn("tcpdump -Z root -lnp -Q in -i sixhop ip6")?;
    tcpdump.wait_for_line("listening on", PATIENCE)?;
    // Times are in hundredths of a second.
    switch.run(&format!(
        "ip link set br0 type bridge mcast_mld_version {version} mcast_query_interval 100 \
         mcast_startup_query_interval 100 mcast_query_response_interval 50"
    ))?;
    switch.run("ip link set br0 type bridge mcast_querier 1")?;
    let (list, member) = ("bridge mdb show", |group| format!("port sixhop grp {group} "));

    // The first reports are repeated once, so only an answer to a query can be the third.
    for _ in 0..3 {
        wait_for_output(switch, list, &member("ff02::1:ff12:3456"))?;
        switch.run("bridge mdb del dev br0 port sixhop grp ff02::1:ff12:3456")?;
    }
    for group in ["ff02::2", "ff02::1:ff00:1", "ff02::1:ff00:99", "ff02::1:ff12:3456"] {
        wait_for_output(switch, list, &member(group))?;
    }
    tcpdump.wait_for_line(report, PATIENCE)?;

    site.sixhop("address add fd00:1::77/64 dev eth0")?;
    wait_for_output(switch, list, &member("ff02::1:ff00:77"))?;
    wait_for_ping(&peer, "fd00:1::77")?;
    // Without a leave the bridge would keep the group for minutes.
    switch.run("ip link set br0 type bridge mcast_last_member_interval 20")?;
    site.sixhop("address del fd00:1::77 dev eth0")?;
    wait_for_no_output(switch, list, &member("ff02::1:ff00:77"))?;
    node.stop()
}
