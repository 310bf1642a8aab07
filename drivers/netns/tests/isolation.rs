//! The guarantees of this crate: isolation, timeouts, and child processes that do not linger.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, Veth, command, output, require};

#[test]
fn a_veth_pair_connects_whichever_namespaces_hold_its_ends() -> Result<()> {
    if !require(&[Need::Namespaces, Need::Program("ping")]) {
        return Ok(());
    }
    let (near, between, far) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
    Veth { queues: 2 }.join((&near, "a"), (&between, "b"))?;
    between.move_device("b", (&far, "eth0"))?;
    near.run("ip address add fd00::1/64 dev a nodad")?;
    far.run("ip address add fd00::2/64 dev eth0 nodad")?;

    near.run("ping -c 1 -w 30 fd00::2")?;
    assert!(far.run("ip -d link show eth0")?.contains("numrxqueues 2"));
    assert!(between.run("ip link show b").is_err());
    assert!(far.enter(|| std::net::UdpSocket::bind("[fd00::2]:0"))?.is_ok());
    assert!(between.enter(|| std::net::UdpSocket::bind("[fd00::2]:0"))?.is_err());

    near.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
    assert_eq!(near.sysctl("net.ipv6.conf.all.forwarding")?, "1");
    assert_eq!(far.sysctl("net.ipv6.conf.all.forwarding")?, "0");
    Ok(())
}

#[test]
fn errors_show_what_the_program_printed() -> Result<()> {
    let mut process = Process::spawn(command("sh").args(["-c", "echo $((6*7)); exec sleep 600"]))?;
    process.wait_for_line("42", PATIENCE)?;
    let late = process.wait(Duration::from_millis(10)).unwrap_err().to_string();
    assert!(late.contains("gave up") && late.contains("42"), "{late}");

    let failed = output(command("sh").args(["-c", "echo $((6*7)) >&2; exit 3"]), PATIENCE)?;
    assert_eq!(failed.status.code(), Some(3));
    assert!(failed.success().unwrap_err().to_string().contains("42"));
    Ok(())
}

#[test]
fn a_child_lives_exactly_as_long_as_its_handle() -> Result<()> {
    let start = || Process::spawn(command("sleep").arg("600"));
    let process = std::thread::spawn(start).join().unwrap()?;
    let status = process.stop(Signal::TERM)?.status;
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&status), Some(Signal::TERM.as_raw()));

    let process = start()?;
    let entry = format!("/proc/{}", process.id());
    drop(process);
    assert!(!Path::new(&entry).exists());
    Ok(())
}
