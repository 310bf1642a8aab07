//! Two sixhop programs on one memif link, with Linux hosts behind them.

use anyhow::Result;
use sixhop_netns::{Need, PATIENCE, Signal, require, wait_until};
use sixhop_tests::linux::{Node, Site, ping};

use crate::skip_unless;

/// A router for its own namespace's kernel, which is fd00:`near`::2.
fn router(site: &Site, near: u8, memif: &str) -> Result<Node> {
    let far = 3 - near;
    let configuration = format!(
        "role = 'router'
         route = [{{prefix = '::/0', via = 'fe80::{far}', interface = 'fast'}}]
         [interface.tap0]
         driver = 'tap'
         addresses = ['fd00:{near}::1/64']
         nd.dad_transmits = 0
         [interface.fast]
         driver = 'memif'
         link_local = 'fe80::{near}'
         secret_file = 'secret'
         nd.dad_transmits = 0
         {memif}"
    );
    site.write("sixhop.toml", configuration)?;
    site.write("secret", ["sesame", "\u{feff}sesame\r\n\r\n"][usize::from(near) - 1])?;
    let node = site.start("sixhop.toml")?;
    site.namespace.run(&format!("ip address add fd00:{near}::2/64 dev tap0 nodad"))?;
    site.namespace.run(&format!("ip route add default via fd00:{near}::1"))?;
    Ok(node)
}

#[test]
fn a_socket_that_begins_with_an_at_sign_is_abstract() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let interface = |name, side| {
        format!("interface.{name} = {{ driver = 'memif', socket = '@fast', side = '{side}' }}\n")
    };
    site.write("sixhop.toml", interface("a", "server") + &interface("b", "client"))?;
    let node = site.start("sixhop.toml")?;
    site.wait_for_interface("b", "up", true)?;
    let sockets = site.namespace.run("cat /proc/net/unix")?;
    assert!(sockets.contains(" @fast\n") && !site.path("@fast").exists(), "{sockets}");
    node.stop()
}

#[test]
fn two_routers_meet_again_after_the_server_is_killed() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let (near, far) = (Site::new()?, Site::new()?);
    let socket = far.path("fast.sock");
    let client = router(&near, 1, &format!("side = 'client'\nid = 3\nsocket = {socket:?}"))?;
    let link_is = |up: bool| near.wait_for_interface("fast", "up", up);
    for _ in 0..2 {
        link_is(false)?;
        let server = router(&far, 2, "id = 3\nsocket = 'fast.sock'")?;
        link_is(true)?;
        wait_until("an answer", PATIENCE, || {
            Ok(near.namespace.try_run("ping -c 1 -W 1 fd00:2::2")?.status.success())
        })?;
        ping(&near.namespace, "-s 1452 fd00:2::2")?;
        server.end(Signal::KILL)?;
    }
    client.stop()
}
