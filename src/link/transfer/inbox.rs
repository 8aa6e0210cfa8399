//! The receiving half of a station: whose request is accepted, and how each transfer ends.

use super::cache::ReassemblyCache;
use super::long_message;
use super::offer::Offer;
use super::receiver::Incoming;
use super::shared::Shared;
use super::wire::{Control, Message, Reason};
use crate::frame::callsign::Callsign;
use crate::link::arq::Endpoint;
use crate::link::{Event, Record, Time};
use crate::mode::bearer::{HeardPacket, Packet, Soft};
use std::collections::VecDeque;

/// How many aborted jobs are remembered, so that a sender that missed the abort gets it again.
const MOST_ABORTED: usize = 16;

#[derive(Default)]
pub(super) struct Inbox {
    incoming: Option<Incoming>,
    /// What [`Incoming::state`] was at the latest progress event.
    shown: Option<(usize, bool)>,
    cache: ReassemblyCache,
    /// Jobs whose abort has not been confirmed, each with the reason.
    aborted: VecDeque<(Offer, Reason)>,
    /// What the mode said of the latest packet.
    lead_in: Option<Soft>,
}

fn success(offer: &Offer) -> Message {
    Message::Tagged(offer.tag, Control::Success { proof: offer.success_proof() })
}

fn abort(offer: &Offer, reason: Reason) -> Message {
    Message::Tagged(offer.tag, Control::Abort { proof: offer.abort_proof(), reason })
}

impl Inbox {
    pub(super) fn restore(&mut self, record: &Record) {
        self.cache.restore(record);
    }

    pub(super) fn is_active(&self) -> bool {
        self.incoming.is_some()
    }

    pub(super) fn sender(&self) -> Option<&Callsign> {
        self.incoming.as_ref().map(|incoming| &incoming.offer().from)
    }

    pub(super) fn is_between_bursts(&self) -> bool {
        self.incoming.as_ref().is_some_and(Incoming::is_between_bursts)
    }

    /// Answers a request to this station. `sending` says that a file of its own is under way.
    pub(super) fn requested(
        &mut self,
        offer: Offer,
        packet: &HeardPacket,
        sending: bool,
        shared: &mut Shared<'_>,
    ) {
        let (receipt, endpoint, now) = (offer.receipt(), shared.endpoint, shared.now);
        let aborted = self.aborted.iter().find(|(known, _)| known.receipt() == receipt);
        let aborted = aborted.map(|&(_, reason)| abort(&offer, reason));
        if let Some(end) = self.cache.is_delivered(&receipt).then(|| success(&offer)).or(aborted) {
            return shared.closings.end_transfer(
                offer.tag,
                endpoint.robust(&offer.from, end.emit()),
                true,
                now,
            );
        }
        match &mut self.incoming {
            Some(incoming) if *incoming.offer() == offer => {
                incoming.heard(shared.endpoint, now, packet);
                return incoming.asked_again(shared.out);
            }
            // The sender has dropped the job that it had begun.
            Some(incoming) if incoming.offer().from == offer.from => self.suspend(shared),
            // The larger transfer resumes when its sender calls again.
            Some(incoming)
                if incoming.is_between_bursts()
                    && long_message::may_be(&offer)
                    && !long_message::may_be(incoming.offer())
                    && !sending =>
            {
                self.suspend(shared)
            }
            _ => {}
        }
        if sending || self.incoming.is_some() {
            return shared
                .closings
                .reply(endpoint.robust(&offer.from, abort(&offer, Reason::Busy).emit()));
        }
        shared.closings.withdraw(&offer.tag);
        let held = self.cache.take(offer.content(), now, shared.out);
        let incoming = Incoming::new(endpoint, offer, held, self.lead_in.as_ref(), now);
        self.incoming.insert(incoming).heard(endpoint, now, packet);
        self.settle(shared);
    }

    /// Takes a sender's packet, and says whether it was for the running transfer.
    pub(super) fn hear(
        &mut self,
        message: &Message,
        packet: &HeardPacket,
        shared: &mut Shared<'_>,
    ) -> bool {
        // Its sender knows now, so another request for that job is a new attempt.
        if let Message::Tagged(tag, Control::Confirm) = message {
            self.aborted.retain(|(offer, _)| offer.tag != *tag);
        }
        let Some(incoming) = &mut self.incoming else { return false };
        if let Message::Tagged(tag, control @ Control::Abort { proof, reason }) = message
            && *proof == incoming.offer().abort_proof()
        {
            let from = &incoming.offer().from;
            shared.out.push(Event::Notice(format!("{from} {}", reason.words())));
            shared.closings.remember(*tag, from.clone());
            self.suspend(shared);
            return shared.closings.hear(shared.endpoint, *tag, control, packet.mcs);
        }
        let ours = incoming.hear(message, packet, shared.out);
        if ours {
            incoming.heard(shared.endpoint, shared.now, packet);
            self.settle(shared);
        }
        ours
    }

    pub(super) fn hear_soft(&mut self, soft: &Soft, shared: &mut Shared<'_>) {
        if soft.is_lead_in() {
            self.lead_in = Some(soft.clone());
        } else if let Some(incoming) = &mut self.incoming {
            incoming.hear_soft(shared.now, soft, shared.out);
            self.settle(shared);
        }
    }

    pub(super) fn tick(&mut self, busy: bool, shared: &mut Shared<'_>) {
        let Some(incoming) = &mut self.incoming else { return };
        if incoming.tick(shared.endpoint, shared.now, busy, shared.out) {
            return self.settle(shared);
        }
        let from = &incoming.offer().from;
        shared.out.push(Event::Notice(format!("the link to {from} was lost: its cells are kept")));
        self.suspend(shared);
    }

    /// Acts on whatever has changed in the running transfer.
    fn settle(&mut self, shared: &mut Shared<'_>) {
        let Some(incoming) = &mut self.incoming else { return };
        if self.shown.replace(incoming.state()) == Some(incoming.state()) {
            return;
        }
        match incoming.check_whole(shared.endpoint, shared.out) {
            Ok(()) => shared.out.push(Event::Progress(incoming.progress(shared.now))),
            Err(reason) => {
                let why = format!("a file from {} cannot be unpacked", incoming.offer().from);
                shared.out.push(Event::Notice(why));
                self.abort(reason, true, shared);
                self.discard(shared);
            }
        }
    }

    /// Takes the station's word on a file that it was handed.
    pub(super) fn stored(&mut self, receipt: &str, is_stored: bool, shared: &mut Shared<'_>) {
        let waiting =
            |incoming: &&Incoming| incoming.is_storing() && incoming.offer().receipt() == receipt;
        let Some(incoming) = self.incoming.as_ref().filter(waiting) else { return };
        if !is_stored {
            self.abort(Reason::CannotStore, true, shared);
            return self.suspend(shared);
        }
        let (offer, endpoint) = (incoming.offer(), shared.endpoint);
        let packet = incoming.answer(endpoint, &success(offer));
        shared.closings.end_transfer(offer.tag, packet, true, shared.now);
        self.cache.note_delivered(receipt.into(), shared.now, shared.out);
        self.discard(shared);
    }

    pub(super) fn refuse(&mut self, key: &str, shared: &mut Shared<'_>) {
        let named = |incoming: &&Incoming| incoming.key() == key && !incoming.is_storing();
        if let Some(our_turn) = self.incoming.as_ref().filter(named).map(Incoming::has_answer) {
            self.abort(Reason::Refused, our_turn, shared);
            self.suspend(shared);
        }
    }

    /// Tells the sender that the running transfer ends here.
    fn abort(&mut self, reason: Reason, our_turn: bool, shared: &mut Shared<'_>) {
        let Some(offer) = self.incoming.as_ref().map(Incoming::offer) else { return };
        let packet = shared.endpoint.robust(&offer.from, abort(offer, reason).emit());
        shared.closings.end_transfer(offer.tag, packet, our_turn, shared.now);
        // A full disk may have room by the time that the sender asks again.
        if reason != Reason::CannotStore {
            self.aborted.push_front((offer.clone(), reason));
            self.aborted.truncate(MOST_ABORTED);
        }
    }

    /// Ends the running transfer, and keeps its cells for another time.
    fn suspend(&mut self, shared: &mut Shared<'_>) {
        if let Some(incoming) = self.end(shared) {
            self.cache.put(incoming.into_held(), shared.now, shared.out);
        }
    }

    /// Ends the running transfer, and drops its cells.
    fn discard(&mut self, shared: &mut Shared<'_>) {
        if let Some(incoming) = self.end(shared) {
            shared.out.push(Event::Forget(incoming.into_held().key()));
        }
    }

    fn end(&mut self, shared: &mut Shared<'_>) -> Option<Incoming> {
        self.shown = None;
        self.incoming.take().inspect(|incoming| shared.out.push(Event::Ended(incoming.key())))
    }

    pub(super) fn has_answer(&self) -> bool {
        self.incoming.as_ref().is_some_and(Incoming::has_answer)
    }

    pub(super) fn sent(&mut self, now: Time) {
        self.incoming.iter_mut().for_each(|incoming| incoming.sent(now));
    }

    pub(super) fn take_answer(&mut self, endpoint: &Endpoint) -> Option<Packet> {
        Some(self.incoming.as_mut()?.take_answer(endpoint))
    }
}
