//! Converts the filter options of `trace` and `capture` into the engine's filter.

use anyhow::{Context, Result};
use sixhop_proto::Stack;
use sixhop_proto::counters::DropReason;
use sixhop_proto::trace::{self, CaptureFilter, Drops};

use crate::protocol::filter::{Direction, FilterOptions, Protocol};
use crate::server::interfaces::interface_id;

pub fn resolve(options: &FilterOptions, stack: &Stack) -> Result<CaptureFilter> {
    let reason = options.reason.as_deref().map(|name| {
        let known = DropReason::ALL.iter().find(|reason| reason.name() == name);
        known.copied().with_context(|| format!("there is no drop reason {name:?}"))
    });
    Ok(CaptureFilter {
        interface: options.interface.as_ref().map(|name| interface_id(stack, name)).transpose()?,
        direction: options.direction.map(|direction| match direction {
            Direction::In => trace::Direction::In,
            Direction::Out => trace::Direction::Out,
        }),
        own: options.own,
        source: options.from,
        destination: options.to,
        address: options.address,
        protocol: options.protocol.map(|protocol| match protocol {
            Protocol::Number(number) => trace::Protocol::Number(number),
            Protocol::Nd => trace::Protocol::Nd,
        }),
        port: options.port,
        dropped: reason.transpose()?.map(Drops::For).or(options.dropped.then_some(Drops::All)),
    })
}
