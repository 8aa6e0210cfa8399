//! Files from one station to another, after the Eventually-Reliable Message Transport Protocol.
//!
//! The file is packed into a block, which crosses as one flow of [`super::arq`]. The paper's cells
//! are that flow's blocks. The sender keeps nothing but the file, so resuming is no different from
//! any other round. This module adds the request, the end, the check of the whole, and the records
//! that outlive a restart.
//!
//! A station takes part in one transfer at a time, and tells other callers that it is busy. Only
//! one that is small enough for a message may interrupt a larger one, between two of its bursts.

mod audit;
mod cache;
mod closing;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod inbox;
mod long_message;
mod monitor;
mod offer;
mod outbox;
mod overheard;
mod partial;
mod progress;
mod receiver;
mod sender;
mod shared;
#[cfg(test)]
mod tests;
mod wire;

pub(super) use monitor::Monitor;
pub(crate) use offer::LARGEST_CELL;
pub(crate) use sender::SMALLEST_CELL;

use super::arq::{Endpoint, Parts};
use super::{Claim, Command, Context, Event, JobId, Protocol, Record, Time, Wait, Work};
use crate::dsp::Rng;
use crate::mode::bearer::{Burst, Heard, HeardPacket};
use closing::Closings;
use inbox::Inbox;
use offer::Offer;
use outbox::Outbox;
use overheard::Overheard;
use shared::Shared;
use std::time::Duration;
use wire::{Control, Message};

struct Transfers {
    endpoint: Endpoint,
    inbox: Inbox,
    outbox: Outbox,
    closings: Closings,
    parts: Parts,
    silent: bool,
    overheard: Overheard,
}

pub(crate) fn protocol(context: Context, rng: Rng) -> Box<dyn Protocol> {
    Box::new(Transfers {
        endpoint: Endpoint::new(context),
        inbox: Inbox::default(),
        outbox: Outbox::new(rng),
        closings: Closings::default(),
        parts: Parts::default(),
        silent: false,
        overheard: Overheard::default(),
    })
}

impl Transfers {
    fn halves<'a>(
        &'a mut self,
        now: Time,
        out: &'a mut Vec<Event>,
    ) -> (&'a mut Inbox, &'a mut Outbox, Shared<'a>) {
        let shared = Shared { endpoint: &self.endpoint, closings: &mut self.closings, now, out };
        (&mut self.inbox, &mut self.outbox, shared)
    }

    fn hear_packet(&mut self, now: Time, packet: &HeardPacket, out: &mut Vec<Event>) {
        let Some(mut message) = Message::parse(&packet.bytes) else { return };
        if let Message::Tagged(tag, Control::RequestPart(part)) = &message
            && let Some(offer) = self.parts.add(*tag, part).and_then(|bytes| Offer::parse(&bytes))
        {
            message = Message::Request(offer);
        }
        if let Message::Request(Offer { from, .. }) = &message {
            out.push(Event::Station { call: from.clone(), snr_db: packet.shown_snr_db() });
        }
        let call = &self.endpoint.context.call;
        let addressed =
            packet.envelope.as_ref().is_none_or(|envelope| envelope.to == call.on_ax25());
        if self.silent || !addressed || !self.dispatch(now, &message, packet, out) {
            self.overheard.hear(&self.endpoint, now, &message, packet);
            if matches!(message, Message::Request(_)) {
                self.outbox.interrupted();
            }
        } else {
            self.overheard.channel.set(now);
        }
    }

    /// Hands a packet to whatever it is for, and says whether there was anything.
    fn dispatch(
        &mut self,
        now: Time,
        message: &Message,
        packet: &HeardPacket,
        out: &mut Vec<Event>,
    ) -> bool {
        let (inbox, outbox, mut shared) = self.halves(now, out);
        match message {
            Message::Request(offer) if offer.to == shared.endpoint.context.call => {
                if !shared.endpoint.framing.takes_grid(offer.grid) {
                    return false;
                }
                let sending = outbox.is_connected() && !outbox.gives_way_to(offer);
                inbox.requested(offer.clone(), packet, sending, &mut shared);
                if inbox.is_active() {
                    outbox.give_way(now);
                }
                true
            }
            _ if inbox.hear(message, packet, &mut shared) => true,
            Message::Tagged(tag, control) => {
                outbox.hear(*tag, control, packet, &mut shared)
                    || shared.closings.hear(shared.endpoint, *tag, control, packet.mcs)
            }
            Message::Data(data) => {
                data.tagged().is_some_and(|(tag, last)| shared.closings.hear_data(tag, last))
            }
            Message::Request(_) => false,
        }
    }
}

impl Protocol for Transfers {
    fn restore(&mut self, _now: Time, record: &Record, _out: &mut Vec<Event>) {
        self.inbox.restore(record);
    }

    fn command(&mut self, now: Time, command: &Command, out: &mut Vec<Event>) {
        let (inbox, outbox, mut shared) = self.halves(now, out);
        match command {
            Command::Submit(job) if matches!(job.work, Work::Transfer { .. }) => outbox.submit(job),
            Command::Submit(job) if job.work.is_long_message() => outbox.submit(job),
            Command::Cancel(job) => outbox.cancel(*job, &mut shared),
            Command::Refuse(key) => inbox.refuse(key, &mut shared),
            Command::Stored { receipt, result } => {
                inbox.stored(receipt, result.is_ok(), &mut shared)
            }
            Command::Silent(silent) => self.silent = *silent,
            _ => {}
        }
    }

    fn hear(&mut self, now: Time, heard: &Heard, out: &mut Vec<Event>) {
        let (inbox, _, mut shared) = self.halves(now, out);
        match heard {
            Heard::Soft(soft) => inbox.hear_soft(soft, &mut shared),
            Heard::Packet(packet) => self.hear_packet(now, packet, out),
            Heard::Frame(_) | Heard::Identification { .. } | Heard::Text { .. } => {}
        }
    }

    fn tick(&mut self, now: Time, busy: bool, out: &mut Vec<Event>) {
        let (inbox, outbox, mut shared) = self.halves(now, out);
        inbox.tick(busy, &mut shared);
        outbox.tick(busy, inbox.is_active(), &mut shared);
        self.closings.tick(now);
        if self.silent {
            self.closings.clear();
        }
    }

    fn claim(&self, now: Time) -> Option<Claim> {
        let answer = self.inbox.has_answer().then_some(Claim::Turn);
        let claims = [self.closings.claim(now), answer, self.outbox.claim()];
        claims
            .into_iter()
            .flatten()
            .min_by_key(|&claim| (claim != Claim::Turn, claim == Claim::Contend))
    }

    fn take_burst(&mut self, now: Time, out: &mut Vec<Event>) -> Option<Burst> {
        let claim = Some(self.claim(now)?);
        let (inbox, outbox, mut shared) = self.halves(now, out);
        let packets = if shared.closings.claim(now) == claim {
            vec![shared.closings.take(shared.endpoint, now)?]
        } else if inbox.has_answer() {
            vec![inbox.take_answer(shared.endpoint)?]
        } else {
            outbox.take_burst(&mut shared)?
        };
        Some(Burst::of(packets))
    }

    fn sent(&mut self, now: Time, _out: &mut Vec<Event>) {
        self.inbox.sent(now);
        self.outbox.sent(now);
    }

    fn abandons_burst(&self) -> bool {
        self.outbox.abandons_burst()
    }

    fn holds_channel(&self, now: Time) -> bool {
        self.inbox.is_active()
            || self.outbox.holds_channel()
            || self.overheard.channel.holds_channel(now)
    }

    fn is_in_gap(&self, now: Time) -> bool {
        let Self { inbox, outbox, overheard, .. } = self;
        self.holds_channel(now)
            && (!inbox.is_active() || inbox.is_between_bursts())
            && (!outbox.holds_channel() || outbox.is_between_bursts())
            && overheard.channel.has_gap(now)
    }

    fn time_left(&self) -> Option<Duration> {
        self.outbox.time_left()
    }

    fn occupant(&self, now: Time) -> Option<String> {
        let incoming = || self.inbox.sender().map(|from| format!("a transfer from {from}"));
        let overheard =
            || self.overheard.channel.holds_channel(now).then(|| self.overheard.words());
        let outgoing = self.outbox.connected_job().map(|job| format!("job {job}"));
        outgoing.or_else(incoming).or_else(overheard)
    }

    fn waits(&self, now: Time, out: &mut Vec<(JobId, Wait)>) {
        self.outbox.waits(now, out);
    }

    fn is_idle(&self) -> bool {
        !self.inbox.is_active() && self.outbox.is_idle() && self.closings.is_idle()
    }
}

/// Plays any bytes to a station as packets and soft values, while it sends one file and receives another.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(data: &[u8]) {
    fuzzing::play(data);
}
