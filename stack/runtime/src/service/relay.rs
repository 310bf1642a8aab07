//! Relays data between a connection of the node and a connection of the kernel.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    net::Shutdown,
    pin::pin,
};

use sixhop_proto::Stream;
use tokio::{select, task::coop::consume_budget};

use super::kernel_stream::{KEEP_ALIVE, KernelStream};
use crate::socket::TcpStream;

/// The most data that one direction holds. A direction without data holds no buffer.
const CHUNK: usize = 64 << 10;

/// Copies data in both directions until both have ended. A half-close is passed on, and any failure
/// resets both connections.
pub async fn relay(stack: TcpStream, kernel: KernelStream) -> io::Result<()> {
    let stack = stack.engine();
    copy_both_ways(stack, &kernel).await.inspect_err(|_| stack.abort())?;
    kernel.finish()?;
    drop(kernel);
    stack.close();
    poll_fn(|cx| stack.poll_closed(cx.waker())).await
}

async fn copy_both_ways(stack: &Stream, kernel: &KernelStream) -> io::Result<()> {
    stack.set_nodelay(true);
    stack.set_keep_alive(Some(KEEP_ALIVE))?;
    let (mut inward, mut outward) =
        (pin!(copy_inward(stack, kernel)), pin!(copy_outward(kernel, stack)));
    // A side that has sent all its data is no longer read, but is still watched. If it fails, the
    // other direction ends without a reset, which would discard that data.
    select! {
        result = &mut inward => {
            result?;
            select! { biased; result = outward => result, _ = failure(stack) => Ok(()) }
        }
        result = &mut outward => {
            result?;
            select! { biased; result = inward => result, _ = kernel.failure() => Ok(()) }
        }
    }
}

async fn failure(stack: &Stream) -> io::Error {
    poll_fn(|cx| stack.poll_failed(cx.waker())).await
}

async fn copy_inward(from: &Stream, to: &KernelStream) -> io::Result<()> {
    loop {
        let mut data = Vec::new();
        if poll_fn(|cx| from.poll_read(cx.waker(), CHUNK, |part| data.extend_from_slice(part)))
            .await?
            == 0
        {
            // An error is ignored here and below, because the other direction detects it.
            _ = to.close_write();
            return Ok(());
        }
        // The source may fail while the destination accepts no data.
        select! { biased; result = to.write_all(&data) => result?, error = failure(from) => return Err(error) }
        consume_budget().await;
    }
}

async fn copy_outward(from: &KernelStream, to: &Stream) -> io::Result<()> {
    loop {
        let data = from.read(CHUNK).await?;
        if data.is_empty() {
            _ = to.shutdown(Shutdown::Write);
            return Ok(());
        }
        select! { biased; result = write_all(to, &data) => result?, error = from.failure() => return Err(error) }
        consume_budget().await;
    }
}

async fn write_all(to: &Stream, mut data: &[u8]) -> io::Result<()> {
    while !data.is_empty() {
        let written = poll_fn(|cx| to.poll_write(cx.waker(), &[IoSlice::new(data)])).await?;
        data = &data[written..];
    }
    Ok(())
}
