//! How long a packet of a session between other stations reserves the channel.

use super::wire::{Control, Message, Sealed, Sequel, Turn};
use crate::link::Time;
use crate::link::arq::{Endpoint, Reservation};

pub(super) fn reserve(
    channel: &mut Reservation,
    endpoint: &Endpoint,
    now: Time,
    message: &Message,
) {
    let after_answer = now + endpoint.answer_timeout;
    let after_burst = after_answer + endpoint.context.longest_burst;
    match message {
        Message::Sealed(Sealed { control, .. }) => match control {
            Control::Report(_) => channel.hear_report(now, after_burst),
            Control::Turn(Turn { sequel: Sequel::Blocks, .. }) => channel.set(after_burst),
            Control::Turn(Turn { sequel: Sequel::Nothing, .. }) | Control::Confirm => {
                channel.set(now)
            }
            Control::Turn(_) | Control::End(_) => channel.set(after_answer),
        },
        Message::Blocks(blocks) => {
            channel.hear_sender(after_burst);
            // No run goes in an AX.25 frame, where text can start with the same byte.
            let is_run = blocks.may_fill_burst() && !endpoint.bearer().sends_envelope();
            channel.set(if is_run { after_burst } else { after_answer });
        }
        Message::Call(_) | Message::CallPart(..) => channel.extend(after_answer),
    }
}
