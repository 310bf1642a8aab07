//! Which tagged frames reach the port, and in what form.

use anyhow::Result;
use sixhop_drivers::{Options, ReceiveFilter, XdpMode};
use sixhop_netns::{Namespace, Veth};

use super::{Cable, eth0, on_cable};
use crate::rig::*;

const IPV6_DISABLED: &str = "net.ipv6.conf.eth0.disable_ipv6";

fn trunk(untagged: bool, vlans: &[u16]) -> ReceiveFilter {
    ReceiveFilter { untagged, vlans: vlans.to_vec(), ..ReceiveFilter::default() }
}

/// Runs a test with frames received through AF_XDP, and again through a packet socket.
fn in_both_modes(test: impl Fn(Cable, Options) -> Result<()>) -> Result<()> {
    [XdpMode::Copy, XdpMode::Generic].into_iter().try_for_each(|xdp_mode| {
        on_cable(1, |cable| {
            stay_on_this_core()?;
            test(cable, Options { xdp_mode, ..eth0() })
        })
    })
}

#[test]
fn full_sized_frames_of_named_vlans_cross_with_their_tags() -> Result<()> {
    in_both_modes(|cable, options| {
        let (mut device, mut worker) = cable.start_unprivileged(options)?;
        device.set_filter(&trunk(true, &[1, 63, 64, 4094]))?;
        // VLAN ID 0 is a priority tag, and the top bits of the last tag are a priority too.
        let sent = [0x2000, 1, 63, 64, 0xe000 | 4094].map(|tci| tagged(tci, frame(tci, 1514)));
        cable.peer.send(&sent)?;
        assert!(worker.receive(sent.len())? == sent);
        assert_eq!(worker.transmit(&sent), 0);
        assert!(cable.peer.receive(sent.len())? == sent);
        worker.finish();
        Ok(())
    })
}

#[test]
fn ipv4_and_other_vlans_stay_with_the_kernel() -> Result<()> {
    in_both_modes(|cable, options| {
        let (mut device, mut worker) = cable.start_unprivileged(options)?;
        device.set_filter(&trunk(false, &[20]))?;
        let kernel = Peer::on(&cable.home, "eth0")?;
        let mut ipv4 = frame(1, 64);
        ipv4[12..14].copy_from_slice(&[8, 0]);
        let foreign = [
            ipv4.clone(),
            tagged(20, ipv4),
            frame(2, 64),
            tagged(21, frame(3, 64)),
            tagged(20 + 64, frame(4, 64)),
            tagged(20, tagged(20, frame(5, 64))),
        ];
        let ours = [tagged(20, frame(6, 64))];
        cable.peer.send(&[&foreign[..], &ours].concat())?;
        assert_eq!(worker.receive(1)?, ours);
        assert_eq!(kernel.receive(foreign.len())?, foreign);
        Ok(())
    })
}

#[test]
fn a_vlan_that_leaves_the_filter_is_no_longer_received() -> Result<()> {
    in_both_modes(|cable, options| {
        let (mut device, mut worker) = cable.start_unprivileged(options)?;
        device.set_filter(&trunk(true, &Vec::from_iter(1..=1000)))?;
        device.set_filter(&trunk(true, &[1000]))?;
        cable.peer.send(&[tagged(999, frame(1, 64)), tagged(1000, frame(2, 64))])?;
        assert_eq!(worker.receive(1)?, [tagged(1000, frame(2, 64))]);
        Ok(())
    })
}

#[test]
fn a_frame_is_transmitted_from_where_its_tag_moved_it() -> Result<()> {
    on_cable(1, |cable| {
        stay_on_this_core()?;
        let (_device, mut worker) = cable.start(eth0())?;
        let mut gains = worker.pool.copy(&frame(1, 1514)).unwrap();
        let mut loses = worker.pool.copy(&tagged(7, frame(2, 1514))).unwrap();
        gains.insert_vlan_tag(9);
        loses.remove_vlan_tag();
        assert_eq!(worker.ports[0].transmit(&mut worker.pool, &mut vec![gains, loses]), 0);
        assert!(cable.peer.receive(2)? == [tagged(9, frame(1, 1514)), frame(2, 1514)]);
        worker.finish();
        Ok(())
    })
}

/// A bridge moves each frame's tag into its metadata, as a NIC does when it strips the tag.
#[test]
fn a_tag_that_arrives_beside_the_frame_is_put_back_into_it() -> Result<()> {
    in_both_modes(|cable, options| {
        let is_native = options.xdp_mode == XdpMode::Copy;
        if is_native && !kernel_is_at_least(6, 8) {
            return Ok(());
        }
        let beyond = Namespace::new()?;
        Veth { queues: 1 }.join((&cable.away, "eth1"), (&beyond, "eth0"))?;
        add_bridge(&cable.away, &["eth0", "eth1"])?;
        let (mut device, mut worker) = cable.start_unprivileged(options)?;
        device.set_filter(&trunk(true, &[20]))?;
        let [other, ours, untagged] = [1, 2, 3].map(well_formed_frame);
        let sent = [tagged(21, other), tagged(0x6000 | 20, ours), untagged];
        Peer::on(&beyond, "eth0")?.send(&sent)?;
        assert_eq!(worker.receive(2)?, sent[1..]);
        Ok(())
    })
}

#[test]
fn the_kernel_keeps_its_ipv6_while_no_untagged_frames_are_ours() -> Result<()> {
    on_cable(1, |cable| {
        cable.home.run("ip address add fd00::1/64 dev eth0 nodad")?;
        let has_address =
            || anyhow::Ok(cable.home.run("ip address show eth0")?.contains("fd00::1"));
        let (mut device, _worker) = cable.start(Options { untagged: false, ..eth0() })?;
        assert!(has_address()?);
        cable.home.enter(|| device.set_filter(&trunk(true, &[20])))??;
        assert_eq!(cable.home.sysctl(IPV6_DISABLED)?, "1");
        cable.home.enter(|| device.set_filter(&trunk(false, &[20])))??;
        assert!(has_address()?);
        Ok(())
    })
}
