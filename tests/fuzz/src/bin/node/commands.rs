//! The steps that do not come from the network: device events, operator commands and socket calls.

use std::{
    io::IoSlice,
    net::{Shutdown, SocketAddrV6},
    task::{Poll, Waker},
};

use sixhop_fuzz::Fields;
use sixhop_proto::{
    DeviceSetup, Stream,
    config::{InterfaceConfig, InterfaceId, Role},
    route::{Path, Route, Target},
    wire::{InterfaceAddress, Mac, Prefix, address},
};
use sixhop_tests::sim::{Faults, parse, secs};

use crate::site::{CHARGEN, PORTS, Site, interfaces, some_address};

pub fn change_link(site: &mut Site, mut fields: Fields) {
    let (node, interface) = (site.node, site.interface);
    match fields.u8() % 4 {
        0 => site.net.set_link(node, interface, |link| link.up = !link.up),
        1 => site
            .net
            .set_link(node, interface, |link| link.mtu = fields.one_of(&[1280, 1500, 9000, 576])),
        2 => site.net.set_link(node, interface, |link| link.mac.0[3] = fields.u8()),
        _ => {
            let (loss, reflects) = (fields.one_of(&[0.0, 0.3, 1.0]), fields.flag());
            *site.net.faults(site.links[usize::from(interface)]) =
                Faults { loss, reflects, ..Faults::default() };
        }
    }
}

/// A reload that changes the interface, or two that remove it and bring it back.
pub fn reload(site: &mut Site, mut fields: Fields) {
    let (stack, id) = (site.stack(), InterfaceId(site.interface.into()));
    let config = interfaces(fields.u8())[site.port].clone();
    let config = InterfaceConfig { name: format!("eth{}", id.0), ..config };
    if fields.flag() {
        stack.reconfigure(site.net.now(), id, config);
    } else {
        stack.remove_interfaces(site.net.now(), &[id]);
        site.run(secs(fields.u8().into()));
        let mut device = None;
        site.net.set_link(site.node, id.index() as u16, |link| device = Some(*link));
        let device = DeviceSetup { link: device.unwrap(), offloaded_checksums: fields.flag() };
        stack.add_interface(site.net.now(), config, device);
    }
    stack.reconcile_interfaces(site.net.now());
}

/// Changes a route, neighbor or address, after the same validation as in the library.
pub fn change_tables(site: &mut Site, mut fields: Fields) {
    let (stack, now, interface) =
        (site.stack(), site.net.now(), InterfaceId(site.interface.into()));
    let (command, it) = (fields.u8() % 9, some_address(&mut fields));
    let length = fields.one_of(&[64, 128, 127, 16, 0]);
    let prefix = Prefix::new(it, length).unwrap();
    match command {
        _ if !address::is_unicast(it) => {
            stack.set_role(now, fields.one_of(&[Role::Host, Role::Router]))
        }
        0 => {
            _ = stack.add_address(
                now,
                interface,
                parse::<InterfaceAddress>(&format!("{it}/{}", length.max(16))),
            )
        }
        1 => _ = stack.remove_address(now, interface, it),
        2 if !it.is_unicast_link_local() => {
            let gateway = some_address(&mut fields);
            site.gateways.insert(gateway);
            let target = match address::is_unicast(gateway) {
                true => Target::Via([Path::via(interface, gateway)].into()),
                false => {
                    fields.one_of(&[Target::OnLink(interface), Target::Blackhole, Target::Prohibit])
                }
            };
            stack.add_routes(now, vec![Route::new(prefix, target)]).unwrap();
        }
        3 => _ = stack.remove_route(now, prefix),
        4 => _ = stack.add_neighbor(now, interface, it, Mac([6, 0, 0, 0, 0, fields.u8()])),
        5 => _ = stack.remove_neighbor(now, interface, it),
        6 => _ = stack.flush_neighbors(now, interface),
        7 if it.is_unicast_link_local() => stack.set_link_local(now, interface, it),
        _ => _ = stack.route_to(now, it),
    }
}

/// Sends an Echo Request from the current node, or uses the host's UDP socket.
pub fn send(site: &mut Site, mut fields: Fields) {
    let (command, to) = (fields.u8() % 5, some_address(&mut fields));
    let size = usize::from(fields.u16() % 4096);
    let peer = SocketAddrV6::new(to, fields.one_of(&PORTS), 0, 0);
    match command {
        0 if address::is_unicast(to) || to.is_multicast() => {
            _ = site.net.ping_from(site.node, None, to, size);
        }
        1 => _ = site.socket.poll_send(site.net.now(), Waker::noop(), peer, &vec![0; size]),
        2 => _ = site.socket.connect(peer),
        3 => _ = site.socket.join(site.net.now(), to, 0),
        _ => _ = site.socket.leave(site.net.now(), to, 0),
    }
    _ = site.socket.poll_receive(Waker::noop());
}

pub fn connect(site: &mut Site, mut fields: Fields) {
    let peer = SocketAddrV6::new(some_address(&mut fields), fields.one_of(&PORTS), 0, 0);
    site.streams.extend(Stream::connect(site.stack().transport(), peer));
}

pub fn use_stream(site: &mut Site, mut fields: Fields) {
    if let Poll::Ready(Ok(stream)) = site.listener.poll_accept(Waker::noop()) {
        site.streams.push(stream);
    }
    let Some(place) = usize::from(fields.u8()).checked_rem(site.streams.len()) else { return };
    let stream = &site.streams[place];
    // Discarding chargen's output would never end, because the link has no rate limit.
    let is_endless = stream.peer_address().port() == CHARGEN;
    match fields.u8() % 7 {
        0 => _ = stream.poll_write(Waker::noop(), &[IoSlice::new(&vec![0; fields.u16().into()])]),
        1 => _ = stream.poll_read(Waker::noop(), 1 << 16, |_| {}),
        2 if is_endless => _ = stream.shutdown(Shutdown::Write),
        2 => _ = stream.shutdown(fields.one_of(&[Shutdown::Write, Shutdown::Read, Shutdown::Both])),
        3 => stream.abort(),
        4 => stream.set_nodelay(fields.flag()),
        5 => _ = stream.set_keep_alive(Some(secs(600))),
        _ if is_endless => site.streams.remove(place).abort(),
        _ => drop(site.streams.remove(place)),
    }
}
