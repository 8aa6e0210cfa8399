//! The receiving half of a link: it puts I frames in order, and says what is missing.

use super::segment::{BrokenSegments, Reassembler, Unit};
use super::wire::{Control, Modulus, Pdu, Supervisory};
use super::xid::{Parameters, Reject};
use std::collections::VecDeque;

/// How far ahead of V(R) a frame is kept. With 128 numbers, an old frame cannot pass for one of
/// these unless the peer's window exceeds 96, and we offer 32.
const REORDER_WINDOW: usize = 32;

#[derive(Default)]
pub(super) struct Receiver {
    /// V(R).
    pub(super) expected: u8,
    /// The frames from V(R) up to the latest that arrived out of order.
    ahead: VecDeque<Option<Unit>>,
    /// Whether the latest I frame was thrown away, and has to come again.
    has_discarded: bool,
    /// The reader is behind.
    pub(super) is_busy: bool,
    reassembler: Reassembler,
}

impl Receiver {
    /// Takes an I frame, and adds to `out` what it completes.
    pub(super) fn accept(
        &mut self,
        ns: u8,
        unit: Unit,
        (modulus, reject): (Modulus, Reject),
        out: &mut Vec<Unit>,
    ) -> Result<(), BrokenSegments> {
        let offset = modulus.distance(self.expected, ns);
        let window = if reject == Reject::GoBackN { 1 } else { REORDER_WINDOW };
        self.has_discarded = self.is_busy || (offset >= window && reject == Reject::GoBackN);
        if self.is_busy || offset >= window {
            return Ok(());
        }
        self.ahead.resize(self.ahead.len().max(offset + 1), None);
        self.ahead[offset] = Some(unit);
        while let Some(Some(unit)) = self.ahead.pop_front_if(|slot| slot.is_some()) {
            self.expected = modulus.add(self.expected, 1);
            out.extend(self.reassembler.push(unit)?);
        }
        Ok(())
    }

    /// Whether the peer is known to have sent data that has not been passed on.
    pub(super) fn lacks_data(&self) -> bool {
        !self.ahead.is_empty() || self.reassembler.is_joining()
    }

    /// RR or RNR.
    pub(super) fn readiness(&self) -> Control {
        let kind = if self.is_busy { Supervisory::Rnr } else { Supervisory::Rr };
        Control::S { kind, nr: self.expected }
    }

    /// The responses that ask for what is missing, if anything is known to be.
    pub(super) fn rejects(
        &mut self,
        modulus: Modulus,
        parameters: &Parameters,
        is_final: bool,
    ) -> Vec<Pdu> {
        let response = |kind, nr, poll| Pdu::response(Control::S { kind, nr }, poll);
        if self.is_busy {
            return Vec::new();
        }
        let Parameters { reject, is_negotiated, .. } = *parameters;
        let may_select = is_negotiated && reject != Reject::GoBackN;
        if std::mem::take(&mut self.has_discarded) || !(may_select || self.ahead.is_empty()) {
            return vec![response(Supervisory::Rej, self.expected, is_final)];
        }
        let gaps = self.ahead.iter().enumerate().filter(|(_, slot)| slot.is_none());
        let missing: Vec<u8> = gaps.map(|(index, _)| modulus.add(self.expected, index)).collect();
        let Some((&first, others)) = missing.split_first() else { return Vec::new() };
        // An SREJ acknowledges earlier frames only if it has the final bit.
        let mut responses =
            Vec::from_iter((!is_final).then(|| response(Supervisory::Rr, first, false)));
        let srej = response(Supervisory::Srej, first, is_final);
        if reject == Reject::Multiple {
            responses.push(srej.with(others.iter().map(|ns| ns << 1).collect()));
        } else {
            responses.push(srej);
            responses.extend(others.iter().map(|&ns| response(Supervisory::Srej, ns, false)));
        }
        responses
    }
}

/// The numbers in a multiple SREJ's information field. Two with the low bit set bound a span.
pub(super) fn listed(mut information: &[u8]) -> Vec<u8> {
    let (mut numbers, modulus) = (Vec::new(), Modulus::Extended);
    while let Some(&first) = information.split_off_first() {
        let last = if first & 1 == 1 { information.split_off_first() } else { None };
        let span = modulus.distance(first >> 1, last.unwrap_or(&first) >> 1);
        numbers.extend((0..=span).map(|index| modulus.add(first >> 1, index)));
    }
    numbers
}
