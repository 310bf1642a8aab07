//! The node's side of a stream. It runs on the client's thread, not on a worker.

mod filter;
mod lines;
mod pcapng;

use std::io;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use rustix::event::{PollFd, PollFlags};
use sixhop::Node;
use sixhop_proto::trace::{self, Record, Subscription};
use sixhop_proto::{Stack, time};

use self::pcapng::Pcapng;
use crate::protocol::channel::{Channel, Frame, wait};
use crate::protocol::stream::{Progress, StreamRequest, Topic};
use crate::protocol::tool::{ClientMessage, ServerMessage};
use crate::server::interfaces::interface_id;
use crate::server::semaphore::Semaphore;

/// Each observer costs a comparison for every packet, and may hold 16 MiB.
static OBSERVERS: Semaphore = Semaphore::new(16, "traces, captures and watches");
/// A client that has requested nothing for this long has stalled.
const STALL: Duration = Duration::from_secs(3);
/// The maximum time that a client waits for a part, which also bounds the delay after Ctrl-C.
const MAX_WAIT: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A part is sent once it is this long. With one more frame of any size, it still fits the channel.
const PART: usize = 56 << 10;

pub fn serve(node: &Node, request: StreamRequest, channel: &Channel) -> io::Result<()> {
    let opened = OBSERVERS.take().and_then(|permit| Ok((permit, Stream::open(node, request)?)));
    let outcome = opened.and_then(|(_permit, mut stream)| stream.serve(channel));
    outcome.or_else(|error| channel.send(ServerMessage::Progress(Err(error.into()))))
}

enum Form {
    Text,
    Json,
    Pcapng(Box<Pcapng>),
}

struct Stream<'a> {
    stack: &'a Stack,
    /// The wall-clock time at which the engine's clock started.
    epoch: SystemTime,
    subscription: Subscription,
    form: Form,
    count: Option<u64>,
    progress: Progress,
}

impl<'a> Stream<'a> {
    fn open(node: &'a Node, request: StreamRequest) -> Result<Self> {
        let (stack, now) = node.engine();
        let epoch = SystemTime::now() - (now - time::Instant::START);
        let lines = |json| if json { Form::Json } else { Form::Text };
        let (subject, form) = match request.subject {
            Topic::Neighbors { interface, prefix, json } => {
                let interface = interface.map(|name| interface_id(stack, &name)).transpose()?;
                (trace::Topic::Neighbors(interface, prefix), lines(json))
            }
            Topic::Trace { filter, json } => {
                (trace::Topic::Traces(filter::resolve(&filter, stack)?), lines(json))
            }
            Topic::Capture { filter, snap_length } => {
                let filter = filter::resolve(&filter, stack)?;
                let file = Pcapng::new(stack, filter.interface, snap_length)?;
                (trace::Topic::Frames(filter, snap_length as usize), Form::Pcapng(file.into()))
            }
        };
        let count = Some(request.count).filter(|count| *count != 0);
        let subscription = stack.subscribe(subject, count);
        Ok(Self { stack, epoch, subscription, form, count, progress: Progress::default() })
    }

    fn serve(&mut self, channel: &Channel) -> Result<()> {
        // A working client reads each reply at once, and sends each message in one piece.
        channel.socket().set_write_timeout(Some(STALL))?;
        channel.socket().set_read_timeout(Some(STALL))?;
        channel.send(ServerMessage::Progress(Ok(self.progress)))?;
        while !self.progress.ended {
            let closing = self.wait_for_client(channel)?;
            channel.send_data(&self.next_part(closing)?)?;
            channel.send(ServerMessage::Progress(Ok(self.progress)))?;
        }
        Ok(())
    }

    /// Waits for the client's next message. Returns true if it asks to close the stream.
    fn wait_for_client(&mut self, channel: &Channel) -> Result<bool> {
        let is_readable = |limit| {
            let mut waits = [PollFd::new(channel.socket(), PollFlags::IN)];
            wait(&mut waits, limit).map(|()| !waits[0].revents().is_empty())
        };
        self.progress.paused = None;
        if !is_readable(Some(STALL))? {
            self.subscription.switch(false);
            let since = Instant::now();
            while !is_readable(None)? {}
            self.progress.paused = Some(since.elapsed());
        }
        let closing = match channel.receive(&mut Vec::new())? {
            Frame::Message(ClientMessage::More) => false,
            Frame::Message(ClientMessage::Close) => true,
            _ => bail!("the node received an unexpected message"),
        };
        if closing || self.progress.paused.is_some() {
            self.subscription.switch(!closing);
        }
        Ok(closing)
    }

    fn next_part(&mut self, closing: bool) -> Result<Vec<u8>> {
        let (mut part, deadline) = (Vec::new(), Instant::now() + MAX_WAIT);
        if let Form::Pcapng(file) = &mut self.form {
            file.move_to(&mut part);
        }
        while part.len() < PART && !self.progress.ended {
            match self.subscription.take() {
                Some(record) => {
                    self.write(record, &mut part)?;
                    self.progress.records += 1;
                    self.progress.ended = Some(self.progress.records) == self.count;
                }
                None if closing => self.progress.ended = true,
                None if !part.is_empty() || Instant::now() >= deadline => break,
                None => thread::sleep(POLL_INTERVAL),
            }
        }
        self.progress.lost = self.subscription.lost();
        if self.progress.ended {
            self.subscription.switch(false);
            if let Form::Pcapng(file) = &mut self.form {
                file.finish(self.progress.lost)?;
                file.move_to(&mut part);
            }
        }
        Ok(part)
    }

    fn write(&mut self, record: Record, part: &mut Vec<u8>) -> Result<()> {
        let (stack, epoch) = (self.stack, self.epoch);
        let time = |at| epoch + (at - time::Instant::START);
        let json = matches!(self.form, Form::Json);
        match (record, &mut self.form) {
            (Record::Frame(frame), Form::Pcapng(file)) => {
                file.write(stack, time(frame.at), &frame)?;
                file.move_to(part);
            }
            (Record::Frame(_), _) => bail!("a captured frame arrived on a text stream"),
            (Record::PacketTrace(trace), _) => {
                let trace = lines::Trace::new(stack, time(trace.began), &trace);
                lines::write(&trace, json, part)?;
            }
            (Record::Neighbor(interface, address, change), _) => {
                let change = lines::NeighborChange::new(
                    stack,
                    time(change.at),
                    (interface, address),
                    change,
                );
                lines::write(&change, json, part)?;
            }
        }
        Ok(())
    }
}
