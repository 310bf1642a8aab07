//! How far the fast path has taken each frame through the filter, and the slow path for the rest.

use std::num::NonZeroU16;

use sixhop_conntrack::{Ct, Unconfirmed};

use crate::{
    config::InterfaceId,
    ip::filter::{FilterDrop, HookState},
    metadata::{Forward, Ingress},
    pipeline::{BATCH, filter_fragments, filter_input, mask::Mask},
    transport::{TransportContext, tcp},
};

/// What has happened to the packets of one batch.
#[derive(Default)]
pub(super) struct Masks {
    /// The number of frames that have passed validation, and so have an index.
    pub count: usize,
    /// The packets that have been dropped and counted.
    pub dropped: Mask,
    /// The packets that have been through prerouting, and those that have then been through forward
    /// or through input.
    pub prerouted: Mask,
    pub forwarded: Mask,
    pub local: Mask,
    /// The packets that have an entry in `filter_drops`, in `unconfirmed` and in `mss`.
    pub denied: Mask,
    pub new: Mask,
    pub clamped: Mask,
}

/// The filter's state for one batch. The arrays hold each packet at its [index](Mask).
pub(in crate::pipeline) struct Progress {
    pub(super) masks: Masks,
    /// The position of each packet's frame in the batch.
    pub(super) positions: [u8; BATCH],
    pub(super) cts: [Option<Ct>; BATCH],
    pub(super) egresses: [InterfaceId; BATCH],
    pub(super) filter_drops: [Option<FilterDrop>; BATCH],
    pub(super) unconfirmed: [Option<Unconfirmed>; BATCH],
    pub(super) mss: [NonZeroU16; BATCH],
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            masks: Masks::default(),
            positions: [0; BATCH],
            cts: [None; BATCH],
            egresses: [InterfaceId::NONE; BATCH],
            filter_drops: [None; BATCH],
            unconfirmed: [None; BATCH],
            mss: [NonZeroU16::MAX; BATCH],
        }
    }
}

impl Progress {
    #[inline]
    pub(super) fn position(&self, index: usize) -> usize {
        self.positions[index].into()
    }

    #[inline]
    pub(super) fn ct(&self, index: usize) -> Ct {
        self.cts[index].unwrap_or(Ct::INVALID)
    }

    /// Returns the hook state with which the slow path takes over a packet that has been through
    /// prerouting.
    fn hook_state(&self, index: usize) -> HookState {
        let (masks, has) = (&self.masks, |mask: Mask| mask >> index & 1 != 0);
        let result = self.filter_drops[index].filter(|_| has(masks.denied)).map_or(Ok(()), Err);
        HookState {
            prerouting: Some(if has(masks.forwarded | masks.local) { Ok(()) } else { result }),
            input: has(masks.local).then_some(result),
            forward: has(masks.forwarded).then_some((self.egresses[index], result)),
            unconfirmed: self.unconfirmed[index].filter(|_| has(masks.new)),
            ..HookState::tracked_as(self.ct(index))
        }
    }

    /// Runs the slow path for the frames that the fast path has neither forwarded nor dropped.
    pub fn finish<F: AsMut<[u8]>>(
        &self,
        cx: &mut TransportContext<'_>,
        ingress: impl Ingress,
        frames: &mut [F],
        verdicts: &mut [Option<Forward>],
    ) {
        let (ip, mut validated) = (cx.ip, (0..self.masks.count).peekable());
        for position in 0..frames.len() {
            let index = validated.next_if(|index| self.position(*index) == position);
            let among = |mask: Mask| index.filter(|index| mask >> index & 1 != 0);
            if verdicts[position].is_some() || among(self.masks.dropped).is_some() {
                continue;
            }
            let mut hook_state = match among(self.masks.prerouted) {
                Some(index) => self.hook_state(index),
                None => {
                    filter_fragments::send_earlier_frames(cx, &mut frames[..=position], verdicts);
                    HookState::default()
                }
            };
            cx.state.tracer.select_frame(position);
            let (interface, frame) =
                (ip.interface(ingress.at(position).interface), frames[position].as_mut());
            verdicts[position] = filter_input::receive(cx, interface, frame, None, &mut hook_state);
        }
        tcp::flush(cx);
    }
}
