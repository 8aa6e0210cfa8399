//! The sending half of a link: the queue, the window, and what has to go again.

use super::segment::{self, SEGMENT, Unit};
use super::wire::Modulus;
use super::xid::{Parameters, Reject};
use crate::frame::ax25::NO_LAYER_3;
use crate::link::session::Outstanding;
use std::collections::VecDeque;

/// Losses shorten new frames down to this many bytes. Below it, headers cost more than is saved.
const SHORTEST_CUT: usize = 64;
/// Without selective reject, losses narrow the window down to this, since all that follows a lost
/// frame is wasted. Narrower would spend more on turn-arounds.
const NARROWEST_WINDOW: usize = 3;

struct Numbered {
    unit: Unit,
    is_due: bool,
}

pub(super) struct Sender {
    /// Writes that have no number yet. Each starts a new frame.
    queue: VecDeque<Unit>,
    /// The frames from V(A) up to V(S). They never change, so that a receiver can combine copies.
    unacknowledged: VecDeque<Numbered>,
    /// V(A).
    oldest: u8,
    /// The most information that suits the mode, and what suits the channel at present.
    longest_cut: usize,
    cut: usize,
    go_back_window: usize,
    /// Whether a frame of the latest burst has been asked for again.
    has_lost: bool,
    /// Whether the peer has ever asked for everything again.
    has_gone_back: bool,
}

impl Sender {
    pub(super) fn new(longest_cut: usize) -> Self {
        Self {
            queue: VecDeque::new(),
            unacknowledged: VecDeque::new(),
            oldest: 0,
            longest_cut,
            cut: longest_cut,
            go_back_window: Parameters::standard(Modulus::Basic).window,
            has_lost: false,
            has_gone_back: false,
        }
    }

    pub(super) fn push(&mut self, unit: Unit) {
        if !unit.1.is_empty() {
            self.queue.push_back(unit);
        }
    }

    pub(super) fn outstanding(&self) -> Outstanding {
        let queued = self.queue.iter().map(|(_, bytes)| bytes.len());
        let sent = self.unacknowledged.iter().map(|frame| frame.unit.1.len());
        Outstanding {
            in_flight: 0,
            frames: sent.len() + queued.clone().map(|size| size.div_ceil(self.cut)).sum::<usize>(),
            bytes: queued.chain(sent).sum(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.unacknowledged.is_empty()
    }

    pub(super) fn awaits_acknowledgement(&self) -> bool {
        !self.unacknowledged.is_empty()
    }

    /// How many frames N(R) acknowledges. `None` if it names one that was never sent.
    pub(super) fn covered_by(&self, nr: u8, modulus: Modulus) -> Option<usize> {
        Some(modulus.distance(self.oldest, nr)).filter(|&count| count <= self.unacknowledged.len())
    }

    pub(super) fn acknowledge(&mut self, count: usize, modulus: Modulus) {
        self.unacknowledged.drain(..count);
        self.oldest = modulus.add(self.oldest, count);
    }

    pub(super) fn repeat(&mut self, ns: u8, modulus: Modulus) {
        if let Some(frame) = self.unacknowledged.get_mut(modulus.distance(self.oldest, ns)) {
            (frame.is_due, self.has_lost) = (true, true);
        }
    }

    pub(super) fn repeat_all(&mut self) {
        self.has_lost |= self.awaits_acknowledgement();
        self.has_gone_back |= self.awaits_acknowledgement();
        self.unacknowledged.iter_mut().for_each(|frame| frame.is_due = true);
    }

    /// Takes back the numbers of frames that the peer cannot have accepted.
    pub(super) fn rewind(&mut self) {
        while let Some(frame) = self.unacknowledged.pop_back() {
            self.queue.push_front(frame.unit);
        }
    }

    /// Fits the next burst to how the last one fared.
    pub(super) fn adapt(&mut self) {
        if std::mem::take(&mut self.has_lost) {
            self.cut = (self.cut * 2 / 3).max(SHORTEST_CUT).min(self.longest_cut);
            self.go_back_window = (self.go_back_window / 2).max(NARROWEST_WINDOW);
        } else {
            self.cut = (self.cut * 5 / 4).min(self.longest_cut);
            self.go_back_window = (self.go_back_window + 1).min(Modulus::Extended as usize);
        }
    }

    /// Gives what is due and then what is new, with N(S), for as long as `fits` takes its length.
    pub(super) fn take(
        &mut self,
        modulus: Modulus,
        parameters: &Parameters,
        mut fits: impl FnMut(usize) -> bool,
    ) -> Vec<(u8, Unit)> {
        let goes_back = parameters.reject == Reject::GoBackN
            || (self.has_gone_back && !parameters.is_negotiated);
        let window =
            if goes_back { parameters.window.min(self.go_back_window) } else { parameters.window };
        let mut frames = Vec::new();
        for index in 0..window {
            if index == self.unacknowledged.len() {
                self.cut_front(modulus, parameters);
                let Some(unit) = self.queue.pop_front_if(|unit| fits(unit.1.len())) else { break };
                self.unacknowledged.push_back(Numbered { unit, is_due: true });
            } else if !self.unacknowledged[index].is_due {
                continue;
            } else if !fits(self.unacknowledged[index].unit.1.len()) {
                break;
            }
            let frame = &mut self.unacknowledged[index];
            frame.is_due = false;
            frames.push((modulus.add(self.oldest, index), frame.unit.clone()));
        }
        frames
    }

    /// Makes the first write fit a frame. Plain data is a stream, and is cut anywhere. A packet of
    /// a higher layer stays whole, in segments if it must and the link has them.
    fn cut_front(&mut self, modulus: Modulus, parameters: &Parameters) {
        let longest = parameters.longest_information;
        let limit = |pid| if pid == NO_LAYER_3 { self.cut.min(longest) } else { longest };
        let Some((pid, mut bytes)) = self.queue.pop_front_if(|unit| unit.1.len() > limit(unit.0))
        else {
            return;
        };
        if pid != NO_LAYER_3
            && modulus == Modulus::Extended
            && let Some(segments) = segment::split(pid, &bytes, longest)
        {
            return segments.into_iter().rev().for_each(|it| self.queue.push_front((SEGMENT, it)));
        }
        self.queue.push_front((pid, bytes.split_off(limit(pid))));
        bytes.shrink_to_fit();
        self.queue.push_front((pid, bytes));
    }
}
