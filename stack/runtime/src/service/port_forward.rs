//! `[[forward]]`: relays each connection on a port of the node to a kernel socket.

use std::{future::poll_fn, io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{net::TcpStream, task::coop::consume_budget, time::timeout};

use super::{clients::Clients, kernel_stream::KernelStream, relay::relay};
use crate::socket::TcpListener;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);

/// Accepts connections until the node stops. A client that cannot be served is reset.
pub async fn serve(clients: Arc<Clients>, listener: TcpListener, to: SocketAddr) {
    while let Ok((stream, client)) = poll_fn(|cx| listener.poll_accept(cx.waker())).await {
        match clients.permit() {
            None => stream.abort(),
            Some(permit) => {
                let log = clients.clone();
                clients.spawn(permit, client.into(), async move {
                    let kernel = connect(to).await.inspect_err(|error| {
                        log.warn(&format!("cannot connect to {to}: {error}"));
                        stream.abort();
                    })?;
                    relay(stream, kernel).await
                });
            }
        }
        consume_budget().await;
    }
}

async fn connect(to: SocketAddr) -> io::Result<KernelStream> {
    KernelStream::new(timeout(CONNECT_LIMIT, TcpStream::connect(to)).await??)
}
