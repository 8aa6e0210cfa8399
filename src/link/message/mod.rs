//! Acknowledged short messages, after Phil Karn's ACK-ACK.
//!
//! The receiver repeats its ACK on a fast timer until the ACK is itself acknowledged, by an ACK-ACK
//! or by the next data. The long data packet is then seldom repeated just because an ACK was lost.
//! Data and ACK carry a tag, which the original lacks. Without it, a second message with the same
//! text looks like a repeat, and a late ACK confirms a message that never arrived.

mod monitor;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod timing;
mod wire;

pub(super) use monitor::Monitor;
pub(crate) use timing::{RetryLimits, repeat_time};

use super::{Claim, Command, Context, Event, JobId, Protocol, Record, Time, Wait};
use crate::mode::bearer::{Burst, Envelope, Heard};
use receiver::Receiver;
use sender::Sender;
use wire::Wire;

pub(crate) fn protocol(context: Context, limits: RetryLimits) -> Box<dyn Protocol> {
    Box::new(Messages::new(context, limits))
}

/// Whether a link packet holds a message's data, and is no acknowledgement.
pub(crate) fn is_data(packet: &[u8]) -> bool {
    matches!(Wire::parse(packet), Some(Wire::Data { .. }))
}

struct Messages {
    context: Context,
    sender: Sender,
    receiver: Receiver,
    /// Until then the channel is left to the ACK of data that was heard, whoever it was for.
    reserved_until: Time,
}

impl Messages {
    fn new(context: Context, limits: RetryLimits) -> Self {
        let (mut sender, mut receiver) = (Sender::default(), Receiver::default());
        (sender.limits, receiver.limits) = (limits, limits);
        Self { context, sender, receiver, reserved_until: Time::ZERO }
    }
}

impl Protocol for Messages {
    fn restore(&mut self, _: Time, _: &Record, _: &mut Vec<Event>) {}

    fn command(&mut self, now: Time, command: &Command, out: &mut Vec<Event>) {
        match command {
            Command::Submit(job) if !job.work.is_long_message() => {
                self.sender.submit(&self.context, job, out)
            }
            Command::Cancel(job) => self.sender.cancel(*job, out),
            Command::Stored { receipt, result } => {
                self.receiver.stored(now, receipt, result.is_ok())
            }
            Command::Silent(silent) => self.receiver.set_silent(*silent),
            _ => {}
        }
    }

    fn hear(&mut self, now: Time, heard: &Heard, out: &mut Vec<Event>) {
        let Heard::Packet(packet) = heard else {
            return;
        };
        match (Wire::parse(&packet.bytes), &packet.envelope) {
            (Some(data @ Wire::Data { poll, .. }), _) => {
                let Context { call, .. } = &self.context;
                let mcs = timing::reply_mcs(&self.context, packet);
                let wait = timing::ack_timeout(&self.context, &Envelope::direct(call, call), mcs);
                self.reserved_until = if poll { now + wait } else { now };
                self.receiver.hear_data(&self.context, now, packet, &data, out)
            }
            (Some(ack @ Wire::Ack { .. }), _) => {
                self.reserved_until = now;
                self.sender.hear_ack(&self.context, now, &ack, out)
            }
            (Some(Wire::AckAck { tag }), _) => self.receiver.hear_ack_ack(tag),
            (None, Some(envelope)) if packet.bytes.is_empty() && !envelope.acknowledgement => {
                self.receiver.hear_empty_frame(envelope);
            }
            (None, _) => {}
        }
    }

    fn tick(&mut self, now: Time, busy: bool, out: &mut Vec<Event>) {
        self.sender.tick(&self.context, now, busy, out);
        self.receiver.tick(&self.context, now, busy);
    }

    fn claim(&self, now: Time) -> Option<Claim> {
        if self.receiver.has_ack_due(now) { Some(Claim::Turn) } else { self.sender.claim(now) }
    }

    fn take_burst(&mut self, now: Time, out: &mut Vec<Event>) -> Option<Burst> {
        self.reserved_until = now;
        self.receiver.take_burst(now).or_else(|| self.sender.take_burst(&self.context, now, out))
    }

    fn sent(&mut self, now: Time, out: &mut Vec<Event>) {
        self.receiver.sent(&self.context, now);
        self.sender.sent(&self.context, now, out);
    }

    fn cut(&mut self) {
        self.sender.cut();
    }

    fn holds_channel(&self, now: Time) -> bool {
        self.sender.holds_channel(now) || !self.receiver.is_idle() || now < self.reserved_until
    }

    fn waits(&self, now: Time, out: &mut Vec<(JobId, Wait)>) {
        self.sender.waits(now, out);
    }

    fn is_idle(&self) -> bool {
        self.sender.is_idle() && self.receiver.is_idle()
    }
}

/// Hands any bytes to a station as a run of packets.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(data: &[u8]) {
    use crate::mode::bearer::HeardPacket;
    let bearer = crate::mode::packet_link::tnc_bearer(1200, None);
    let (call, second) = ("N0CALL".parse().expect("it is a call sign"), Time::from_secs(1));
    let context = Context { call, bearer, longest_burst: 60 * second, turnaround: second };
    let (mut messages, mut out) = (Messages::new(context, RetryLimits::default()), Vec::new());
    for bytes in data.split(|&byte| byte == 0xc0) {
        let packet = HeardPacket {
            envelope: None,
            mcs: 0,
            bytes: bytes.into(),
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt: 0.0,
        };
        messages.hear(second, &Heard::Packet(packet), &mut out);
        messages.tick(second, false, &mut out);
    }
    assert!(!out.iter().any(|event| matches!(event, Event::Finished { .. })));
}
