//! The causes and sources of the library's errors.

use std::error::Error as _;
use std::{fs, io, net};

use anyhow::Result;
use sixhop::{Config, Error, ErrorKind, Node, TcpStream};
use sixhop_netns::{Namespace, Need, Veth, require};
use sixhop_tests::linux::assert_has;

use crate::skip_unless;

fn source_kind(error: &Error) -> Option<io::ErrorKind> {
    Some(error.source()?.downcast_ref::<io::Error>()?.kind())
}

#[test]
fn a_missing_device_has_its_own_kind() -> Result<()> {
    skip_unless!(require(&[Need::Xdp]));
    let error = Namespace::new()?.enter(|| Node::builder().xdp("absent").start())?.unwrap_err();
    assert!(matches!(error, Error::Device(_)));
    assert_eq!(error.kind(), ErrorKind::NoSuchDevice, "{error}");
    Ok(())
}

#[test]
fn a_device_in_use_has_its_own_kind() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let namespace = Namespace::new()?;
    let start = || namespace.enter(|| Node::builder().tap("lan").start());
    let _first = start()??;
    let error = start()?.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::DeviceBusy, "{error}");
    assert_eq!(source_kind(&error), Some(io::ErrorKind::ResourceBusy));
    Ok(())
}

#[test]
fn an_mtu_that_is_too_large_has_its_own_kind() -> Result<()> {
    skip_unless!(require(&[Need::Xdp]));
    let namespace = Namespace::new()?;
    Veth::default().join((&namespace, "lan"), (&namespace, "peer"))?;
    let config = Config::from_toml("interface.lan = { driver = 'xdp', mtu = 65535 }")?;
    let error = namespace.enter(|| Node::start(config))?.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::MtuTooLarge, "{error}");
    Ok(())
}

#[test]
fn a_listening_address_in_use_has_its_own_kind() -> Result<()> {
    let taken = net::TcpListener::bind("127.0.0.1:0")?;
    let text = format!("metrics.listen = '{}'\ninterface.lan.driver = 'tap'", taken.local_addr()?);
    // The listeners are bound before any device is opened.
    let error = Node::start(Config::from_toml(&text)?).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::AddrInUse, "{error}");
    assert_eq!(source_kind(&error), Some(io::ErrorKind::AddrInUse));
    Ok(())
}

#[test]
fn an_error_in_a_file_has_its_location_and_source() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("node.toml");
    let error = Config::from_file(&path).unwrap_err();
    assert_eq!((error.file(), error.line()), (path.to_str(), None));
    assert_eq!(source_kind(&error.into()), Some(io::ErrorKind::NotFound));

    fs::write(&path, "interface.lan.driver = 'tap'\nroute_files = ['absent']")?;
    let error = Config::from_file(&path).unwrap_err();
    assert_eq!((error.file(), error.line()), (path.to_str(), Some(2)));
    assert_eq!(source_kind(&error.into()), Some(io::ErrorKind::NotFound));
    Ok(())
}

#[test]
fn the_error_for_a_host_name_points_to_the_resolver() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let namespace = Namespace::new()?;
    let node = namespace.enter(|| Node::builder().tap("lan").start())??;
    for result in [
        TcpStream::connect(&node, "www.test:80"),
        TcpStream::connect(&node, "localhost"),
        TcpStream::connect(&node, ("www.test.", 80)),
    ] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
        assert_has(&error.to_string(), &["is a host name", "Node::resolve"]);
    }
    let error = TcpStream::connect(&node, "192.0.2.1:80").unwrap_err();
    assert_has(&error.to_string(), &["is not IPv6"]);
    Ok(())
}
