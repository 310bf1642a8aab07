//! `[[forward]]`: relays each connection on a port of the node to a kernel socket.

use std::{
    net::{self, SocketAddr},
    sync::Arc,
    time::Duration,
};

use super::{clients::Clients, relay::relay};
use crate::socket::TcpListener;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);

/// Accepts connections until the node stops. A client that cannot be served is reset.
pub fn serve(listener: &TcpListener, to: SocketAddr, clients: &Arc<Clients>) {
    while let Ok((stream, client)) = listener.accept() {
        let Some(permit) = clients.permit() else {
            stream.abort();
            continue;
        };
        permit.serve(client.into(), move |permit| {
            let kernel = net::TcpStream::connect_timeout(&to, CONNECT_LIMIT)
                .inspect_err(|error| {
                    permit.clients.warn(&format!("cannot connect to {to}: {error}"))
                })
                .and_then(|kernel| permit.attach(kernel))
                .inspect_err(|_| stream.abort())?;
            relay(stream, &kernel)
        });
    }
}
