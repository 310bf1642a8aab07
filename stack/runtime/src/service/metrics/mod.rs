//! `[metrics]`: a minimal HTTP server for Prometheus, with one request per connection.

mod dhcp;
mod filter;
mod page;

use std::{io, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader},
    time::timeout,
};

use super::kernel_stream::KernelStream;
use crate::report::{Counters, DhcpClient, Interface, Status};

pub const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 8 << 10;
/// The time allowed for the request, and again for the response.
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// The source of the reports that the metrics page shows.
pub(crate) trait Reports: Send + Sync {
    fn status(&self) -> Status;
    fn counters(&self) -> Counters;
    fn filter(&self) -> crate::report::Filter;
    /// Returns the size of the connection table, without any connection.
    fn conntrack(&self) -> crate::report::Conntrack;
    fn interfaces(&self) -> Vec<Interface>;
    fn dhcp_clients(&self) -> Vec<DhcpClient>;
}

pub async fn serve_client(node: Arc<dyn Reports>, mut client: KernelStream) -> io::Result<()> {
    let request = timeout(TIME_LIMIT, read_request(&mut client.socket)).await??;
    let words: Vec<_> = request.iter().flat_map(|line| line.split_whitespace()).collect();
    let (status, body) = match words[..] {
        _ if request.is_none() => ("431 Request Header Fields Too Large", String::new()),
        ["GET" | "HEAD", target, _] if target.split('?').next() == Some("/metrics") => {
            ("200 OK", page::of(&*node))
        }
        ["GET" | "HEAD", _, _] => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        [_, _, _] => ("405 Method Not Allowed", String::new()),
        _ => ("400 Bad Request", String::new()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if words.first() != Some(&"HEAD") {
        response += &body;
    }
    timeout(TIME_LIMIT, client.write_all(response.as_bytes())).await??;
    client.hang_up().await
}

/// Reads the request head and returns its first line, or `None` if it is too long.
async fn read_request(input: impl AsyncRead + Unpin) -> io::Result<Option<String>> {
    let mut input = BufReader::new(input.take(MAX_REQUEST));
    let mut first = None;
    loop {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line).await?;
        if !line.ends_with(b"\n") {
            let is_too_long = input.get_ref().limit() == 0;
            return if is_too_long { Ok(None) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
        }
        if line.trim_ascii().is_empty() {
            return Ok(Some(first.unwrap_or_default()));
        }
        first.get_or_insert_with(|| String::from_utf8_lossy(&line).into_owned());
    }
}
