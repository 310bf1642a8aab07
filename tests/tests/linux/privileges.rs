//! The capabilities of each thread, and that the node still works with only those.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Veth, output, require};
use sixhop_tests::linux::privileges::{FOR_DEVICES, ThreadPrivileges, wait_for_capabilities};
use sixhop_tests::linux::{Node, OrdinaryUser, Site, ping};

use crate::skip_unless;

const DAC_OVERRIDE: u64 = 1 << 1;
const SERVICES: &str = "[socks5]\n[[forward]]\nlisten = 80\nto = '[::1]:8080'\n";
const ETH0: &str = "[interface.eth0]\ndriver = 'xdp'\nmtu = 1400\naddresses = ['fd00:1::1/64']\n";

#[test]
fn root_keeps_only_the_capabilities_that_reloading_needs() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Tap, Need::Program("ping")]));
    let (site, peer) = (Site::new()?, Namespace::new()?);
    Veth::default().join((&site.namespace, "eth0"), (&peer, "eth0"))?;
    peer.run("ip address add fd00:1::2/64 dev eth0 nodad")?;
    let config = format!("{SERVICES}[interface.tap0]\ndriver = 'tap'\n");
    site.write("node.toml", &config)?;
    fs::set_permissions(site.path(""), Permissions::from_mode(0o700))?;
    chown(site.path(""), Some(OrdinaryUser::ID), None)?;

    let mut node = site.start("node.toml")?;
    site.write("node.toml", config + ETH0)?;
    site.sixhop("reload")?;
    site.wait_for_interface("eth0", "up", true)?;
    sixhop_tests::linux::wait_for_ping(&peer, "fd00:1::1")?;

    let holders = [("sixhop-files", DAC_OVERRIDE), ("sixhop-manage", FOR_DEVICES | DAC_OVERRIDE)];
    let threads = wait_for_capabilities(node.process().id(), &holders)?;
    for name in ["sixhop", "sixhop-work-0", "sixhop-listen", "control"] {
        assert!(threads.iter().any(|it| it.name == name), "no {name} in {threads:#?}");
    }
    assert!(threads.iter().all(|it| it.bounding == 0), "{threads:#?}");

    node.stop()?;
    assert_eq!(site.namespace.sysctl("net.ipv6.conf.eth0.disable_ipv6")?, "0");
    assert!(site.namespace.run("ip link show eth0")?.contains("mtu 1500"));
    assert!(!site.socket().exists());
    Ok(())
}

#[test]
fn a_user_with_a_tap_of_their_own_needs_no_capability() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS) && require(&[Need::Program("ping")]));
    let (namespace, user) = (Namespace::new()?, OrdinaryUser::new()?);
    namespace.run(&format!("ip tuntap add tap0 mode tap user {}", OrdinaryUser::ID))?;
    namespace.run("ip link set tap0 up")?;
    namespace.run("ip address add fd00:1::2/64 dev tap0 nodad")?;
    let run = "run --tap tap0 --address fd00:1::1/64";
    let mut node = Node::start(&mut user.command(&namespace, run))?;
    sixhop_tests::linux::wait_for_ping(&namespace, "fd00:1::1")?;
    ping(&namespace, "fd00:1::1")?;
    output(&mut user.command(&namespace, "ping -c 1 -w 30 fd00:1::2"), PATIENCE)?.success()?;
    wait_for_capabilities(node.process().id(), &[])?;
    node.stop()
}

#[test]
fn the_library_leaves_the_programs_own_thread_as_it_was() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    Namespace::new()?.enter(|| {
        let own = || ThreadPrivileges::of("/proc/thread-self".as_ref());
        let before = own()?;
        let node = sixhop::Node::builder().tap("tap0").start()?;
        node.reload(sixhop::Config::from_toml("[interface.tap1]\ndriver = 'tap'")?)?;
        node.stop();
        assert!(before.effective != 0 && own()? == before);
        Ok(())
    })?
}
