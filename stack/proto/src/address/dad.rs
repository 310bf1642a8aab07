//! Duplicate Address Detection (RFC 4862 §5.4), with the nonces of RFC 7527.

use std::{collections::VecDeque, net::Ipv6Addr, time::Duration};

use rand::Rng;

use crate::{
    base::time::Instant,
    link::Context,
    wire::{
        address,
        nd::{Body, Message},
        nd_option::NdOption,
    },
};

const MAX_RTR_SOLICITATION_DELAY: Duration = Duration::from_secs(1);
/// How many of the latest probes are recognised if the link sends them back.
const NONCES_KEPT: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Phase {
    /// The link is down.
    #[default]
    PendingPacket,
    /// A random time passes before the address's group is reported.
    Delaying,
    Probing {
        left: u8,
        reflection: Reflection,
    },
    Unique,
    Duplicate,
}

/// Whether the link has sent one of our probes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reflection {
    Unseen,
    Seen,
    /// The extra probes of RFC 7527 §4.1 have begun. The RFC repeats them for as long as the link
    /// reflects; here they are sent once, so that such a link still gets its addresses.
    Allowed,
}

#[derive(Debug, Default)]
pub(super) struct Dad {
    pub phase: Phase,
    nonces: VecDeque<[u8; 6]>,
}

impl Dad {
    /// Begins, and says when to call [`Self::step`].
    pub fn start(&mut self, cx: &mut Context, delay: bool) -> Instant {
        self.phase = Phase::Delaying;
        if delay && cx.config.nd.dad_transmits > 0 {
            cx.within(MAX_RTR_SOLICITATION_DELAY)
        } else {
            cx.now
        }
    }

    /// Goes on after its timer, and says when to call again.
    pub fn step(&mut self, cx: &mut Context, target: Ipv6Addr) -> Option<Instant> {
        match self.phase {
            // The first probe is a step of its own, so that the group is reported before it.
            Phase::Delaying => {
                let left = cx.config.nd.dad_transmits;
                self.phase = Phase::Probing { left, reflection: Reflection::Unseen };
                Some(cx.now)
            }
            Phase::Probing { left: 0, reflection: Reflection::Seen } => {
                let left = cx.config.nd.multicast_solicits;
                self.phase = Phase::Probing { left, reflection: Reflection::Allowed };
                Some(cx.now)
            }
            Phase::Probing { left: 0, .. } => {
                self.phase = Phase::Unique;
                None
            }
            Phase::Probing { left, reflection } => {
                self.phase = Phase::Probing { left: left - 1, reflection };
                self.probe(cx, target);
                Some(cx.now + cx.variables.retrans_timer)
            }
            Phase::PendingPacket | Phase::Unique | Phase::Duplicate => None,
        }
    }

    fn probe(&mut self, cx: &mut Context, target: Ipv6Addr) {
        let nonce = cx.rng.random();
        self.nonces.push_front(nonce);
        self.nonces.truncate(NONCES_KEPT);
        let body = Body::NeighborSolicitation { target };
        let message = Message { body, options: vec![NdOption::Nonce(nonce)] };
        cx.send_nd(Ipv6Addr::UNSPECIFIED, address::solicited_node(target), &message);
    }

    /// Whether a probe with `nonce` is one of ours that came back.
    pub fn recognise(&mut self, cx: &mut Context, nonce: [u8; 6]) -> bool {
        let ours = self.nonces.contains(&nonce);
        if let (true, Phase::Probing { reflection: seen @ Reflection::Unseen, .. }) =
            (ours, &mut self.phase)
        {
            *seen = Reflection::Seen;
            cx.warn(format_args!("the link sends our own multicast back: look for a loop"));
        }
        ours
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Delaying | Phase::Probing { .. })
    }
}
