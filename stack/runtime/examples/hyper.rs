//! Serves HTTP on port 80 with hyper. It needs the feature `tokio`.
//!
//! `hyper tap tap0 fd00::2/64`

mod node;

use std::{convert::Infallible, error::Error};

use http_body_util::Full;
use hyper::{Response, body::Bytes, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use sixhop::tokio::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let node = node::from_arguments()?;
    let listener = TcpListener::bind(&node, "[::]:80")?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (stream, peer) = listener.accept().await?;
        let greet = service_fn(move |_request| async move {
            let greeting = Bytes::from(format!("Hello, {}\n", peer.ip()));
            Ok::<_, Infallible>(Response::new(Full::new(greeting)))
        });
        tokio::spawn(async move {
            let served = http1::Builder::new().serve_connection(TokioIo::new(stream), greet).await;
            if let Err(error) = served {
                eprintln!("{peer}: {error}");
            }
        });
    }
}
