//! A transfer between other stations, and how long it will have the channel.

use super::offer::Offer;
use super::wire::{Control, Message};
use crate::frame::callsign::Callsign;
use crate::link::Time;
use crate::link::arq::{Endpoint, Reservation};
use crate::mode::bearer::HeardPacket;

#[derive(Default)]
pub(super) struct Overheard {
    pub(super) channel: Reservation,
    /// Its tag, sender and receiver.
    parties: Option<(u16, Callsign, Callsign)>,
}

impl Overheard {
    pub(super) fn hear(
        &mut self,
        endpoint: &Endpoint,
        now: Time,
        message: &Message,
        packet: &HeardPacket,
    ) {
        let after_answer = now + endpoint.answer_timeout;
        let after_burst = after_answer + endpoint.context.longest_burst;
        let channel = &mut self.channel;
        match message {
            Message::Request(Offer { tag, from, to, .. }) => {
                self.parties = Some((*tag, from.clone(), to.clone()));
                channel.hear_sender(after_burst);
                channel.extend(after_answer);
            }
            Message::Data(data) => {
                channel.hear_sender(after_burst);
                if data.may_fill_burst() {
                    channel.set(after_burst)
                } else {
                    channel.extend(after_answer)
                }
            }
            Message::Tagged(tag, Control::Report(_)) => {
                channel.hear_report(now, after_burst);
                let addressed = packet.envelope.clone().map(|it| (*tag, it.to, it.from));
                self.parties = self.parties.take().filter(|known| known.0 == *tag).or(addressed);
            }
            Message::Tagged(_, Control::Confirm) => channel.set(now),
            Message::Tagged(_, Control::Success { .. }) => channel.set(after_answer),
            Message::Tagged(..) => channel.extend(after_answer),
        }
    }

    pub(super) fn words(&self) -> String {
        match &self.parties {
            Some((_, from, to)) => format!("a transfer from {from} to {to}"),
            None => "a transfer between other stations".into(),
        }
    }
}
