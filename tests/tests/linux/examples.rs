//! The library's examples, and its asynchronous sockets.

use std::io::{self, Write};
use std::net::{Ipv6Addr, TcpListener};
use std::thread;

use anyhow::Result;
use sixhop::tokio::{TcpStream, UdpSocket};
use sixhop_netns::{Namespace, PATIENCE, Process, Veth, tcp, wait_until};
use sixhop_tests::linux::{Embedded, Link, Setup, example};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{on_every_setup, skip_unless};

const EXAMPLE: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);

on_every_setup! { @module the_examples_work_with_linux:
    tap = Setup(Tap, Tap, 1), xdp = Setup(Xdp(1), Tap, 1)
}

/// A Linux host at fd00::1, and a device for an example on its link.
struct Testbed {
    linux: Namespace,
    home: Namespace,
    driver: &'static str,
}

impl Testbed {
    fn new(link: Link) -> Result<Self> {
        let linux = Namespace::new()?;
        linux.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
        let (home, driver) = if link == Link::Tap {
            linux.run("ip tuntap add lan mode tap")?;
            (linux.clone(), "tap")
        } else {
            let home = Namespace::new()?;
            Veth::default().join((&home, "lan"), (&linux, "lan"))?;
            (home, "xdp")
        };
        linux.run("ip address add fd00::1/64 dev lan nodad")?;
        Ok(Self { linux, home, driver })
    }

    fn start(&self, name: &str, more: &[&str]) -> Result<Process> {
        let mut command = self.home.command(example(name)?);
        Process::spawn(command.args([self.driver, "lan", "fd00::2/64"]).args(more))
    }

    fn serve(&self, name: &str) -> Result<Process> {
        let mut server = self.start(name, &[])?;
        server.wait_for_line("listening", PATIENCE)?;
        wait_until("the example to answer", PATIENCE, || {
            Ok(self.linux.try_run("ping -c 1 -W 1 fd00::2")?.status.success())
        })?;
        Ok(server)
    }
}

fn the_examples_work_with_linux(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["curl"]));
    let testbed = Testbed::new(setup.0)?;
    let _echo = testbed.serve("echo")?;
    let (stream, data) = (tcp::connect(&testbed.linux, (EXAMPLE, 7))?, tcp::noise(5_000_000));
    assert!(tcp::transfer(&stream, &stream, &data)? == data);

    // Clients that stall or send garbage affect only their own connections.
    let testbed = Testbed::new(setup.0)?;
    let _hyper = testbed.serve("hyper")?;
    let _silent = tcp::connect(&testbed.linux, (EXAMPLE, 80))?;
    tcp::connect(&testbed.linux, (EXAMPLE, 80))?.write_all(&data[..1000])?;
    let pages =
        testbed.linux.run("curl -q -fsSg --noproxy * http://[fd00::2]/a http://[fd00::2]/b")?;
    assert_eq!(pages, "Hello, fd00::1\n".repeat(2));

    let testbed = Testbed::new(setup.0)?;
    let listener = testbed.linux.enter(|| TcpListener::bind("[::]:7"))??;
    thread::spawn(move || listener.accept().and_then(|(it, _)| io::copy(&mut &it, &mut &it)));
    let client = testbed.start("client", &["[fd00::1]:7", "hello"])?;
    assert_eq!(client.wait(PATIENCE)?.success()?, "hello\n");
    Ok(())
}

#[tokio::test]
async fn asynchronous_sockets_carry_streams_and_datagrams() -> Result<()> {
    skip_unless!(Setup(Link::Tap, Link::Tap, 1).is_possible_with(&[]));
    let network = Embedded::start(Link::Tap, &[])?;
    let listener = network.far.enter(|| TcpListener::bind("[::]:7"))??;
    thread::spawn(move || listener.accept().and_then(|(it, _)| io::copy(&mut &it, &mut &it)));

    let stream = TcpStream::connect(&network.node, (Embedded::FAR, 7)).await?;
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (data, mut echoed) = (tcp::noise(5_000_000), Vec::new());
    let sending = async { writer.write_all(&data).await.and(writer.shutdown().await) };
    tokio::try_join!(sending, reader.read_to_end(&mut echoed))?;
    assert!(echoed == data);
    reader.unsplit(writer).close().await?;

    let socket = UdpSocket::bind(&network.node, "[::]:53")?;
    socket.connect((Embedded::NODE, 53))?;
    assert_eq!(tokio::try_join!(socket.recv(&mut echoed), socket.send(b"hello"))?, (5, 5));
    assert_eq!(&echoed[..5], b"hello");
    Ok(())
}
