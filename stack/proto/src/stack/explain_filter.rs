//! The filter's part of an explanation: the sample packet, and a dry run of the hooks on it.

use std::sync::Arc;

use sixhop_conntrack::{Ct, Direction, State};
use sixhop_filter::model::{self, ct_status};

use super::Stack;
use crate::{
    base::time::Instant,
    ip::filter::{FilterDrop, HookState, Hooks, Snapshot, reject},
    trace::explanation::{Assumed, ConnectionState, Explanation},
    wire::{
        checksum,
        icmp::{Reject, kind},
        ipv6::{self, Header, protocol},
        tcp,
    },
};

/// Returns a packet of `length` bytes that stands for its flow. By default, that is the flow's first
/// packet: a SYN or an Echo Request.
pub(super) fn sample(header: Header, ports: (u16, u16), length: u16, assumed: Assumed) -> Vec<u8> {
    let length = usize::from(length).saturating_sub(ipv6::HEADER);
    let mut message = [ports.0.to_be_bytes(), ports.1.to_be_bytes()].concat();
    message.resize(tcp::HEADER, 0);
    match header.protocol {
        protocol::TCP => {
            let is_open = assumed.state == Some(ConnectionState::Established);
            let flags = if is_open { tcp::ACK } else { tcp::SYN };
            message[tcp::FLAGS - 1..=tcp::FLAGS].copy_from_slice(&[5 << 4, flags]);
        }
        protocol::UDP => message[4..6].copy_from_slice(&(length as u16).to_be_bytes()),
        protocol::ICMP => {
            message[..2].copy_from_slice(&[assumed.icmp_type.unwrap_or(kind::ECHO_REQUEST), 0]);
        }
        _ => {}
    }
    message.resize(length, 0);
    checksum::fill(header.source, header.destination, header.protocol, &mut message);
    header.packet(&message)
}

/// One packet's way through the hooks, without their effects.
pub(super) struct DryRun<'a> {
    stack: &'a Stack,
    now: Instant,
    snapshot: Option<Arc<Snapshot>>,
    hook_state: HookState,
}

impl<'a> DryRun<'a> {
    pub fn new(stack: &'a Stack, now: Instant, assumed: Assumed) -> Self {
        let hook_state =
            assumed.state.map(|it| HookState::tracked_as(ct_of(it))).unwrap_or_default();
        Self {
            stack,
            now,
            snapshot: stack.ip.filter.snapshot().filter(|_| !assumed.is_unfiltered),
            hook_state,
        }
    }

    /// Calls `run` if the filter is on.
    pub fn hooks(
        &mut self,
        run: impl FnOnce(&mut Hooks<'_>, &mut HookState) -> Result<(), FilterDrop>,
    ) -> Result<(), Reject> {
        let Some(snapshot) = &self.snapshot else { return Ok(()) };
        let result =
            run(&mut Hooks::dry_run(snapshot, &self.stack.ip, self.now), &mut self.hook_state);
        result.map_err(|FilterDrop { reason, reject }| match reject {
            Some(model::Reject::Unreachable(code)) => reject::unreachable(code).reject(reason),
            _ => reason.into(),
        })
    }

    /// Adds the hooks' decisions to `answer`.
    pub fn finish(self, answer: &mut Explanation) {
        answer.filter = self.stack.describe_decisions(&self.hook_state.decisions);
        answer.connection_state =
            self.hook_state.is_tracked.then_some(match self.hook_state.ct.state {
                State::New => ConnectionState::New,
                State::Established => ConnectionState::Established,
                State::Related => ConnectionState::Related,
                State::Invalid => ConnectionState::Invalid,
                State::Untracked => ConnectionState::Untracked,
            });
    }
}

fn ct_of(state: ConnectionState) -> Ct {
    let known = (ct_status::SEEN_REPLY | ct_status::ASSURED | ct_status::CONFIRMED) as u8;
    let (state, status) = match state {
        ConnectionState::New => (State::New, 0),
        ConnectionState::Established => (State::Established, known),
        ConnectionState::Related => (State::Related, known),
        ConnectionState::Invalid => return Ct::INVALID,
        ConnectionState::Untracked => return Ct::UNTRACKED,
    };
    Ct { state, direction: Direction::Original, status }
}
