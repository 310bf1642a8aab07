//! The forms in which a program can pass a socket address.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
};

use sixhop_proto::{Transport, scope_id};
use sixhop_text::quoted;

use crate::base::is_host_name;

/// An IPv6 socket address, or text for one such as `"[2001:db8::1]:80"` or `"[fe80::1%lan]:80"`.
///
/// A zone is an interface's name, or the number that [`Node::zone`](crate::Node::zone) returns for
/// it. A link-local address needs a zone unless the node has a single interface. An address without
/// a port has port 0. Host names are not accepted: look them up with
/// [`Node::resolve`](crate::Node::resolve) first.
pub trait ToAddress: sealed::AddressForm {}

impl<T: sealed::AddressForm + ?Sized> ToAddress for T {}

mod sealed {
    pub enum Form<'a> {
        Socket(std::net::SocketAddr),
        /// An address with or without a port.
        Text(&'a str),
        Host(&'a str, u16),
    }

    pub trait AddressForm {
        fn form(&self) -> Form<'_>;
    }
}
use sealed::{AddressForm, Form};

macro_rules! address_forms {
    ($($type:ty: |$it:ident| $form:expr;)*) => {$(
        impl AddressForm for $type {
            fn form(&self) -> Form<'_> {
                let $it = self;
                $form
            }
        }
    )*};
}

address_forms! {
    SocketAddr: |it| Form::Socket(*it);
    SocketAddrV6: |it| Form::Socket((*it).into());
    Ipv6Addr: |it| Form::Socket((*it, 0).into());
    (Ipv6Addr, u16): |it| Form::Socket((*it).into());
    (&str, u16): |it| Form::Host(it.0, it.1);
    str: |it| Form::Text(it);
    String: |it| Form::Text(it);
}

impl<T: AddressForm + ?Sized> AddressForm for &T {
    fn form(&self) -> Form<'_> {
        (**self).form()
    }
}

/// Returns the scope ID of the interface with this name.
pub(super) fn zone(transport: &Transport, name: &str) -> Option<u32> {
    transport.interface_id(name).map(scope_id)
}

/// Converts `address` to a socket address, with its zone as a scope ID.
pub(super) fn resolve(transport: &Transport, address: impl ToAddress) -> io::Result<SocketAddrV6> {
    let invalid = |problem: String| io::Error::new(io::ErrorKind::InvalidInput, problem);
    let malformed = |text| {
        invalid(format!("{} is not an IPv6 socket address such as [2001:db8::1]:80", quoted(text)))
    };
    let (host, port) = match address.form() {
        Form::Socket(SocketAddr::V6(address)) => return Ok(address),
        Form::Socket(address) => return Err(invalid(format!("{address} is not IPv6"))),
        Form::Host(host, port) => (host, port),
        Form::Text(text) => match text.strip_prefix('[').and_then(|it| it.split_once("]:")) {
            Some((host, port)) => (host, port.parse().map_err(|_| malformed(text))?),
            None => (text, 0),
        },
    };
    let (ip, name) = host.split_once('%').map_or((host, None), |(ip, name)| (ip, Some(name)));
    let ip = ip.parse().map_err(|_| name_problem(ip).map_or_else(|| malformed(host), invalid))?;
    let scope_id = name.map(|name| {
        zone(transport, name).or(name.parse().ok()).ok_or_else(|| {
            let names: Vec<_> = transport.interfaces().map(|(_, name)| name).collect();
            let (name, names) = (quoted(name), names.join(", "));
            invalid(format!("there is no interface {name}: the node has {names}"))
        })
    });
    Ok(SocketAddrV6::new(ip, port, 0, scope_id.transpose()?.unwrap_or(0)))
}

/// Returns the error message for text that is a host name or an IPv4 address, with or without a port.
fn name_problem(text: &str) -> Option<String> {
    let without_port = text.split_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = without_port.map_or(text, |(host, _)| host);
    if host.parse::<Ipv4Addr>().is_ok() {
        return Some(format!("{text} is not IPv6"));
    }
    is_host_name(host.strip_suffix('.').unwrap_or(host)).then(|| {
        let host = quoted(host);
        format!("{host} is a host name: look it up with Node::resolve, and pass an address")
    })
}
