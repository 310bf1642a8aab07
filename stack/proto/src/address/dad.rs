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
/// How many of the latest probes are recognized if the link reflects them.
const NONCES_KEPT: usize = 8;

/// How far DAD has come for one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Phase {
    /// The link is down.
    #[default]
    LinkDown,
    /// The node waits a random time before it joins the address's solicited-node group (§5.4.2).
    Delaying,
    Probing {
        left: u8,
        reflection: Reflection,
    },
    Unique,
    Duplicate,
}

/// Whether the link has reflected one of our own probes back to us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reflection {
    Unseen,
    Seen,
    /// The extra probes of RFC 7527 §4.1 have begun. The RFC repeats them for as long as the link
    /// reflects; here they are sent once, so that such a link still gets its addresses.
    Allowed,
}

/// The DAD state of one address, with the nonces of its latest probes.
#[derive(Debug, Default)]
pub(super) struct Dad {
    pub phase: Phase,
    /// Whether the operator has turned DAD off for this address.
    pub disabled: bool,
    nonces: VecDeque<[u8; 6]>,
}

impl Dad {
    /// Starts DAD, and returns when to call [`Self::step`].
    pub fn start(&mut self, cx: &mut Context, delay: bool) -> Instant {
        self.phase = Phase::Delaying;
        if delay && !self.disabled && cx.config.nd.dad_transmits > 0 {
            cx.within(MAX_RTR_SOLICITATION_DELAY)
        } else {
            cx.now
        }
    }

    /// Takes the next step after the timer has expired. Returns when to call again, or `None` if
    /// DAD has ended.
    pub fn step(&mut self, cx: &mut Context, target: Ipv6Addr) -> Option<Instant> {
        match self.phase {
            // The first probe is a separate step, so that the MLD report for the group is sent
            // before it.
            Phase::Delaying => {
                let left = if self.disabled { 0 } else { cx.config.nd.dad_transmits };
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
            Phase::LinkDown | Phase::Unique | Phase::Duplicate => None,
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

    /// Returns whether a received probe with `nonce` is one of our own, reflected by the link.
    pub fn recognize(&mut self, cx: &mut Context, nonce: [u8; 6]) -> bool {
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
